"""Level-triggered sampling, and the rule by which the levels' sum raises and clears an alarm.

Li, Yilmaz and Wang (2015), equations 27 to 30.
"""

import math
from dataclasses import dataclass

import numpy as np

from gridsentry.arrays import Floats, Ints, compiled

# An alarm clears below this share of its threshold, so that it does not flap.
CLEAR_SHARE = 0.5
# No level goes above this many thresholds, so that a long attack does not report at every scan.
CEILING_SHARE = 2.0


def steps_to(threshold: float, step: float) -> int:
    """How many steps, each near `step` in size, reach a threshold exactly.

    A threshold rounded to whole steps could be several times off the period asked for.
    """
    return max(1, round(threshold / step))


def exact(threshold: float, step: float) -> float:
    """The nearest threshold whose steps add up to it with no rounding error."""
    steps = steps_to(threshold, step)
    return steps * max(round(1024 * threshold / steps), 1) / 1024


@dataclass
class LevelTrigger:
    """Rounds a statistic to a level that moves in whole steps, so that an area seldom reports.

    With `one_step` it moves at most one step a scan, as in the paper, and so lags a fast rise.
    """

    step: float
    one_step: bool = False
    ceiling: float = math.inf
    steps_up: int = 0

    @property
    def level(self) -> float:
        return self.steps_up * self.step

    def update(self, statistic: Floats) -> Floats:
        """The level after each scan."""
        levels, self.steps_up = _follow(
            statistic, float(self.step), self.steps_up, float(self.ceiling), self.one_step
        )
        return levels


@compiled
def _follow(
    statistic: Floats, step: float, steps_up: int, ceiling: float, one_step: bool
) -> tuple[Floats, int]:
    levels, steps, highest = np.empty(len(statistic)), float(steps_up), np.ceil(ceiling / step)
    for scan in range(len(statistic)):
        move = np.trunc(min(statistic[scan] / step, highest) - steps)
        steps += np.sign(move) if one_step else move
        levels[scan] = steps * step
    return levels, int(steps)


@compiled
def raisings(total: Floats, threshold: float) -> Ints:
    """The scans at which this sum of levels raises an alarm."""
    raised, in_alarm = [], False
    for scan in range(len(total)):
        if in_alarm:
            in_alarm = total[scan] >= CLEAR_SHARE * threshold
        elif total[scan] >= threshold:
            in_alarm = True
            raised.append(scan)
    return np.array(raised)
