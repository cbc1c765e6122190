"""Naming the meters that explain an area's evidence, and not the neighbours that they taint."""

from dataclasses import dataclass

import numpy as np

from gridsentry.arrays import Floats, Ints, Mask
from gridsentry.detect.base import STRONG, Suspect
from gridsentry.detect.residual.source import GROSS, Residuals, ResidualSource
from gridsentry.state import State
from gridsentry.times import NEVER

WINDOW = 64

_MOST_SUSPECTS = 12
_MOST_CANDIDATES = 96
_TWINS = 0.98
_SIGNIFICANT = 6.0


@dataclass(frozen=True)
class Evidence:
    """At one scan: each meter's evidence beyond ln M, and since when it has grown."""

    excess: Floats
    onset: Ints


def _departure(residual: Floats) -> Floats:
    """Per column, the log-likelihood ratio for a shifted mean or else a grown variance."""
    count = np.maximum(np.count_nonzero(residual, axis=0), 1)
    power = np.maximum((residual**2).sum(axis=0) / count, 1.0)
    shifted = residual.sum(axis=0) ** 2 / count
    departure: Floats = 0.5 * np.maximum(shifted, count * (power - 1 - np.log(power)))
    return departure


class SuspectFinder:
    """Keeps a sliding window of residuals: the last block, and `WINDOW` scans before it."""

    def __init__(self, source: ResidualSource, clip: float) -> None:
        self._source, self._clip = source, clip
        meters = len(source.area.meters)
        self._times = np.zeros(0, np.int64)
        self._white, self._error = np.zeros((2, 0, meters), np.float32)
        self._before = 0
        # When each meter's evidence was last put down to another meter.
        self._excused = np.full(meters, NEVER)

    def remember(self, times: Ints, residuals: Residuals) -> None:
        self._before = min(len(self._times), WINDOW)
        error = residuals.estimates.residual / residuals.estimates.reach
        self._times = np.concatenate([self._times[-WINDOW:], times])
        self._white = np.concatenate([self._white[-WINDOW:], residuals.white], dtype=np.float32)
        self._error = np.concatenate([self._error[-WINDOW:], error], dtype=np.float32)

    def _window(self, scan: int, since: int = 0) -> slice:
        end = self._before + scan + 1
        return slice(max(end - WINDOW, min(int(self._times.searchsorted(since)), end - 1)), end)

    def _recent(self, scan: int, meter: int, since: int = 0) -> Floats:
        recent = self._white[self._window(scan, since), meter].astype(np.float64)
        return np.clip(recent[np.isfinite(recent)], -self._clip, self._clip)

    def looks_clean(self, scan: int, meter: int) -> bool:
        recent = self._recent(scan, meter)
        return len(recent) >= WINDOW // 4 and bool(_departure(recent) < _SIGNIFICANT / 2)

    def find(self, scan: int, evidence: Evidence, eligible: Mask) -> dict[int, Suspect]:
        """Suspects at a scan of the last block, likeliest first."""
        excess = np.where(eligible, evidence.excess, -np.inf)
        candidates = np.flatnonzero(eligible & (excess >= min(0.0, excess.max())))
        if len(candidates) < 2 or excess.max() < STRONG:
            best = [m for m in candidates.tolist() if not self._stays_excused(scan, m, evidence)]
            best.sort(key=lambda meter: -excess[meter])
            return {meter: self.describe(scan, meter, evidence) for meter in best[:1]}
        window = self._window(scan)
        original = np.nan_to_num(self._white[window][:, candidates].astype(np.float64))
        # Clipping makes a large error and its neighbours look alike. Restore what it took, less
        # the largest part, which may be a spike.
        lost = 2 * np.maximum(np.abs(original) - self._clip, 0)
        score = excess[candidates] + lost.sum(axis=0) - lost.max(axis=0)
        order = np.argsort(-score, kind="stable")[:_MOST_CANDIDATES]
        candidates, original, score = candidates[order], original[:, order], score[order]

        left, found, now = original.copy(), {}, int(self._times[window][-1])
        for place, meter in enumerate(candidates.tolist()):
            recent = self._times[window] >= min(int(evidence.onset[meter]), now)
            if _is_taint(original[recent, place], left[recent, place]):
                self._excused[meter] = now
                continue
            if excess[meter] < STRONG or self._stays_excused(scan, meter, evidence):
                continue
            found[meter] = self.describe(scan, meter, evidence, float(score[place]))
            if len(found) == _MOST_SUSPECTS:
                break
            correlation = self._source.correlation(meter)[candidates]
            if np.abs(correlation[:place]).max(initial=0) < _TWINS:
                # Twins cannot be told apart, so both are named. A gross error taints nothing,
                # because the estimate left it out.
                cause = np.where(np.abs(left[:, place]) < GROSS, left[:, place], 0)
                left -= np.outer(cause, correlation * (np.abs(correlation) < _TWINS))
        return found

    def _stays_excused(self, scan: int, meter: int, evidence: Evidence) -> bool:
        """Taint outlasts its cause, so an excused meter must go wrong anew to be named."""
        since = int(self._excused[meter])
        if since < evidence.onset[meter]:
            return False
        return bool(_departure(self._recent(scan, meter, since + 1)) < 2 * _SIGNIFICANT)

    def describe(
        self, scan: int, meter: int, evidence: Evidence, score: float | None = None
    ) -> Suspect:
        onset, described = int(evidence.onset[meter]), self._source.area.meters[meter]
        errors = self._error[self._window(scan, onset), meter].astype(np.float64) * described.sigma
        errors = errors[np.isfinite(errors)]
        score = float(evidence.excess[meter]) if score is None else score
        if not len(errors):
            return Suspect(described.id, onset, score, unit=described.unit)
        offset, spread = float(errors.mean()), float(errors.std())
        return Suspect(described.id, onset, score, offset, spread, described.unit)

    def snapshot(self) -> State:
        window = {name: getattr(self, f"_{name}")[-WINDOW:] for name in ("times", "white", "error")}
        return {**window, "excused": self._excused.copy()}

    def restore(self, state: State) -> None:
        self._times, self._white, self._error = state["times"], state["white"], state["error"]
        self._excused = state["excused"].copy()


def _is_taint(original: Floats, left: Floats) -> bool:
    """Whether the meters already named explain a meter's residual."""
    taint = original - left
    if abs(taint.mean()) < 0.15 and taint.std() < 0.5:
        return False
    return bool(_departure(left) < max(_SIGNIFICANT, 0.25 * _departure(original)))
