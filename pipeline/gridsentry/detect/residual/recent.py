"""A sliding window of an area's residuals, and what it says about one meter."""

import numpy as np

from gridsentry.arrays import Floats, Ints, Mask
from gridsentry.detect.base import Suspect
from gridsentry.detect.residual.source import Residuals
from gridsentry.grid.meters import Meter
from gridsentry.state import State

WINDOW = 64
_CLIP = 4.0


class Recent:
    """Holds the last block, and `WINDOW` scans before it. `scan` counts from the block's first."""

    def __init__(self, meters: list[Meter]) -> None:
        self._meters = meters
        self._times = np.zeros(0, np.int64)
        self._white, self._error = np.zeros((2, 0, len(meters)), np.float32)
        self._before = 0

    def remember(self, times: Ints, residuals: Residuals) -> None:
        self._before = min(len(self._times), WINDOW)
        error = residuals.estimates.residual / residuals.estimates.reach
        self._times = np.concatenate([self._times[-WINDOW:], times])
        self._white = np.concatenate([self._white[-WINDOW:], residuals.white], dtype=np.float32)
        self._error = np.concatenate([self._error[-WINDOW:], error], dtype=np.float32)

    def _window(self, scan: int, length: int = WINDOW) -> slice:
        end = self._before + scan + 1
        return slice(max(end - length, 0), end)

    def clipped_off(self, scan: int, meters: Ints) -> Floats:
        """The evidence that clipping has lately denied each meter.

        Without it, a large error and the neighbours that it taints would look alike.
        """
        size = np.abs(self._white[self._window(scan, 4), meters].astype(np.float64))
        lost: Floats = 2 * np.fmax(size - _CLIP, 0).sum(axis=0)
        return lost

    def untested(self, scan: int) -> Mask:
        untested: Mask = np.isnan(self._white[self._before + scan])
        return untested

    def looks_clean(self, scan: int, meter: int) -> bool:
        white = self._white[self._window(scan), meter].astype(np.float64)
        white = np.clip(white[np.isfinite(white)], -_CLIP, _CLIP)
        if len(white) < WINDOW // 4:
            return False
        return bool(white.sum() ** 2 < 6 * len(white) and (white**2).mean() < 1.6)

    def share_error(self, scan: int, meter: int, others: list[int], onset: int) -> bool:
        """Whether other meters, taken together, have clearly erred by about as much since then."""
        window, meters = self._window(scan), [meter, *others]
        errors = self._error[window][self._times[window] >= onset][:, meters].astype(np.float64)
        sigma = np.array([self._meters[m].sigma * self._meters[m].per_unit for m in meters])
        weight, total = (
            np.isfinite(errors).sum(axis=0) / sigma**2,
            np.nansum(errors, axis=0) / sigma,
        )
        if not (weight[0] and weight[1:].any() and total[0]):
            return False
        own, theirs = total[0] / weight[0], total[1:].sum() / weight[1:].sum()
        return bool(0.4 < theirs / own < 2.5 and theirs**2 * weight[1:].sum() > 12)

    def describe(self, scan: int, meter: int, onset: int, score: float) -> Suspect:
        described, window = self._meters[meter], self._window(scan)
        times, errors = self._times[window], self._error[window, meter].astype(np.float64)
        known = np.isfinite(errors) & (times >= onset)
        if not known.any():
            return Suspect(described.id, onset, score, unit=described.unit)
        began_inside = onset >= times[0]
        times, errors = times[known], errors[known] * described.sigma
        if began_inside:
            # A CUSUM may have left zero on noise a little early. Take the start that explains most.
            count, powers = np.arange(len(errors), 0, -1), errors**2
            explained = np.cumsum(errors[::-1])[::-1] ** 2 / count
            first = int(explained.argmax())
            if powers[:first].sum() < 0.2 * powers.sum():
                onset, errors = int(times[first]), errors[first:]
        offset, spread = float(errors.mean()), float(errors.std())
        return Suspect(described.id, onset, score, offset, spread, described.unit)

    def snapshot(self) -> State:
        return {name: getattr(self, f"_{name}")[-WINDOW:] for name in ("times", "white", "error")}

    def restore(self, state: State) -> None:
        self._times, self._white, self._error = state["times"], state["white"], state["error"]
