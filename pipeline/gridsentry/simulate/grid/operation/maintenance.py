"""Lines that are taken out of service for some hours, and reported so."""

from collections.abc import Callable, Iterator, Sequence
from functools import cache

import numpy as np

from gridsentry.arrays import Mask
from gridsentry.errors import InputError
from gridsentry.grid.estimation.powerflow import PowerFlow
from gridsentry.grid.network import Network
from gridsentry.grid.topology import islands
from gridsentry.times import DAY

# As shares of the time from one outage to the next: two to six hours at one a day.
_LENGTH = (1 / 12, 1 / 4)
# An outage is allowed if, at this much over the case's load, no voltage falls by more than this.
_MARGIN, _MOST_SAG = 1.15, 0.05


def planned_outages(
    network: Network,
    reported: Sequence[int],
    per_day: float,
    spans: Sequence[tuple[int, int]],
    disturbed: Callable[[int, int], Mask],
    random: np.random.Generator,
) -> Iterator[tuple[int, int, int]]:
    """The start, end and branch of each. They never overlap, and never split the grid.

    Args:
        reported: the branches with a status meter, which are the only ones taken out.
        disturbed: the branches that the scenario's own events open or move between two times.
    """
    injections = _MARGIN * (network.generation - network.buses.load)[None]
    usual = np.abs(PowerFlow(network).solve(injections))
    if np.isnan(usual).any():
        injections /= _MARGIN
        usual = np.abs(PowerFlow(network).solve(injections))

    def without(branch: int, closed: Mask) -> Network:
        return network.with_closed(closed & (np.arange(len(closed)) != branch))

    @cache
    def is_secure(branch: int) -> bool:
        voltage = PowerFlow(without(branch, network.branches.closed)).solve(injections)
        return bool((np.abs(voltage) > usual - _MOST_SAG).all())

    def can_open(branch: int, closed: Mask) -> bool:
        parts = islands(network.with_closed(closed)).max()
        whole = islands(without(branch, closed)).max() == parts
        return bool(closed[branch] and whole and is_secure(branch))

    if not any(can_open(branch, network.branches.closed) for branch in reported):
        raise InputError(
            "The scenario's operation.outages: no line with a status meter can open without"
            " splitting or overloading the grid. Add status meters, or set it to 0."
        )
    every = DAY / per_day
    for first, last in spans:
        for slot in np.arange(first, last, every):
            length = every * random.uniform(*_LENGTH)
            start = int(slot + random.uniform(0, every - length))
            end = min(start + int(length), last)
            closed = network.branches.closed & ~disturbed(start, end)
            allowed = (b for b in random.permutation(reported).tolist() if can_open(b, closed))
            if start < end and (branch := next(allowed, None)) is not None:
                yield start, end, branch
