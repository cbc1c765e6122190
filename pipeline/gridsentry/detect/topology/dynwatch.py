"""DynWatch (Li, Pandey, Hooi, Faloutsos and Pileggi): history counts by its topology's likeness."""

from functools import lru_cache

import numpy as np
from pydantic import Field

from gridsentry.arrays import Floats, Ints
from gridsentry.detect.base import Report
from gridsentry.detect.standalone import Setup
from gridsentry.detect.topology.channels import Channels
from gridsentry.detect.topology.locate import Verdict
from gridsentry.detect.topology.modes import LEAST_DIFFERENCES
from gridsentry.detect.topology.watch import FlowWatch, WatchSettings
from gridsentry.grid.lodf import Sensitivities
from gridsentry.state import State

_LEAST_IQR = 1e-4
# A topology, as the lines that are not as the case has them.
_Flipped = tuple[int, ...]


class DynWatchSettings(WatchSettings):
    """The [dynwatch] and [dynwatch-local] tables of `site.toml`."""

    threshold: float = Field(default=10.0, gt=0, description="In interquartile ranges.")
    mute: bool = Field(
        default=True, description="Pass over known switchings, and the scan after an alarm."
    )


class Sensors:
    """Groups the channels into the paper's sensors: the buses that have metered line ends."""

    def __init__(self, channels: Channels) -> None:
        ends, self._end = np.unique(
            np.column_stack([channels.bus, channels.line]), axis=0, return_inverse=True
        )
        self._part = np.where(channels.active, 1, 1j)
        self._first = np.unique(ends[:, 0], return_index=True)[1]
        self._line, self._degree = ends[:, 1], np.diff(self._first, append=len(ends))
        self.count = len(self._first)

    def metrics(self, changes: Floats) -> Floats:
        """(3, sensors): the largest, the mean and the scatter of the changes in complex power."""
        power = np.zeros(len(self._line), np.complex128)
        np.add.at(power, self._end, np.nan_to_num(changes) * self._part)
        size, first = np.abs(power), self._first
        mean = np.abs(np.add.reduceat(power, first)) / self._degree
        variance = np.add.reduceat(size**2, first) / self._degree - mean**2
        metrics = np.array([np.maximum.reduceat(size, first), mean, np.sqrt(variance.clip(0))])
        heard = np.bincount(self._end, np.isfinite(changes))
        return np.where(np.add.reduceat(heard, first) > 0, metrics, np.nan)

    def largest(self, by_line: Floats) -> Floats:
        """For (branches, columns), the most on each sensor's lines."""
        return np.maximum.reduceat(by_line[self._line], self._first)


def temporal_weights(distances: Floats) -> Floats:
    """Along the last axis, max(level - distance, 0), with the level at which they sum to 1."""
    ordered = np.sort(distances)
    levels = (1 + ordered.cumsum(axis=-1)) / np.arange(1, ordered.shape[-1] + 1)
    return np.asarray(np.maximum(levels.min(axis=-1, keepdims=True) - distances, 0))


def weighted_quartiles(values: Floats, weights: Floats) -> list[Floats]:
    """Along the last axis, leaving out NaN."""
    order = np.argsort(values)
    weights = np.where(np.isnan(values), 0.0, weights)
    total = np.take_along_axis(weights, order, -1).cumsum(axis=-1)
    places = [(total >= share * total[..., -1:]).argmax(axis=-1) for share in (0.25, 0.5, 0.75)]
    chosen = np.take_along_axis(order, np.stack(places, axis=-1), -1)
    return list(np.moveaxis(np.take_along_axis(values, chosen, -1), -1, 0))


