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
from gridsentry.detect.residual.envelope import DRAWS, SEASONAL, UNCALIBRATED, WIND, Envelope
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
# After a gap this long, nothing is known of the baselines.
_LONG_GAP = HOUR
# The mean square of the residuals, in seasonal envelopes, at which a fit is stale and sound again.
_STALE, _SOUND = 1.5, 0.7
# So many meters' misfit is never staleness. An envelope under this many sigmas tells nothing.
_FEW_METERS, _LEAST_ENVELOPE = 2, 0.02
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
    effects = Envelope(area, area.model).effects(found.states[0], found.fitted[0], usual, SEASONAL)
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
        self._revised_at = self._last_time = NEVER
        self._is_stale = False
        self._start_afresh()

    def _start_afresh(self) -> None:
        """The first scan gives the operating point, and until then no residual is believed."""
        self._memory[:] = self._draws[:] = 0
        self._memory[_SLACK_OF] = np.inf
        self._scans, self._due, self._waited = 0, 1, 0

    def hurry(self) -> None:
        """The grid has switched, so revise after the next scan."""
        self._memory[_COUNT:] = 0
        self._due, self._waited = 1, 0

    def room(self, times: Ints) -> int:
        """How many of these scans come before the next revision, or before a long gap."""
        if times[0] - self._last_time > max(_LONG_GAP, 2 * self._area.interval):
            self._start_afresh()
        times = times[: self._due - self._waited]
        gaps = np.flatnonzero(np.diff(times) > max(_LONG_GAP, 2 * self._area.interval))
        return int(gaps[0]) + 1 if len(gaps) else len(times)

    @property
    def is_outdated(self) -> bool:
        """True just after a start or a switching, when the heating is not yet known."""
        return self._due == 1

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
        slack: Floats = self._memory[_SLACK_OF]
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
        self._revise(estimates, trusted & self._area.follows_drift, model, unexplained)
        self._scans += self._waited
        self._due, self._waited = min(self._scans, self._usual_scans), 0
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
        state, fitted = estimates.states[-1], estimates.fitted[-1]
        conditioning, memory = self._area.conditioning, self._memory
        memory[_FOLLOWED] = conditioning.outside(fitted)
        effects = partial(self._envelopes(model).effects, state, fitted, memory[_FOLLOWED])
        seasonal, used = unexplained(np.vstack([effects(SEASONAL), memory[_BASELINE]]))
        noise = (conditioning.scale, conditioning.correlation)
        # A sudden change is no staleness, so the residuals count only while nothing else is known.
        is_new = self._scans < self._usual_scans
        misfit = _misfit(memory, seasonal, used, noise, is_new)
        self._is_stale = misfit > _STALE or (self._is_stale and (is_new or misfit > _SOUND))
        possible = unexplained(effects(UNCALIBRATED))[0] if self._is_stale else seasonal
        elapsed = float(self._last_time - self._revised_at) if self._scans else 0.0
        _filter(memory, self._draws, (seasonal, possible, used, learning), noise, elapsed)

    def snapshot(self) -> State:
        counts = [self._scans, self._due, self._waited, self._revised_at, self._last_time]
        arrays = {"memory": self._memory.copy(), "draws": self._draws.copy()}
        return {**arrays, "counts": counts, "is_stale": self._is_stale}

    def restore(self, state: State) -> None:
        self._memory[:], self._draws[:] = state["memory"], state["draws"]
        self._scans, self._due, self._waited, self._revised_at, self._last_time = state["counts"]
        self._is_stale = state["is_stale"]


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
) -> float:
    """The mean square of the meters' lasting errors, in envelopes, less what chance could add."""
    total = meters = chance = 0.0
    for meter in range(len(used)):
        count = memory[_COUNT, meter]
        if not (count and used[meter]):
            continue
        error, variance = memory[_BASELINE, meter], _mean_square(seasonal, meter)
        if variance < _LEAST_ENVELOPE**2:
            continue
        if is_new:
            error += memory[_TOTAL, meter] * memory[_REACH, meter] / count**2
            error += memory[_HEAT, meter] - seasonal[0, meter]
            unsure = _noise_of_mean(memory, noise, meter)
            variance += unsure
            chance += 4 * (unsure / variance) ** 2
        # Capped, so that a few false meters cannot make the whole fit look stale.
        total, meters = total + min(error**2 / variance, LIMIT**2), meters + 1
    return (total - 3 * math.sqrt(chance) - _FEW_METERS * LIMIT**2) / max(meters, 1.0)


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
        surprise -= warmed * inside if memory[_SLACK_OF, meter] == math.inf else 0.0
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
