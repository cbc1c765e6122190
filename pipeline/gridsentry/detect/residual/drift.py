"""Following slow, honest change, within physical bounds.

Heat and drift leave residuals that are small but last for hours, so a CUSUM would add them up.
Each meter has a *baseline*, which a scalar Kalman filter moves after its residual, and which never
goes beyond `LIMIT` times the meter's envelope. So an attacker can teach it that much, slowly, and
no more. What the filter is unsure of becomes slack for the CUSUMs.
"""

import math
from collections.abc import Callable
from functools import lru_cache, partial

import numpy as np

from gridsentry.arrays import Floats, Ints, Mask, Singles, compiled, inlined
from gridsentry.detect.base import DATA_QUALITY, Report
from gridsentry.detect.residual.area_model import AreaModel
from gridsentry.detect.residual.envelope import (
    DRAWS,
    SEASONAL,
    UNCALIBRATED,
    WIND,
    Conditions,
    Envelope,
)
from gridsentry.grid.estimator import Estimator
from gridsentry.grid.model import MeasurementModel
from gridsentry.grid.tracking import Estimates
from gridsentry.state import State
from gridsentry.times import DAY, HOUR, MINUTE, NEVER

LIMIT = 3.0
# A residual can wander by one envelope in a day, and by what the wind does to heating in hours.
_WANDER_TIME, _WIND_TIME = DAY, 2 * HOUR
# In standard deviations of the baseline: the slack, and the surprise that is doubted.
_SLACK, _GATE = 1.5, 3.0
# The baseline is revised after this long, within these numbers of scans.
_REVISED_EVERY, _FEWEST_SCANS, _MOST_SCANS = 8 * MINUTE, 16, 64
_THERMAL_LAG = 15 * MINUTE
# After a gap this long, nothing is known of the baselines.
_LONG_GAP = HOUR
# The mean square of the residuals, in seasonal envelopes, at which a fit is stale and sound again.
_WILDLY_STALE, _STALE, _SOUND = 1.5, 0.6, 0.3
# A fit is stale too when this share of the baselines can follow no further.
_MOST_AT_LIMIT = 0.01
# It must look so at this many revisions in a row, since a switching can upset one or two.
_STALE_REVISIONS = 4
# For so many scans after a start, the fit may yet prove stale, so the slack is this much wider.
_FIRST_SCANS, _FIRST_SLACK = 8, 2.0
# So many meters' misfit is never staleness, and each counts for at most this much. An envelope under
# this many sigmas tells nothing.
_FEW, _CAP, _LEAST_ENVELOPE = 3, 4.0, 0.02
_STALE_WORDING = (
    "The fit has gone stale: many meters are further from it than seasons and drift explain."
    " Small errors now pass unseen, so run `gridsentry fit` on recent, clean history"
)

# What is remembered of each meter, in its sigmas.
# fmt: off
(
    _BASELINE,
    _VARIANCE, # of the baseline
    _HEAT,     # what the lines' heating adds to the reading
    _SLACK_OF, # in sigmas of the whitened residual
    _FOLLOWED, # how far outside the history's range the baseline was learned, per unit
    _COUNT,    # of the residuals since the last revision
    _TOTAL,    # their sum
    _REACH,    # the sum of their reaches
    _FIELDS,
) = range(9)
# fmt: on

Unexplained = Callable[[Floats], tuple[Floats, Mask]]


def baseline_limits(area: AreaModel, values: Floats) -> Floats:
    """How far each meter's baseline may go, in its sigmas, given one scan of the area's input."""
    if not area.heating:
        return np.zeros(len(area.meters))
    estimator = Estimator(area.model)
    found, usual = estimator.estimate(area.readings(values[None])), np.zeros(len(area.meters))
    envelope = Envelope(area, area.model)
    slopes = envelope.slopes_at(found.states[0])
    effects = envelope.effects(Conditions(slopes, slopes.loading, found.fitted[0], usual), SEASONAL)
    limits: Floats = LIMIT * np.sqrt(np.mean(estimator.unexplained(effects)[0][1:] ** 2, axis=0))
    return limits


