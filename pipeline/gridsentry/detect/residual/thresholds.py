"""From the false-alarm period that a user asks for to a threshold, by simulation."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from gridsentry.arrays import Floats, Ints, Mask, compiled
from gridsentry.detect.residual.source import Residuals
from gridsentry.detect.residual.statistic import Scope, Statistic, StatisticSettings
from gridsentry.detect.trigger import exact, raisings

_BLOCK, _RUN = 256, 4
# Aim at a period this many times longer. New days show a fit's small errors, which its own history
# hides; and heavy tails hold worse than any history has shown.
_NORMAL_MARGIN, _ROUGH_MARGIN = 1.3, 2.0
# A period counts as measured when at least this many false alarms were seen.
_ENOUGH_ALARMS = 40
# Far out, correlated meters rise together and the curve bends. Past this many e-folds beyond what
# was simulated, extrapolate on a gentler slope.
_NEAR, _FLATTENING = 3.0, 0.8
# A normal distribution's is 3.
_MOST_NORMAL_KURTOSIS = 3.05


@dataclass(frozen=True)
class Pool:
    """Clean residuals of one area's own meters, and their reach: both (scans, meters).

    Pools of one `stream` hold the same scans, which keeps the areas' correlation.
    """

    stream: int
    residual: Floats
    reach: Floats

    @classmethod
    def of(cls, stream: int, residuals: Residuals, scored: Mask) -> "Pool":
        parts = (residuals.white, residuals.estimates.reach)
        return cls(stream, *(part.compress(scored, axis=1) for part in parts))

    def standardised(self) -> "Pool":
        """With each meter's mean and variance made exact."""
        known = np.ma.masked_invalid(self.residual)
        exactly = (known - known.mean(axis=0)) / known.std(axis=0)
        return replace(self, residual=np.ascontiguousarray(exactly.filled(np.nan)))


@dataclass(frozen=True)
class FalseAlarmCurve:
    """ln(scans between false alarms) at thresholds of 1, 2, ... steps, and its slope beyond."""

    step: float
    log_periods: list[float]
    slope: float
    # Above 1 where the history, in its true order, ran higher than its shuffled scans did.
    stretch: float = 1.0

    def threshold(self, period: float) -> float:
        """For a period in scans."""
        return exact(self.stretch * self.step * self.steps_for(period), self.step)

    def steps_for(self, period: float) -> float:
        wanted, measured = math.log(period), self.log_periods
        within = float(np.interp(wanted, measured, np.arange(1, len(measured) + 1)))
        beyond = max(wanted - measured[-1], 0)
        return within + (min(beyond, _NEAR) + max(beyond - _NEAR, 0) / _FLATTENING) / self.slope

    def is_extrapolated(self, period: float) -> bool:
        return math.log(period) > self.log_periods[-1]

    def checked_against(self, history: Floats) -> "FalseAlarmCurve":
        """Raise the curve if the sum of levels over the history alarms more than it predicts."""
        counts = _alarm_counts(history, self.step)
        often = np.flatnonzero(counts >= 12)
        if not len(often):
            return self
        # Two standard errors in the curve's favour, so that chance alone seldom raises it.
        count = counts[often[-1]] - 2 * math.sqrt(counts[often[-1]])
        stretch = (often[-1] + 1) / self.steps_for(len(history) / count)
        return replace(self, stretch=max(1.0, float(stretch)))


def simulate_curve(
    statistic: type[Statistic],
    settings: StatisticSettings,
    pools: Sequence[Pool],
    grid_meters: int,
    scans: int,
) -> FalseAlarmCurve:
    """Run scans drawn from the pools, with random signs, through the real triggers and sum."""
    squares = np.concatenate([pool.residual[np.isfinite(pool.residual)] ** 2 for pool in pools])
    normal = len(squares) and (squares**2).mean() < _MOST_NORMAL_KURTOSIS * squares.mean() ** 2
    draws = (_normal_draws(p.standardised(), scans) if normal else _runs(p, scans) for p in pools)
    total = sum(area_levels(statistic, settings, drawn, grid_meters) for drawn in draws)
    curve = curve_of(np.asarray(total), settings.step)
    margin = math.log(_NORMAL_MARGIN if normal else _ROUGH_MARGIN)
    return replace(curve, log_periods=[value - margin for value in curve.log_periods])


