"""Finding the buses and lines that a scenario names."""

from collections.abc import Iterator
from contextlib import contextmanager

from gridsentry.errors import InputError, did_you_mean
from gridsentry.grid.network import Network


def bus_position(network: Network, number: int) -> int:
    if number not in network.bus_position:
        raise InputError(f"bus {number} is not in the case.")
    return network.bus_position[number]


def branch_position(network: Network, name: str) -> int:
    names = [network.branch_name(branch) for branch in range(network.branch_count)]
    if name not in names:
        raise InputError(f"the case has no line {name!r}.{did_you_mean(name, names)}")
    return names.index(name)


@contextmanager
def blaming(entry: str, number: int) -> Iterator[None]:
    """Says which of the scenario's attacks or events a fault is in."""
    try:
        yield
    except InputError as fault:
        raise InputError(f"{entry} {number} of the scenario: {fault}") from None
