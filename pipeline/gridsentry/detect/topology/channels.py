"""The flows and statuses that one instance reads, and the lines that it answers for."""

import math
from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy.sparse import csgraph

from gridsentry.arrays import Floats, Ints, Mask, compiled
from gridsentry.detect.standalone import Setup, Unit
from gridsentry.grid.meters import NO_BRANCH, Meter
from gridsentry.grid.network import Network

# Fewer cannot tell a common load mode from a change, nor a change from one false meter.
_FEWEST_CHANNELS = 4
# An area reads the statuses this many branches from its sensors. Further lines move it little.
_STATUS_HOPS = 6
_DENSE = 0.75
_LARGEST_FLOW = 1e6


def is_flow(meter: Meter) -> bool:
    return meter.kind in ("p", "q") and meter.branch != NO_BRANCH


def flow_units(network: Network, meters: Sequence[Meter], least_channels: int) -> list[Unit]:
    """One detector for each area with enough channels, and one for the other areas together.

    Where most lines are metered, a lost line shows on its own meter and a few channels are enough.
    """
    by_area = defaultdict[str, list[int]](list)
    for position, meter in enumerate(meters):
        if is_flow(meter):
            by_area[meter.area].append(position)
    metered = {meter.branch for meter in meters if is_flow(meter) and meter.kind == "p"}
    if len(metered) > _DENSE * network.branch_count:
        least_channels = _FEWEST_CHANNELS
    groups = {area: own for area, own in by_area.items() if len(own) >= least_channels}
    pool = [position for area, own in by_area.items() if area not in groups for position in own]
    if 0 < len(pool) < _FEWEST_CHANNELS and groups:
        pool += groups.pop(min(groups, key=lambda area: len(groups[area])))
    groups[""] = groups.get("", []) + pool
    statuses = [position for position, meter in enumerate(meters) if meter.kind == "status"]
    units = []
    for area, flows in groups.items():
        if len(flows) < _FEWEST_CHANNELS or all(meters[at].kind == "q" for at in flows):
            continue
        read = statuses
        if area and statuses:
            sensors = sorted({meters[at].bus for at in flows})
            hops = csgraph.dijkstra(
                network.adjacency, indices=sensors, unweighted=True, min_only=True
            )
            read = [at for at in statuses if hops[meters[at].bus] <= _STATUS_HOPS]
        units.append(Unit(area, tuple(sorted(flows + read))))
    return units


class Channels:
    """The flows and statuses that one detector reads.

    A channel is P or Q at one end of a line. `sign` is 1 at the line's from bus, and -1 at its to
    bus.
    """

    def __init__(self, setup: Setup) -> None:
        self.network, self._site_meters = setup.network, setup.site_meters or setup.meters
        self._flows = np.flatnonzero([is_flow(meter) for meter in setup.meters])
        self._statuses = np.flatnonzero([meter.kind == "status" for meter in setup.meters])
        flows = [setup.meters[at] for at in self._flows]
        self.count = len(flows)
        self.bus: Ints = np.array([meter.bus for meter in flows])
        self.line: Ints = np.array([meter.branch for meter in flows])
        self.active: Mask = np.array([meter.kind == "p" for meter in flows])
        self.sign: Floats = np.where(
            self.network.branches.from_bus[self.line] == self.bus, 1.0, -1.0
        )
        self.switched: Ints = np.array([setup.meters[at].branch for at in self._statuses], np.int64)
        self._per_unit = np.array([meter.per_unit for meter in flows])

    @property
    def site_count(self) -> int:
        return sum(map(is_flow, self._site_meters))

    def split(self, values: Floats) -> tuple[Floats, Floats]:
        """The flows per unit, and the statuses."""
        return _flows_in(values, self._flows, self._per_unit), values.take(self._statuses, axis=1)

    def closed(self, statuses: Mask) -> Mask:
        """Which branches are closed. One with a breaker at each end needs both to be."""
        closed = self.network.branches.closed.copy()
        closed[self.switched] = True
        closed[self.switched[~statuses]] = False
        return closed

    @cached_property
    def unmetered(self) -> Mask:
        """The lines that no meter of the site reads, and that no other instance is nearer to."""
        network, lines = self.network, self.network.branches
        flows = [meter for meter in self._site_meters if is_flow(meter)]
        sensors = sorted({meter.bus for meter in flows})
        nearest = csgraph.dijkstra(
            network.adjacency, indices=sensors, min_only=True, return_predecessors=True
        )[2]
        own: Mask = np.isin(nearest[lines.from_bus], self.bus)
        own[[meter.branch for meter in flows if meter.kind == "p"]] = False
        return own


@compiled
def _flows_in(values: Floats, columns: Ints, per_unit: Floats) -> Floats:
    flows = np.empty((len(values), len(columns)))
    for scan in range(len(values)):
        for channel in range(len(columns)):
            flow = values[scan, columns[channel]] * per_unit[channel]
            flows[scan, channel] = flow if abs(flow) < _LARGEST_FLOW else math.nan
    return flows
