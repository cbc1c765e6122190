"""From an area's readings to its residuals."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from gridsentry.arrays import Floats, Indices, Ints, Mask, any_of, compiled
from gridsentry.detect.base import Report
from gridsentry.detect.residual.area_model import AreaModel
from gridsentry.detect.residual.switches import Switches, Topology
from gridsentry.detect.residual.wrong_status import misplaced_branch
from gridsentry.grid.estimator import Estimator, Projection
from gridsentry.grid.meters import Meter
from gridsentry.grid.model import MeasurementModel
from gridsentry.grid.tracking import Estimates
from gridsentry.state import State

# A reading this far out is left out of its scan at once, so that a spike taints no other meter.
GROSS = 8.0
# A bus's injection is unsure in a scan where one of its meters is missing, or this far out.
_DOUBTFUL = 6.0


@dataclass(frozen=True)
class Residuals:
    """`white` is what the statistics read. `estimates.residual` still has its true size.

    injections: (scans, watched buses), per unit; NaN where unsure.
    switched: the scans at which a branch changed position, or a meter left or joined the estimate.
    """

    estimates: Estimates
    white: Floats
    injections: Floats
    switched: Mask
    reports: list[Report]


class ResidualSource:
    """A meter that is not `trusted` stays out of the estimate, and is still tested."""

    def __init__(self, area: AreaModel) -> None:
        self.area = area
        self.switches = Switches(area)
        self._estimator = Estimator(area.model, gross=GROSS, steady=True)
        self.trusted = self._estimator.trusted
        self._previous = np.full(len(area.meters), np.nan)
        self._topology = self.switches.topology
        self._projection = lru_cache(maxsize=4)(self._project)
        self._probes = lru_cache(maxsize=2)(self._probe)
        self._unchecked = lru_cache(maxsize=2)(self._find_unchecked)
        touched = area.model.touches(area.watched)
        self._at_watched = (touched.indptr.astype(np.uint32), touched.indices.astype(np.uint32))
        self._was_trusted = self.trusted.copy()

    def _project(self, topology: Topology, left_out: tuple[int, ...]) -> Projection:
        """At the typical operating point, so that nothing depends on where a block ends."""
        area, whole = self.area, self.area.whole or self.area
        used = np.ones(len(whole.meters), bool)
        used[area.places] = ~topology.dead
        used[area.places[list(left_out)]] = False
        return Projection(whole.model.on(topology.model.network), used=used)

    def _find_unchecked(self, topology: Topology) -> tuple[Ints, Ints]:
        """The dead meters and the blind ones."""
        blind = self._projection(topology, ()).blind[self.area.places]
        return np.flatnonzero(topology.dead), np.flatnonzero(blind)

    def _probe(self, topology: Topology) -> tuple[MeasurementModel, Ints]:
        probes = [Meter("", "p", bus) for bus in self.area.watched.tolist()]
        model = MeasurementModel(topology.model.network, probes, self.area.name)
        return model, self.area.model.states_of(model.buses)

    def correlation(self, meter: int) -> Floats:
        left_out, places = tuple(np.flatnonzero(~self.trusted).tolist()), self.area.places
        return self._projection(self._topology, left_out).correlation(places[meter])[places]

    def update(self, times: Ints, values: Floats, overruled: int | None = None) -> Residuals:
        """`overruled` is a branch that the one scan given has shown to be in its other position."""
        area, reports, parts, injections = self.area, [], [], []
        readings, switched = area.readings(values), np.zeros(len(times), bool)
        for run, statuses in self.switches.steady_runs(area.statuses(values)):
            reports += self.switches.take(times[run], statuses)
            if overruled is not None:
                reports += self.switches.overrule(overruled, int(times[0]))
            switched[run.start] = self._follow_switches()
            dead, blind = self._unchecked(self._topology)
            if len(dead):
                readings[run, dead] = np.nan
            parts.append(self._estimate(readings[run], values[run, area.input_width :]))
            if len(blind):
                parts[-1].residual[:, blind] = np.nan
            injections.append(self._injections(readings[run], parts[-1]))
        estimates = (
            parts[0]
            if len(parts) == 1
            else Estimates(*map(np.concatenate, zip(*parts, strict=True)))
        )
        if any_of(self.trusted != self._was_trusted):
            switched[0], self._was_trusted = True, self.trusted.copy()
        white = area.conditioning.apply(area.model.equations, estimates, self._previous)
        joined = injections[0] if len(parts) == 1 else np.concatenate(injections)
        return Residuals(estimates, white, joined, switched, reports)

    def _follow_switches(self) -> bool:
        before, self._topology = self._topology, self.switches.topology
        if before is self._topology:
            return False
        self._estimator.switch_to(self._topology.model)
        was, now = (each.model.network.branches.closed for each in (before, self._topology))
        return not np.array_equal(was, now)

    def _estimate(self, readings: Floats, extra: Floats) -> Estimates:
        return self._estimator.estimate(readings)

    def _injections(self, readings: Floats, estimates: Estimates) -> Floats:
        if not len(self.area.watched):
            return np.zeros((len(readings), 0))
        model, states = self._probes(self._topology)
        injections = model.values(estimates.states, states)
        _blank_unsure(injections, *self._at_watched, readings, estimates.residual, self.trusted)
        return injections

    def misplaced_branch(self, values: Floats, state: Floats) -> int | None:
        """For one scan's values and its estimated state."""
        readings = self.area.readings(values[None])[0]
        return misplaced_branch(self.switches, readings, self.trusted, state)

    def snapshot(self) -> State:
        parts = {"estimator": self._estimator.snapshot(), "switches": self.switches.snapshot()}
        return {**parts, "previous": self._previous.copy(), "was_trusted": self._was_trusted}

    def restore(self, state: State) -> None:
        self.switches.restore(state["switches"])
        self._topology = self.switches.topology
        self._estimator.model = self._topology.model
        self._estimator.restore(state["estimator"])
        self._previous[:], self._was_trusted = state["previous"], state["was_trusted"]


@compiled
def _blank_unsure(
    injections: Floats,
    start: Indices,
    bus: Indices,
    readings: Floats,
    residual: Floats,
    trusted: Mask,
) -> None:
    """A meter depends on the watched buses in `bus` from its `start` to the next meter's."""
    for scan in range(len(readings)):
        for meter in range(len(trusted)):
            doubtful = abs(residual[scan, meter]) > _DOUBTFUL
            if doubtful or math.isnan(readings[scan, meter]) or not trusted[meter]:
                for entry in range(start[meter], start[meter + 1]):
                    injections[scan, bus[entry]] = math.nan
