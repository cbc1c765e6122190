"""How far one identity is from holding, over windows of scans, in standard deviations."""

from dataclasses import asdict, dataclass

import numpy as np

from gridsentry.arrays import Floats, Ints
from gridsentry.detect.agc.identities import Identity
from gridsentry.state import State
from gridsentry.times import SECOND

WINDOWS = (4, 16, 64)
LEAST_SCANS = 300
_FITTED_WINDOW = 16
# The share of each term that the learned coefficients may be wrong by.
_GAIN_ERROR = 0.01
# The trapezoid rule's error, as a share of the signals' bend, which is their second difference.
_BEND_ERROR = 0.15
# A swing can straddle a window's start, so the bends of this many steps before it count too.
_BENDS_BEFORE = 4
# Between these seconds a scan, the learned error turns from meter noise into swings that the
# scans miss. Those grow with the signals' bends, as at a load step.
_MISSES_SWINGS = (0.5, 2.0)
# A squared bend, over its usual size and less this, adds a multiple of a short window's variance.
_USUAL_UNREST = 1.25
_SWING_ERROR = 1.5
_UNREST_SCANS = 32
# Missing scans are bridged for up to this many seconds. A longer step is left out.
_LONGEST_BRIDGE = 1.0
# A lag term's error, as a share of the change in its signal's slope.
_LAG_ERROR = 0.5
# A signal that lags shows a load step one scan late, so a score may grow by only this factor.
_FASTEST_RISE = 1.5
_FOLDS = 10


@dataclass(frozen=True, eq=False)
class Law:
    """What clean readings show of an identity.

    Over any window, `weights` times its sums (each signal's change, each signal's integral about
    `centre`, and the seconds) is near 0. `doubt` is the weights' covariance and `rates` the terms'
    coefficients. For each of `WINDOWS`: `variance`, and the `patchiness` at which it was seen.
    In a step, `bends` is each signal's mean square bend, and `bend_error` that of the integrals.
    """

    interval: float
    centre: Floats
    weights: Floats
    doubt: Floats
    rates: Floats
    variance: Floats
    patchiness: Floats
    bends: Floats
    bend_error: float


class _Steps:
    """The changes and integrals between complete scans, in a row for every scan but the first."""

    def __init__(self, times: Ints, values: Floats, interval: float, centre: Floats) -> None:
        elapsed = np.maximum(np.diff(times), 1) / SECOND
        self.kept = elapsed <= max(1.5 * interval, _LONGEST_BRIDGE)
        self.seconds = np.where(self.kept, elapsed, interval)
        change = np.diff(values, axis=0)
        self.integral = ((values[1:] + values[:-1]) / 2 - centre) * self.seconds[:, None]
        self.sums = np.column_stack([change, self.integral, self.seconds]) * self.kept[:, None]
        self.bend = change.copy()
        self.bend[1:] -= change[:-1] * (self.seconds[1:] / elapsed[:-1])[:, None]
        # Every step that is left out or bridged lets more noise into a window.
        self._excess = np.cumsum(1.0 - self.kept), np.cumsum((self.seconds / interval) ** 2 - 1)

    def bend_error(self, weights: Floats) -> Floats:
        """The squared error, in each step, of taking the signals to be straight between scans."""
        integrals = weights[self.bend.shape[1] : -1]
        return self.bend**2 @ integrals**2 * (_BEND_ERROR * self.seconds) ** 2

    def patchiness(self, window: int) -> Floats:
        left_out, bridged = (_over(window, total) for total in self._excess)
        return 1 + left_out + np.maximum(bridged, 0) / window


def _over(window: int, running: Floats) -> Floats:
    """The sums of the last `window` rows, or of as many as there are, from running totals."""
    sums = running.copy()
    sums[window:] -= running[:-window]
    return sums


