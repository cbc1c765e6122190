"""Following the position that is held for a tap or a bank, from one scan's estimate to the next."""

import math
from typing import NamedTuple

import numpy as np

from gridsentry.arrays import Floats, inlined, kernel_part
from gridsentry.detect.residual.equipment.move_limits import BLAMED_SHARE, Limits
from gridsentry.times import MINUTE

# The evidence that a bank has moved, or that a report is wrong, at which we act.
SURE = 8.0
# After this long unobserved, equipment may stand anywhere.
_FORGOTTEN_AFTER = 10 * MINUTE
# A bank's true size is taken from this many scans after a move. Later drift is its witness's.
_SIZING_SCANS = 32
# A bank switches at once, so a gap that has been open for this many scans is no switching.
_SWITCHING_SCANS = 8

# What is remembered of each piece of equipment. Settings are in the units of their states.
# fmt: off
(
    LEVEL,        # the step that a bank stands at
    HELD,         # the setting that witnesses are tested against
    AGE,          # the scans since the last move
    SEEN_AT,      # when the setting was last observed
    EVIDENCE,     # that a bank stands at another step
    RUN,          # the scans since the estimate left the held setting, up to 4
    MEAN,         # of the estimate over those scans
    CALM_READING, # of a bank's Q injection, before the change that is being judged
    UNCALM,       # the scans since the estimate last fitted the held setting
    REPORTED,     # the last reported setting
    DISAGREEMENT, # the evidence that the report is wrong
    ONSET,        # when that evidence left zero
    TOLD,         # 1 while an alarm says so
    FIELDS,
) = range(14)
# fmt: on


class Sighting(NamedTuple):
    """A bank in one scan, in the units of its state.

    estimate, spread: its estimated setting, and the sigma of that.
    reading, sigma: of the Q injection that its switching leaves as it was. With none, 0 and inf.
    """

    estimate: float
    spread: float
    reading: float
    sigma: float


@inlined
def clip(value: float, low: float, high: float) -> float:
    return min(max(value, low), high)


@kernel_part
def follow_tap(
    limits: Limits, at: int, own: Floats, estimate: float, spread: float, elapsed: float
) -> None:
    """A tap's steps are too fine to test a witness by, so any short move in range is followed."""
    margin = limits.tolerance[at] + 4 * spread
    if elapsed > _FORGOTTEN_AFTER or abs(estimate - own[HELD]) <= limits.longest_move[at] + margin:
        own[HELD] = clip(estimate, limits.low[at] - margin, limits.high[at] + margin)


@kernel_part
def follow_bank(
    limits: Limits, at: int, own: Floats, seen: Sighting, elapsed: float, learns: bool
) -> None:
    """A bank has switched when the flows around it step and its Q injection meter does not."""
    if elapsed > _FORGOTTEN_AFTER:
        _move_to(own, _nearest_level(limits, at, own, seen.estimate, math.nan))
    jump = seen.estimate - own[MEAN]
    rival = _nearest_level(limits, at, own, seen.estimate, own[LEVEL])
    _weigh(own, seen, rival)
    in_dispute = own[UNCALM] >= _SWITCHING_SCANS and seen.sigma < math.inf
    if _rests_at(limits, at, own, seen, rival) and (
        rival == own[REPORTED]
        or not (in_dispute or _is_meters_doing(own, seen, seen.estimate - own[HELD]))
    ):
        _move_to(own, rival)
    elif in_dispute:
        _follow_in_dispute(limits, at, own, seen, jump)
    elif _only_flows_stepped(own, seen):
        # The bank has a step that neither the case nor the history has shown.
        _move_to(own, own[MEAN])
    own[AGE] += 1
    own[UNCALM] += 1
    if learns and own[AGE] <= _SIZING_SCANS:
        _learn_size(limits, at, own, seen)
    if abs(seen.estimate - own[HELD]) < 3 * seen.spread:
        own[CALM_READING], own[UNCALM] = seen.reading, 0.0
    elif in_dispute:
        own[CALM_READING] = seen.reading