def curve_of(total: Floats, step: float) -> FalseAlarmCurve:
    """The curve that a long, clean sum of levels shows."""
    counts = _alarm_counts(total, step)
    # A threshold below the usual level is crossed seldom only because it seldom clears.
    busiest = int(counts.argmax())
    counts[:busiest] = counts[busiest]
    steps, log_periods = np.arange(len(counts)), np.log(len(total) / np.maximum(counts, 1))
    measured = max(int((counts >= _ENOUGH_ALARMS).sum()), busiest + 1)
    tail = (steps >= busiest) & (counts >= 5) & (counts <= max(counts[busiest] / 8, 400))
    tail &= counts <= 3000
    slope = 0.2 * step
    if tail.sum() > 1:
        weights = np.sqrt(np.minimum(counts[tail], 300))
        slope = max(float(np.polyfit(steps[tail], log_periods[tail], 1, w=weights)[0]), 1e-3)
    rising = np.maximum.accumulate(log_periods[:measured]) + 1e-9 * steps[:measured]
    return FalseAlarmCurve(step, rising.tolist(), slope)


def area_levels(
    statistic: type[Statistic],
    settings: StatisticSettings,
    blocks: Iterator[tuple[Floats, Floats]],
    grid_meters: int,
) -> Floats:
    """One area's level at each scan, for blocks of residual and reach."""
    running, trigger, levels = None, settings.trigger(), []
    for residual, reach in blocks:
        meters = residual.shape[1]
        running = running or statistic(settings, Scope(meters, grid_meters))
        levels.append(trigger.update(running.update(residual, reach, np.ones(meters, bool))))
    return np.concatenate(levels)


def _normal_draws(pool: Pool, scans: int) -> Iterator[tuple[Floats, Floats]]:
    """A few thousand scans have too few extremes to stand for millions. Sums of three do not."""
    random, shape = np.random.default_rng(pool.stream), (_BLOCK, 3)
    for _ in range(max(1, scans // _BLOCK)):
        # Never one scan twice, which would make an extreme that real noise has not.
        rows = 3 * random.integers(len(pool.residual) // 3, size=shape) + np.arange(3)
        weights = np.sign(random.random(shape) - 0.5) / math.sqrt(3)
        yield _weighted_rows(pool.residual, rows, weights), pool.reach[rows[:, 0]]


def _runs(pool: Pool, scans: int) -> Iterator[tuple[Floats, Floats]]:
    """Short runs of scans as they came, since whitening leaves an echo after each spike."""
    random, shape = np.random.default_rng(pool.stream), (_BLOCK // _RUN, 1)
    for _ in range(max(1, scans // _BLOCK)):
        rows = (random.integers(len(pool.residual) - _RUN, size=shape) + np.arange(_RUN)).reshape(
            -1, 1
        )
        signs = np.repeat(np.sign(random.random(shape) - 0.5), _RUN, axis=0)
        yield _weighted_rows(pool.residual, rows, signs), pool.reach[rows[:, 0]]


@compiled
def _weighted_rows(pool: Floats, rows: Ints, weights: Floats) -> Floats:
    drawn = np.zeros((len(rows), pool.shape[1]))
    for scan in range(len(rows)):
        for part in range(rows.shape[1]):
            row, weight = pool[rows[scan, part]], weights[scan, part]
            for meter in range(len(row)):
                drawn[scan, meter] += weight * row[meter]
    return drawn


def _alarm_counts(total: Floats, step: float) -> Ints:
    """At thresholds of 1, 2, ... steps."""
    highest = min(int(total.max() / step) + 1, 400)
    return np.array([len(raisings(total, (steps + 1) * step)) for steps in range(highest)])