def learn_law(identity: Identity, times: Ints, values: Floats) -> Law:
    """From complete scans. Raises ValueError when they cannot show the law."""
    if len(times) < LEAST_SCANS:
        raise ValueError(f"it needs {LEAST_SCANS} complete scans, and the history has {len(times)}")
    if not np.ptp(values, axis=0).all():
        raise ValueError("a signal never changes in the history. Give one with the control running")
    interval, centre = float(np.median(np.diff(times))) / SECOND, values.mean(axis=0)
    steps = _Steps(times, values, interval, centre)
    running = np.cumsum(steps.sums, axis=0)
    sums, count = _over(_FITTED_WINDOW, running)[_FITTED_WINDOW:], values.shape[1]

    unit = np.eye(sums.shape[1])
    terms = identity.terms @ unit[count:-1]
    if identity.driven is None:
        known, free = terms.sum(axis=0), unit[-1:]
    else:
        known, free = unit[identity.driven], np.vstack([terms, unit[-1]])
    # A skew between signals, a proportional term and a sampled controller all look like this.
    lags = unit[[at for at in range(count) if at != identity.driven]]
    weights, covariance = _fit(sums, known, np.vstack([free, lags]))

    rates = np.linalg.lstsq(terms[:, count:-1].T, weights[count:-1])[0]
    rounding = (1e-6 * np.abs(weights) @ sums.std(axis=0)) ** 2
    variance = [
        # A short history holds few long windows, so their variance may well be higher.
        np.mean(_over(window, running @ weights)[window:] ** 2) * (1 + 12 * window / len(times))
        for window in WINDOWS
    ]
    patchiness = np.array([steps.patchiness(window).mean() for window in WINDOWS])
    return Law(
        interval=interval,
        centre=centre,
        weights=weights,
        doubt=covariance,
        rates=np.asarray(rates, np.float64),
        variance=variance + rounding,
        patchiness=patchiness,
        bends=np.mean(steps.bend**2, axis=0),
        bend_error=float(steps.bend_error(weights).mean()),
    )


def _fit(sums: Floats, known: Floats, free: Floats) -> tuple[Floats, Floats]:
    """The weights `known + c @ free` that leave the least, and their covariance.

    That comes from a jackknife over runs of windows, since neighbours overlap.
    """
    design, target = sums @ free.T, -sums @ known
    scale = np.maximum(np.linalg.norm(design, axis=0), np.finfo(float).tiny)
    folds = np.array_split(np.column_stack([design / scale, target]), _FOLDS)
    products = np.array([fold.T @ fold for fold in folds])
    grams = products.sum(axis=0) - np.concatenate([np.zeros_like(products[:1]), products])
    solved = (np.linalg.pinv(grams[:, :-1, :-1], 1e-12) @ grams[:, :-1, -1:])[..., 0]
    weights = known + solved / scale @ free
    return weights[0], np.cov(weights[1:].T, bias=True) * (_FOLDS - 1)


def _missed_swings(identity: Identity, law: Law, steps: _Steps) -> list[Floats]:
    """For each window, the variance that is added by a grid more restless than it was learned."""
    share = np.interp(law.interval, _MISSES_SWINGS, (0, _SWING_ERROR))
    if not (share and identity.witnesses):
        return [np.zeros(1)] * len(WINDOWS)
    unrest = np.cumsum((steps.bend**2 / law.bends)[:, identity.witnesses] - _USUAL_UNREST, axis=0)
    swings = [_over(window + _BENDS_BEFORE, unrest).max(axis=1) for window in WINDOWS]
    # A few bends can all be small by chance while the load stays volatile.
    lasting = _over(_UNREST_SCANS, unrest).max(axis=1, initial=0) / _UNREST_SCANS
    short = np.maximum(law.variance[0], law.variance * WINDOWS[0] / WINDOWS)
    sudden = np.maximum.accumulate(swings) * short[:, None]
    return list(share * np.maximum(law.variance[:, None] * lasting, sudden))