class Drift:
    """An area's baselines. They feed back into the estimate, so they move at set scan counts."""

    def __init__(self, area: AreaModel) -> None:
        self._area, count = area, len(area.meters)
        self._envelopes = lru_cache(maxsize=2)(partial(Envelope, area))
        self._usual_scans = int(np.clip(_REVISED_EVERY / area.interval, _FEWEST_SCANS, _MOST_SCANS))
        self._memory = np.zeros((_FIELDS, count))
        self._draws = np.zeros((DRAWS, count), np.float32)
        # Each terminal's loading at the last revision, and its conductor's warmth then.
        self._loadings = np.zeros((2, 0))
        self._revised_at = self._last_time = NEVER
        self._is_stale, self._stale_run = False, 0
        self._start_afresh()

    def _start_afresh(self) -> None:
        """The first scan gives the operating point, and until then no residual is believed."""
        self._memory[:] = self._draws[:] = 0
        self._memory[_SLACK_OF] = np.inf
        self._scans = 0
        self.hurry()

    def hurry(self) -> None:
        """The grid has switched. Revise after the next scan, and then after 1, 2, 4 and so on."""
        self._memory[_COUNT:] = 0
        self._settled, self._due, self._waited = 0, 1, 0

    def room(self, times: Ints) -> int:
        """How many of these scans come before the next revision, or before a long gap."""
        if times[0] - self._last_time > max(_LONG_GAP, 2 * self._area.interval):
            self._start_afresh()
        times = times[: self._due - self._waited]
        gaps = np.flatnonzero(np.diff(times) > max(_LONG_GAP, 2 * self._area.interval))
        return int(gaps[0]) + 1 if len(gaps) else len(times)

    @property
    def is_outdated(self) -> bool:
        """True just after a start or a switching, which a status may report a scan early."""
        return self._settled < 2

    @property
    def correction(self) -> Floats:
        """To be taken off the readings, per unit."""
        correction: Floats = (
            self._memory[_BASELINE] + self._memory[_HEAT]
        ) * self._area.model.sigma
        return correction

    @property
    def slack(self) -> Floats:
        """The offset of each whitened residual that counts as clean."""
        slack: Floats = self._memory[_SLACK_OF] * (
            _FIRST_SLACK if self._scans < _FIRST_SCANS else 1
        )
        return slack

    @property
    def followed(self) -> Floats:
        followed: Floats = self._memory[_FOLLOWED]
        return followed

    def update(
        self,
        times: Ints,
        estimates: Estimates,
        trusted: Mask,
        model: MeasurementModel,
        unexplained: Unexplained,
    ) -> list[Report]:
        """Take no more scans than there is `room` for. Only `trusted` meters' baselines move."""
        _add_up(estimates.residual, estimates.reach, self._memory)
        self._last_time, self._waited = int(times[-1]), self._waited + len(times)
        if self._waited < self._due:
            return []
        if not estimates.solved[-1]:
            self._due += 1
            return []
        was_stale = self._is_stale
        self._revise(
            estimates,
            trusted & (self._area.follows_drift and not self.is_outdated),
            model,
            unexplained,
        )
        self._scans, self._settled = self._scans + self._waited, self._settled + self._waited
        self._due, self._waited = min(self._settled, self._usual_scans), 0
        self._revised_at = self._last_time
        if was_stale == self._is_stale:
            return []
        about = (self._last_time, float(self._is_stale), (), DATA_QUALITY, "warning")
        return [Report("model", "stale", *about, _STALE_WORDING)]

    def _revise(
        self,
        estimates: Estimates,
        learning: Mask,
        model: MeasurementModel,
        unexplained: Unexplained,
    ) -> None:
        conditioning, memory, envelope = (
            self._area.conditioning,
            self._memory,
            self._envelopes(model),
        )
        slopes, fitted = envelope.slopes_at(estimates.states[-1]), estimates.fitted[-1]
        memory[_FOLLOWED] = conditioning.outside(fitted)
        elapsed = float(self._last_time - self._revised_at) if self._scans else 0.0
        # The conductors have been heading for the loading of the last revision.
        loading, warmth = self._loadings if self._scans else (slopes.loading, slopes.loading)
        warmth = loading + (warmth - loading) * math.exp(-elapsed / _THERMAL_LAG)
        self._loadings = np.array([slopes.loading, warmth])
        now = Conditions(slopes, warmth, fitted, memory[_FOLLOWED])
        seasonal, used = unexplained(
            np.vstack([envelope.effects(now, SEASONAL), memory[_BASELINE]])
        )
        noise = (conditioning.scale, conditioning.correlation)
        self._judge_fit(seasonal, used, noise)
        possible = (
            unexplained(envelope.effects(now, UNCALIBRATED))[0] if self._is_stale else seasonal
        )
        _filter(memory, self._draws, (seasonal, possible, used, learning), noise, elapsed)

    def _judge_fit(self, seasonal: Floats, used: Mask, noise: tuple[Floats, Floats]) -> None:
        """A sudden change is no staleness, so the residuals count only until baselines are known."""
        is_new = self._scans < 4 * self._usual_scans
        misfit, at_limit = _misfit(self._memory, seasonal, used, noise, is_new)
        if self._scans < _FIRST_SCANS:
            # False meters have not yet left the estimate, and still taint their neighbours.
            self._is_stale |= self._scans > 0 and misfit > _WILDLY_STALE
        elif is_new:
            self._is_stale |= misfit > _STALE
        else:
            looks_stale = misfit > _STALE or at_limit > _MOST_AT_LIMIT
            self._stale_run = self._stale_run + 1 if looks_stale else 0
            self._is_stale |= self._stale_run >= _STALE_REVISIONS
            self._is_stale &= misfit > _SOUND or at_limit > 0

    def snapshot(self) -> State:
        counts = [
            self._scans,
            self._settled,
            self._due,
            self._waited,
            self._revised_at,
            self._last_time,
        ]
        arrays = {
            "memory": self._memory.copy(),
            "draws": self._draws.copy(),
            "loadings": self._loadings,
        }
        return {**arrays, "counts": counts, "stale": [self._is_stale, self._stale_run]}

    def restore(self, state: State) -> None:
        self._memory[:], self._draws[:] = state["memory"], state["draws"]
        self._scans, self._settled, self._due, self._waited, self._revised_at, self._last_time = (
            state["counts"]
        )
        self._loadings, (self._is_stale, self._stale_run) = state["loadings"], state["stale"]


