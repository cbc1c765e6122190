"""`ou-mle`: Du, Wang and Guo's Algorithm 1, which watches the estimated AGC coefficients."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from pydantic import Field

from gridsentry.arrays import Floats, Ints
from gridsentry.detect.agc.drift import SlidingMoments, drift_per_scan
from gridsentry.detect.agc.signals import Signals, control_unit
from gridsentry.detect.agc.verdict import Verdict
from gridsentry.detect.base import Findings, Report
from gridsentry.detect.standalone import Setup, Standalone, Unit
from gridsentry.grid.meters import Meter
from gridsentry.grid.network import Network
from gridsentry.options import Options
from gridsentry.state import State

_CALM_SCANS = 32
# In Hz or MW. One such reading would widen the usual range for thousands of scans.
_IMPOSSIBLE = 1e6


class OuMleSettings(Options):
    """The [ou-mle] table of `site.toml`."""

    sigmas: float = Field(
        default=4.0, gt=0, description="How far a coefficient may stray, in standard deviations."
    )
    window_scans: int = Field(
        default=300, ge=30, le=5000, description="The scans behind each estimate."
    )
    band_scans: int = Field(
        default=3000, ge=100, le=20_000, description="The estimates that set the usual range."
    )


def watched_entries(signals: Signals) -> list[tuple[int, int]]:
    """The drift's entries in the set-point and tie-line rows that are not 0, as pairs of meters."""
    entries = []
    for set_point in signals.set_points:
        area = signals.meters[set_point].area
        if area in signals.frequencies:
            inputs = [signals.frequencies[area][0], *signals.exchanges(area)]
            entries += [(set_point, column) for column in inputs]
    for (start, end), flows in signals.flows.items():
        entries += [(flow, f) for flow in flows for f in signals.frequencies_across(start, end)]
    return entries


def _one_end(meters: Sequence[Meter]) -> list[int]:
    """The meters' positions, without the second end of a tie-line, which would add only noise."""
    flows = Signals(meters).flows
    far = {
        at
        for (start, end), ats in flows.items()
        if start > end and (end, start) in flows
        for at in ats
    }
    return [at for at in range(len(meters)) if at not in far]


class OuMle(Standalone):
    """Detects false AGC signals by a change in how the signals drive one another.

    It models them as an Ornstein-Uhlenbeck process, and estimates its drift matrix by maximum
    likelihood over the last `window_scans`. It alarms when a watched entry strays by `sigmas`
    standard deviations from its own last `band_scans` estimates.

    Here a set-point integrates its area's frequency error, whose reading is tripled from scan
    3,500:

    >>> from scipy.signal import lfilter
    >>> from gridsentry.grid.meters import off_grid_meter
    >>> from gridsentry.times import DAY, SECOND
    >>> meters = [off_grid_meter("F 1", "f", "1"), off_grid_meter("PREF 1", "pref", "1")]
    >>> random = np.random.default_rng(1)
    >>> hertz = lfilter([1], [1, -0.9], random.normal(0, 0.005, 3600))
    >>> set_point = np.cumsum(-20 * np.roll(hertz, 1) + random.normal(0, 0.05, 3600))
    >>> hertz[3500:] *= 3
    >>> ou_mle = OuMle(Setup(Network.empty(), meters, SECOND, 30 * DAY, OuMleSettings()), None)
    >>> found = ou_mle.update(np.arange(3600) * SECOND, np.column_stack([hertz, set_point]))
    >>> [(report.time // SECOND, report.suspects[0].id) for report in found.reports]
    [(3518, 'F 1')]
    """

    Settings = OuMleSettings

    @classmethod
    def units(cls, network: Network, meters: Sequence[Meter], settings: Any) -> list[Unit]:
        return [control_unit(meters)] if watched_entries(Signals(meters)) else []

    @classmethod
    def learn(cls, setup: Setup, times: Ints, values: Floats) -> State:
        """The estimates at the history's end, which set the first range."""
        detector, needed = cls(setup, None), setup.settings.window_scans + setup.settings.band_scans
        complete = np.flatnonzero(np.isfinite(values[:, detector._columns]).all(axis=1))
        recent = slice(complete[-3 * needed :][0] if len(complete) else 0, None)
        if np.isnan(detector.score(times[recent], values[recent])).all():
            raise ValueError(
                f"it needs over {needed:,} complete scans that follow one another. Give a longer"
                " history, or lower band_scans"
            )
        return {"band": detector._band.snapshot()}

    def __init__(self, setup: Setup, learned: State | None) -> None:
        settings, used = setup.settings, _one_end(setup.meters)
        entries = np.take(used, watched_entries(Signals([setup.meters[at] for at in used])))
        self._columns = np.unique(entries)
        self._entries = self._columns.searchsorted(entries)
        self._ids = [setup.meters[column].id for column in self._columns]
        self._window = SlidingMoments(settings.window_scans, 2 * len(self._columns))
        self._band = SlidingMoments(settings.band_scans, len(entries))
        if learned:
            self._band.restore(learned["band"])
        self._last_times = np.zeros(2, np.int64)
        self._last_scan = np.full(len(self._columns), np.nan)
        self._verdict = Verdict("ou-mle", settings.sigmas, settings.sigmas, _CALM_SCANS)

    def score(self, times: Ints, values: Floats) -> Floats:
        """Take scans, and give each watched entry's distance from its usual value, or NaN."""
        scans = np.vstack([self._last_scan, values[:, self._columns]])
        stamps = np.r_[self._last_times, times]
        self._last_times, self._last_scan = stamps[-2:], scans[-1]
        pairs, gaps = np.hstack([scans[:-1], scans[1:]]), np.diff(stamps)
        usable = (np.abs(pairs) < _IMPOSSIBLE).all(axis=1)
        rows = np.flatnonzero(usable & (gaps[1:] <= 1.5 * gaps[:-1]))
        scores = np.full((len(times), len(self._entries)), np.nan)
        for run, _, covariances in self._window.push(pairs[rows]):
            estimates = drift_per_scan(covariances)[:, self._entries[:, 0], self._entries[:, 1]]
            for part, mean, spread in self._band.push(estimates):
                variance = np.diagonal(spread, axis1=1, axis2=2)
                sigma = np.sqrt(np.where(variance > 0, variance, np.inf))
                scores[rows[run][part]] = np.abs(estimates[part] - mean) / sigma
        return scores

    def update(self, times: Ints, values: Floats) -> Findings:
        scores = self.score(times, values)
        onsets = np.broadcast_to(times[:, None], scores.shape)
        return Findings(self._verdict.update(times, scores, onsets, self._blame))

    def _blame(self, broken: dict[int, float], _: Floats) -> tuple[dict[str, float], str]:
        named: dict[str, float] = {}
        worst_first = sorted(broken, key=lambda entry: -broken[entry])
        for entry in worst_first:
            for column in self._entries[entry][::-1]:
                named.setdefault(self._ids[column], broken[entry])
        driven, driver = (self._ids[column] for column in self._entries[worst_first[0]])
        return named, f"the response of {driven} to {driver} is out of its usual range"

    def stand_down(self, time: int) -> list[Report]:
        return self._verdict.stand_down(time)

    def snapshot(self) -> State:
        return {
            "window": self._window.snapshot(),
            "band": self._band.snapshot(),
            "last": [self._last_times, self._last_scan],
            "broken": list(self._verdict.broken),
        }

    def restore(self, state: State) -> None:
        self._window.restore(state["window"])
        self._band.restore(state["band"])
        self._last_times, self._last_scan = state["last"]
        self._verdict.broken = list(state["broken"])
