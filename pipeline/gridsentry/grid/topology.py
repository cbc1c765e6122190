"""What follows from the switch positions, and from buses with no load or generation."""

from collections.abc import Iterable, Sequence
from dataclasses import fields, replace
from typing import NamedTuple

import numpy as np
from scipy.sparse import csgraph

from gridsentry.arrays import Floats, Ints, Mask, any_of, compiled, forward_filled, runs_of
from gridsentry.grid.equipment import Equipment
from gridsentry.grid.meters import Meter, place_meter
from gridsentry.grid.network import NO_BUS, Buses, Network

# Per unit. Tight beside any real meter, and loose enough for a substation's own supply.
_CONSTRAINT_SIGMA = 1e-3
CLOSED, OPEN = -2, NO_BUS


class Position(NamedTuple):
    """A branch's `state` is `CLOSED`, `OPEN` at both ends, or the one bus that it is live from."""

    branch: int
    state: int


class Split(NamedTuple):
    """These branches of a bus are on a section apart from the rest."""

    bus: int
    branches: tuple[int, ...]


def position_of(network: Network, branch: int) -> int:
    lines = network.branches
    return CLOSED if lines.closed[branch] else int(lines.charged_from[branch])


def positions_allowed(
    network: Network, branch: int, breakers: Sequence[tuple[int, bool]]
) -> list[int]:
    """The states that agree with a branch's statuses, each a bus and whether it is closed there.

    The likeliest comes first. An end with no status may be either way when the other is open.
    """
    in_case, lines = position_of(network, branch), network.branches
    ends = {int(lines.from_bus[branch]), int(lines.to_bus[branch])}
    opened = {bus for bus, is_closed in breakers if not is_closed}
    live, unknown = {bus for bus, _ in breakers} - opened, ends - {bus for bus, _ in breakers}
    if not breakers:
        return [in_case]
    if not opened:
        return [in_case, CLOSED] if live == {in_case} else [CLOSED]
    if in_case in unknown:
        return [in_case, OPEN]
    return [*live] or [OPEN, *unknown]


def with_positions(network: Network, positions: Iterable[Position]) -> Network:
    closed, charged_from = network.branches.closed.copy(), network.branches.charged_from.copy()
    for branch, state in positions:
        closed[branch], charged_from[branch] = state == CLOSED, max(state, NO_BUS)
    lines = replace(network.branches, closed=closed, charged_from=charged_from)
    return replace(network, branches=lines)


def with_sections(network: Network, splits: Sequence[Split]) -> Network:
    """With a further bus for each split, which has its bus's number and nothing but branches."""
    copied = [*range(network.bus_count), *(split.bus for split in splits)]
    buses = Buses(*(getattr(network.buses, part.name)[copied] for part in fields(Buses)))
    for part in (buses.load, buses.shunt, buses.holds_voltage, buses.is_slack):
        part[network.bus_count :] = 0
    lines = network.branches
    start, end, charged_from = lines.from_bus.copy(), lines.to_bus.copy(), lines.charged_from.copy()
    for section, (bus, branches) in enumerate(splits, network.bus_count):
        for ends in (start, end, charged_from):
            ends[[branch for branch in branches if ends[branch] == bus]] = section
    lines = replace(lines, from_bus=start, to_bus=end, charged_from=charged_from)
    return replace(network, buses=buses, branches=lines)


def held_runs(last: Floats, statuses: Floats) -> list[tuple[slice, Floats]]:
    """Scans with the same statuses. A status holds until the next one comes."""
    if not statuses.size:
        return [(slice(0, len(statuses)), last)]
    stated = np.isfinite(statuses)
    if not any_of(stated & ((statuses > 0.5) != last)):
        return [(slice(0, len(statuses)), last)]
    held = forward_filled(np.vstack([last, np.where(stated, statuses > 0.5, np.nan)]))[1:]
    return [(run, held[run.start]) for run in runs_of(held)]


def islands(network: Network) -> Ints:
    """Each bus's island, numbered from 0 in the order of their first buses."""
    lines = network.branches
    return _islands(network.bus_count, lines.from_bus, lines.to_bus, lines.closed)


@compiled
def _islands(bus_count: int, start: Ints, end: Ints, closed: Mask) -> Ints:
    """By union-find, since the wrong-status test asks often and SciPy is slow to set up."""
    parent = np.arange(bus_count)
    for branch in range(len(start)):
        one, other = start[branch], end[branch]
        while closed[branch] and parent[one] != parent[other]:
            if parent[one] < parent[other]:
                one, other = other, one
            parent[one], one = parent[other], parent[one]
    count = 0
    # A parent comes before its children, so it already holds its island's number.
    for bus in range(bus_count):
        is_first = parent[bus] == bus
        parent[bus] = count if is_first else parent[parent[bus]]
        count += is_first
    return parent


def dead_buses(network: Network) -> Mask:
    """Those cut off from every generator. A case that lists none has no dead bus."""
    island, generating = islands(network), network.generators.bus
    dead = np.full(network.bus_count, len(generating) > 0)
    dead[island[generating]] = False
    return dead[island]


def passive_buses(network: Network) -> Mask:
    """Those with no load or generator. A case with no loads at all tells nothing."""
    load = network.buses.load
    passive: Mask = (load == 0) & ~network.has_generator & load.any()
    for ends in (network.branches.from_bus, network.branches.to_bus):
        passive[ends[list(network.unmodelled)]] = False
    return passive


def zero_injections(
    network: Network,
    passive: Mask,
    meters: Sequence[Meter],
    *,
    reactive: bool,
    followed: Sequence[Equipment] = (),
) -> list[Meter]:
    """Meters that read exactly 0 and that nobody can falsify, each in its nearest meter's area.

    A shunt may be switched, so its bus's reactive power is left free unless it is `followed`.
    """
    switched = network.buses.shunt != 0
    switched[[each.place for each in network.equipment if each.kind == "shunt"]] = True
    switched[[each.place for each in followed if each.kind == "shunt"]] = False
    area_of = {meter.bus: meter.area for meter in reversed(meters)}
    nearest = csgraph.dijkstra(
        network.adjacency, indices=list(area_of), min_only=True, return_predecessors=True
    )[2]
    return [
        replace(meter, id=f"zero {meter.id}", area=area_of[nearest[bus]], virtual=True)
        for bus in np.flatnonzero(passive & (nearest >= 0)).tolist()
        for kind in ("pq" if reactive and not switched[bus] else "p")
        for meter in [place_meter(network, kind, bus, sigma=_CONSTRAINT_SIGMA, unit="pu")]
    ]