@compiled
def _add_up(residual: Floats, reach: Floats, memory: Floats) -> None:
    for scan in range(len(residual)):
        for meter in range(residual.shape[1]):
            value, limit = residual[scan, meter], 6.0 + 4 * memory[_SLACK_OF, meter]
            tested = not math.isnan(value)
            memory[_COUNT, meter] += tested
            memory[_TOTAL, meter] += min(max(value, -limit), limit) if tested else 0.0
            memory[_REACH, meter] += reach[scan, meter] if tested else 0.0


@inlined
def _noise_of_mean(memory: Floats, noise: tuple[Floats, Floats], meter: int) -> float:
    """The variance of a meter's mean residual since the last revision, in its sigmas squared."""
    count, scale, correlation = memory[_COUNT, meter], noise[0][meter], noise[1][meter]
    independent = max(count * (1 - max(correlation, 0.0)) / (1 + max(correlation, 0.0)), 1.0)
    return float((scale * memory[_REACH, meter] / count) ** 2 / independent)


@inlined
def _as_if_used(memory: Floats, used: Mask, meter: int) -> float:
    """What turns the error left on a meter outside the estimate into its residual inside."""
    return 1.0 if used[meter] else float(memory[_REACH, meter] / memory[_COUNT, meter]) ** 2


@inlined
def _mean_square(effects: Floats, meter: int) -> float:
    total = 0.0
    for draw in range(1, 1 + DRAWS):
        total += effects[draw, meter] ** 2
    return total / DRAWS