class DynWatch(FlowWatch):
    """Detects unreported outages on a grid whose topology keeps changing.

    At each sensor it takes three metrics of the change in flows since the last scan. It scores them
    against the median and interquartile range of their history, in which a past scan weighs more
    the nearer its topology is to the present one. It sees only the jump, so its alarm clears at the
    next quiet scan.

    Here every line's flow is metered, and line 2-4 opens at scan 150:

    >>> from gridsentry.formats.cases.case import read_case
    >>> from gridsentry.grid.meters import meter_everything
    >>> from gridsentry.times import DAY, MINUTE
    >>> grid = read_case("case14").network
    >>> meters = meter_everything(grid, active_only=True)[: grid.branch_count]
    >>> after = grid.with_closed(np.arange(grid.branch_count) != 3)
    >>> flows = [Sensitivities(grid).base_flows] * 150 + [Sensitivities(after).base_flows] * 5
    >>> megawatts = np.random.default_rng(1).normal(grid.base_mva * np.array(flows), 0.2)
    >>> setup = Setup(grid, meters, MINUTE, 30 * DAY, DynWatchSettings(), meters)
    >>> dynwatch = DynWatch(setup, learned=None)
    >>> reports = dynwatch.update(np.arange(155) * MINUTE, megawatts).reports
    >>> [(report.time // MINUTE, report.cause, report.level) for report in reports]
    [(150, 'line 2-4/1', 1.0), (151, 'line 2-4/1', 0.0)]
    """

    name = "dynwatch"
    Settings = DynWatchSettings

    def __init__(self, setup: Setup, learned: State | None) -> None:
        super().__init__(setup, learned)
        self._sensors = Sensors(self._channels)
        self._distance = lru_cache(maxsize=2 * setup.settings.history)(self._measure)
        self._metrics = np.full((3, self._sensors.count, setup.settings.history), np.nan)
        self._topologies: list[_Flipped] = [()] * setup.settings.history
        self._flipped: _Flipped = ()
        self._told: str | None = None
        self._just_switched = False
        self._restart()

    def _restart(self) -> None:
        self._previous = np.full(self._channels.count, np.nan)

    def _switched(self, lines: Ints) -> None:
        usual = self._setup.network.branches.closed
        self._flipped = tuple(np.flatnonzero(self._closed != usual).tolist())
        self._just_switched = True

    def _measure(self, one: _Flipped, other: _Flipped) -> Floats:
        """The graph distance: the mean |LODF| of each line that differs, in the graphs' union."""
        network, changed = self._setup.network, np.setxor1d(one, other).astype(np.int64)
        impacts, union = np.zeros((network.branch_count, 0)), network.branches.closed.copy()
        union[np.intersect1d(one, other).astype(np.int64)] ^= True
        union[changed] = True
        if len(changed):
            impacts = np.abs(Sensitivities(network.with_closed(union)).lodf(changed))
        return np.asarray(self._nearness(impacts) @ ((impacts.sum(axis=0) - 1) / union.sum()))

    def _nearness(self, impacts: Floats) -> Floats:
        """(sensors or 1, changed lines): how much each change counts."""
        return np.ones((1, impacts.shape[1]))

    def _scan(self, times: Ints, flows: Floats, reports: list[Report]) -> Floats:
        scores = np.zeros(len(times))
        for row, (time, now) in enumerate(zip(times.tolist(), flows, strict=True)):
            metrics, told = self._sensors.metrics(now - self._previous), self._told
            muted = self._settings.mute and (self._just_switched or told is not None)
            if self._window.scans >= LEAST_DIFFERENCES and not muted:
                scores[row] = self._score(metrics)
            if scores[row] < self._settings.threshold and told:
                reports.append(self._cleared(told, time))
                self._told = None
            elif scores[row] >= self._settings.threshold and not told:
                modes = self._window.modes()
                verdict = self._locator.judge(modes, now, self._previous) if modes else Verdict()
                reports.append(self._raised(verdict, time, time))
                self._told = self._cause(verdict)
            slot = self._window.scans % len(self._topologies)
            self._metrics[..., slot], self._topologies[slot] = metrics, self._flipped
            self._window.add(now[None], follows=not self._just_switched)
            self._previous, self._just_switched = now, False
        return scores

    def _score(self, metrics: Floats) -> float:
        past = self._topologies[: self._window.scans]
        places = {topology: place for place, topology in enumerate(dict.fromkeys(past))}
        distances = np.column_stack([self._distance(each, self._flipped) for each in places])
        weights = temporal_weights(distances[:, [places[topology] for topology in past]])
        low, median, high = weighted_quartiles(self._metrics[..., : len(past)], weights)
        excess = (metrics - median) / (high - low + _LEAST_IQR)
        return float(np.fmax.reduce(excess, axis=None, initial=0.0))

    def snapshot(self) -> State:
        return super().snapshot() | {
            "metrics": self._metrics.copy(),
            "topologies": list(self._topologies),
            "flipped": self._flipped,
            "previous": self._previous,
            "told": self._told,
            "just_switched": self._just_switched,
        }

    def restore(self, state: State) -> None:
        super().restore(state)
        self._metrics, self._previous = state["metrics"].copy(), state["previous"]
        self._topologies = [tuple(topology) for topology in state["topologies"]]
        self._flipped = tuple(state["flipped"])
        self._told, self._just_switched = state["told"], state["just_switched"]


class DynWatchLocal(DynWatch):
    """`DynWatch` for large grids, where each sensor weighs the history in its own way.

    A switched line adds to a sensor's distance between topologies by its largest LODF onto that
    sensor's lines. So switching far away costs a sensor little of its history.

    Here every line's flow is metered, and line 2-4 opens at scan 150:

    >>> from gridsentry.formats.cases.case import read_case
    >>> from gridsentry.grid.meters import meter_everything
    >>> from gridsentry.times import DAY, MINUTE
    >>> grid = read_case("case14").network
    >>> meters = meter_everything(grid, active_only=True)[: grid.branch_count]
    >>> after = grid.with_closed(np.arange(grid.branch_count) != 3)
    >>> flows = [Sensitivities(grid).base_flows] * 150 + [Sensitivities(after).base_flows] * 5
    >>> megawatts = np.random.default_rng(1).normal(grid.base_mva * np.array(flows), 0.2)
    >>> setup = Setup(grid, meters, MINUTE, 30 * DAY, DynWatchSettings(), meters)
    >>> local = DynWatchLocal(setup, learned=None)
    >>> reports = local.update(np.arange(155) * MINUTE, megawatts).reports
    >>> [(report.time // MINUTE, report.cause, report.level) for report in reports]
    [(150, 'line 2-4/1', 1.0), (151, 'line 2-4/1', 0.0)]
    """

    name = "dynwatch-local"

    def _nearness(self, impacts: Floats) -> Floats:
        return self._sensors.largest(impacts)