def _scores(identity: Identity, law: Law, times: Ints, values: Floats) -> Floats:
    """(scans but the first, windows)."""
    steps = _Steps(times, values, law.interval, law.centre)
    bends, count = steps.bend_error(law.weights), values.shape[1]
    lags = law.weights[:count] * (np.arange(count) != identity.driven)
    turns = np.cumsum(steps.bend * lags * _LAG_ERROR, axis=0)
    # What happens inside a bridged step shows only in the next one's bend.
    bends += law.bend_error * np.maximum((steps.seconds / law.interval) ** 4 - 1, 0)
    size = np.abs(steps.integral @ identity.terms.T) @ np.abs(law.rates)
    running, bends, size = (np.cumsum(part, axis=0) for part in (steps.sums, bends, size))
    missed, scores = _missed_swings(identity, law, steps), np.zeros((len(size), len(WINDOWS)))
    for at, window in enumerate(WINDOWS):
        sums, bent = _over(window, running), _over(window + _BENDS_BEFORE, bends)
        patchy = np.maximum(steps.patchiness(window) / law.patchiness[at], 1)
        variance = (
            law.variance[at] * patchy
            + missed[at]
            + np.einsum("ij,ij->i", sums @ law.doubt, sums)
            + (_GAIN_ERROR * _over(window, size)) ** 2
            + np.sum(_over(window, turns) ** 2, axis=1)
            + bent
        )
        scores[window:, at] = (np.abs(sums @ law.weights) / np.sqrt(variance))[window:]
    scores[1:] = np.minimum(scores[1:], _FASTEST_RISE * scores[:-1])
    return scores


class Imbalance:
    """One identity's score. With no `law`, it learns one from its first `warm_up` scans."""

    def __init__(self, identity: Identity, law: Law | None, warm_up: int) -> None:
        self.identity, self._law, self._warm_up = identity, law, warm_up
        self._times = np.empty(0, np.int64)
        self._values = np.empty((0, len(identity.columns)))

    def update(self, times: Ints, values: Floats) -> tuple[Floats, Ints]:
        """Each scan's score, NaN where there is none, and the start of the window that gave it."""
        scores, starts = np.full(len(times), np.nan), times.copy()
        rows, values = complete(self.identity, values)
        times, values = np.r_[self._times, times[rows]], np.vstack([self._values, values])
        unjudged = len(self._times)
        while self._law is None and len(times) >= self._warm_up:
            first = slice(self._warm_up)
            try:
                self._law = learn_law(self.identity, times[first], values[first])
                unjudged = self._warm_up
            except ValueError:
                times, values = times[self._warm_up :], values[self._warm_up :]
        if self._law and len(times) > (unjudged := max(unjudged, 1)):
            found = _scores(self.identity, self._law, times, values)[unjudged - 1 :]
            rows = rows[-len(found) :]
            scores[rows] = found.max(axis=1)
            opened = np.arange(unjudged, len(times)) - np.take(WINDOWS, found.argmax(axis=1))
            starts[rows] = times[np.maximum(opened, 0)]
        kept = slice(-(WINDOWS[-1] + _BENDS_BEFORE + 3) if self._law else 0, None)
        self._times, self._values = times[kept].copy(), values[kept].copy()
        return scores, starts

    def forget_window(self) -> None:
        if self._law:
            self._times, self._values = self._times[:0], self._values[:0]

    def snapshot(self) -> State:
        law = self._law and asdict(self._law)
        return {"law": law, "times": self._times, "values": self._values}

    def restore(self, state: State) -> None:
        self._law = state["law"] and Law(**state["law"])
        self._times, self._values = state["times"], state["values"]


def complete(identity: Identity, values: Floats) -> tuple[Ints, Floats]:
    """The scans that have all of its signals, and those signals."""
    own = values[:, identity.columns]
    rows = np.flatnonzero(np.isfinite(own).all(axis=1))
    return rows, own[rows]