@compiled
def _misfit(
    memory: Floats, seasonal: Floats, used: Mask, noise: tuple[Floats, Floats], is_new: bool
) -> tuple[float, float]:
    """Two measures of how far an area's lasting errors are from its fit, in seasonal envelopes.

    One is their mean square, less what chance could add. The other is the share of the meters
    whose baselines are at their limit. Both leave room for a few false meters.
    """
    total = weight = chance = meters = at_limit = 0.0
    for meter in range(len(used)):
        count = memory[_COUNT, meter]
        if not count:
            continue
        variance = _mean_square(seasonal, meter) * _as_if_used(memory, used, meter) ** 2
        if variance < _LEAST_ENVELOPE**2:
            continue
        meters += 1
        at_limit += memory[_BASELINE, meter] ** 2 > 0.9 * LIMIT**2 * variance
        if not used[meter]:
            continue
        error, unsure = seasonal[-1, meter], 0.0
        if is_new:
            error += memory[_TOTAL, meter] * memory[_REACH, meter] / count**2
            unsure = _noise_of_mean(memory, noise, meter)
        share = variance / (variance + unsure)
        total += min(error**2 / (variance + unsure), _CAP) - (1 - share)
        weight, chance = weight + share, chance + 2 * (1 - share) ** 2
    misfit = (total - 2 * math.sqrt(chance) - _FEW * _CAP) / max(weight, 1.0)
    return misfit, (at_limit - _FEW) / max(meters, 1.0)


@compiled
def _filter(
    memory: Floats,
    draws: Singles,
    now: tuple[Floats, Floats, Mask, Mask],
    noise: tuple[Floats, Floats],
    elapsed: float,
) -> None:
    """Revise the baselines.

    `now` has the seasonal and the possible effects; the meters in the estimate, and those to learn.
    """
    seasonal, possible, used, learning = now
    for meter in range(len(used)):
        count, heat, baseline = memory[_COUNT, meter], seasonal[0, meter], memory[_BASELINE, meter]
        warmed, memory[_HEAT, meter] = heat - memory[_HEAT, meter], heat
        if not count:
            continue
        inside, reach = _as_if_used(memory, used, meter), memory[_REACH, meter] / count
        # A new operating point changes a meter's lasting error as much as it changes the draws.
        moved = (warmed * inside / 2) ** 2
        for draw in range(DRAWS):
            effect = possible[1 + draw, meter] * inside
            moved += (effect - draws[draw, meter]) ** 2 / DRAWS
            draws[draw, meter] = effect
        widest = _mean_square(possible, meter) * inside**2
        wandered = (
            elapsed
            * inside**2
            * (_mean_square(seasonal, meter) / _WANDER_TIME + (WIND * heat) ** 2 / _WIND_TIME)
        )
        variance = min(memory[_VARIANCE, meter] + wandered + moved, widest)
        # The estimate takes up a part of the baselines, which must not be learned a second time.
        taken_up = baseline - seasonal[-1, meter] if used[meter] else 0.0
        surprise = memory[_TOTAL, meter] / count * reach - taken_up
        expected = variance + _noise_of_mean(memory, noise, meter)
        # The larger a surprise is beyond the gate, the less the baseline moves.
        gain = learning[meter] * variance / max(expected, (surprise / _GATE) ** 2)
        baseline, variance = baseline + gain * surprise, variance * (1 - gain)
        limit = LIMIT * math.sqrt(widest)
        memory[_BASELINE, meter] = min(max(baseline, -limit), limit)
        # Some of the change may have come too late to show in these scans.
        memory[_VARIANCE, meter] = variance = min(variance + moved / 2, widest)
        # Whitening shrinks a lasting offset, and so its slack.
        scale, correlation = noise[0][meter], noise[1][meter]
        whitened = variance * (1 - correlation) / (1 + correlation)
        memory[_SLACK_OF, meter] = _SLACK * math.sqrt(whitened) / (reach * scale)
    memory[_COUNT:] = 0.0