@kernel_part
def _nearest_level(
    limits: Limits, at: int, own: Floats, setting: float, other_than: float
) -> float:
    """Among the bank's levels and its reported setting. NaN if there is none."""
    nearest, distance, count = math.nan, math.inf, limits.levels.shape[1]
    for index in range(count + 1):
        level = limits.levels[at, index] if index < count else own[REPORTED]
        if abs(level - setting) < distance and not abs(level - other_than) <= 1e-9:
            nearest, distance = level, abs(level - setting)
    return nearest


@inlined
def _move_to(own: Floats, level: float) -> None:
    own[LEVEL] = own[HELD] = level
    own[AGE] = own[EVIDENCE] = own[RUN] = 0.0
    own[CALM_READING] = math.nan


@kernel_part
def _weigh(own: Floats, seen: Sighting, rival: float) -> None:
    """Add this scan to the recent mean, and to the CUSUM of the rival level against the held."""
    own[RUN] = 1.0 if own[EVIDENCE] == own[UNCALM] == 0 else min(own[RUN] + 1, 4.0)
    own[MEAN] += (seen.estimate - own[MEAN]) / own[RUN]
    if not math.isnan(rival):
        nearer = (seen.estimate - own[HELD]) ** 2 - (seen.estimate - rival) ** 2
        own[EVIDENCE] = clip(own[EVIDENCE] + nearer / (2 * seen.spread**2), 0.0, SURE)


@kernel_part
def _rests_at(limits: Limits, at: int, own: Floats, seen: Sighting, rival: float) -> bool:
    """True if the rival level is surely likelier than the held one, and fits the estimate too."""
    tolerance, gap = limits.tolerance[at], abs(seen.estimate - own[HELD])
    mean_fits = abs(own[MEAN] - rival) <= tolerance + 4 * seen.spread / math.sqrt(own[RUN])
    scan_fits = abs(seen.estimate - rival) <= min(tolerance + 4 * seen.spread, gap / 8)
    return bool(own[EVIDENCE] == SURE and (mean_fits or scan_fits))


@kernel_part
def _is_meters_doing(own: Floats, seen: Sighting, change: float) -> bool:
    """True if the Q meter made this change of the estimate: less injection looks like more bank."""
    fall = (own[CALM_READING] - seen.reading) * np.sign(change)
    return bool(fall > max(BLAMED_SHARE * abs(change), 4 * seen.sigma))


@kernel_part
def _only_flows_stepped(own: Floats, seen: Sighting) -> bool:
    """True if the estimate has just stepped, too far for noise, while the Q meter stayed put."""
    step = abs(own[MEAN] - own[HELD])
    is_sudden = own[UNCALM] < 4 and step > (4 + 4 / own[RUN]) * seen.spread
    is_settled = abs(seen.estimate - own[MEAN]) < 3 * seen.spread
    stayed = seen.sigma < math.inf and abs(own[CALM_READING] - seen.reading) < step / 3
    return bool(is_sudden and is_settled and stayed)


@kernel_part
def _follow_in_dispute(limits: Limits, at: int, own: Floats, seen: Sighting, jump: float) -> None:
    """While its Q meter is false, a bank's switching shows only as a jump of the estimate."""
    if abs(jump) < 5 * seen.spread:
        return
    own[MEAN] = seen.estimate
    if abs(own[CALM_READING] - seen.reading) > abs(jump) / 2:
        return
    # Landing on a level comes first: it shows that the meter was right and the held level wrong.
    for setting in (seen.estimate, own[HELD] + jump):
        level = _nearest_level(limits, at, own, setting, math.nan)
        if abs(setting - level) <= limits.tolerance[at] + 3 * seen.spread:
            _move_to(own, level)
            # Its size cannot be learned from a false meter.
            own[AGE] = _SWITCHING_SCANS
            return


@kernel_part
def _learn_size(limits: Limits, at: int, own: Floats, seen: Sighting) -> None:
    step = seen.estimate - own[HELD]
    if own[AGE] >= 3:
        step = clip(step, -2 * seen.spread, 2 * seen.spread)
    held = own[HELD] + step / own[AGE]
    is_listed = _nearest_level(limits, at, own, own[LEVEL], math.nan) == own[LEVEL]
    if own[AGE] <= _SWITCHING_SCANS and not is_listed:
        own[LEVEL] = held
    own[HELD] = clip(held, own[LEVEL] - limits.tolerance[at], own[LEVEL] + limits.tolerance[at])
