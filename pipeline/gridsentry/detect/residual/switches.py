"""Which branches an area believes closed: what is reported, less what the readings contradict."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from gridsentry.arrays import Floats, Ints, Mask, any_of
from gridsentry.detect.base import DATA_QUALITY, OUTAGE, Report, Suspect, since
from gridsentry.detect.residual.area_model import AreaModel
from gridsentry.grid.model import MeasurementModel
from gridsentry.grid.topology import dead_buses, held_runs
from gridsentry.state import State

# A status and the readings beside it may be a scan or two apart.
_SCANS_OF_GRACE = 3


@dataclass(frozen=True, eq=False)
class Topology:
    """`dead` marks the meters at buses that are cut off from every generator."""

    model: MeasurementModel
    dead: Mask


class Switches:
    def __init__(self, area: AreaModel) -> None:
        self._area = area
        self._branches = np.array([meter.branch for meter in area.switches], np.int64)
        self._statuses = area.network.branches.closed[self._branches].astype(np.float64)
        # For each branch believed other than reported: since when, and for how many scans.
        self._doubts: dict[int, tuple[int, int]] = {}
        self._flipped: frozenset[int] = frozenset()
        self._with_flipped = lru_cache(maxsize=16)(self._build)

    def _build(self, flipped: frozenset[int]) -> Topology:
        network = self._area.network
        closed = network.branches.closed.copy()
        closed[list(flipped)] ^= True
        network = network.with_closed(closed)
        return Topology(self._area.model.on(network), dead_buses(network)[self._area.bus])

    @property
    def topology(self) -> Topology:
        return self._with_flipped(self._flipped)

    def topology_for(self, statuses: Floats) -> Topology:
        """What these statuses report, whatever is now believed."""
        opened = set(self._branches[statuses == 0].tolist())
        closed = self._area.network.branches.closed
        flipped = (b for b in self._branches.tolist() if closed[b] == (b in opened))
        return self._with_flipped(frozenset(flipped))

    def hold(self, statuses: Floats) -> None:
        self._statuses = statuses

    def with_other_position(self, branch: int) -> Topology:
        return self._build(self._flipped ^ {branch})

    def has_status(self, branch: int) -> bool:
        return branch in self._branches or branch in self._doubts

    def steady_runs(self, statuses: Floats) -> list[tuple[slice, Floats]]:
        return held_runs(self._statuses, statuses)

    def take(self, times: Ints, statuses: Floats) -> list[Report]:
        """Move on through one steady run."""
        reports, changed = [], statuses != self._statuses
        for branch in np.unique(self._branches[changed]).tolist() if any_of(changed) else ():
            # With a breaker at each end, the branch is closed when both are.
            ends = self._branches == branch
            if statuses[ends].all() == self._statuses[ends].all():
                continue
            if branch in self._doubts:
                reports += self._settle(branch, int(times[0]))
            else:
                self._flipped ^= {branch}
        self._statuses = statuses
        for branch, (onset, scans) in self._doubts.items():
            self._doubts[branch] = (onset, scans + len(times))
            if scans < _SCANS_OF_GRACE <= scans + len(times):
                reports += self._report(branch, int(times[_SCANS_OF_GRACE - scans - 1]), onset)
        return reports

    def overrule(self, branch: int, time: int) -> list[Report]:
        """The readings show that this branch is not as believed."""
        self._flipped ^= {branch}
        if branch in self._doubts:
            return self._settle(branch, time)
        self._doubts[branch] = (time, 1)
        return []

    def _settle(self, branch: int, time: int) -> list[Report]:
        return (
            self._report(branch, time, None)
            if self._doubts.pop(branch)[1] >= _SCANS_OF_GRACE
            else []
        )

    def _report(self, branch: int, time: int, onset: int | None) -> list[Report]:
        """Only an area at one end of the branch sees it well enough to say."""
        area, lines = self._area, self._area.network.branches
        if not np.isin([lines.start[branch], lines.end[branch]], area.bus[area.scored]).any():
            return []
        name = area.network.branch_name(branch)
        if onset is None:
            return [Report("topology", f"line {name}", time, 0.0)]
        closed = bool(lines.closed[branch]) != (branch in self._flipped)
        source = "its status" if branch in self._branches else "the case"
        found, said = ("closed", "open") if closed else ("open", "closed")
        summary = (
            f"Topology error: the readings show line {name} {found} since {since(onset, time)},"
            f" but {source} says {said}"
        )
        kind, suspects = DATA_QUALITY if closed else OUTAGE, (Suspect(name, onset),)
        return [Report("topology", f"line {name}", time, 1.0, suspects, kind, "warning", summary)]

    def snapshot(self) -> State:
        doubts = [(branch, *doubt) for branch, doubt in self._doubts.items()]
        return {"statuses": self._statuses, "flipped": sorted(self._flipped), "doubts": doubts}

    def restore(self, state: State) -> None:
        self._statuses, self._flipped = state["statuses"], frozenset(state["flipped"])
        self._doubts = {branch: (onset, scans) for branch, onset, scans in state["doubts"]}
