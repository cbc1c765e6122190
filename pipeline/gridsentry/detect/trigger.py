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
    """Follows a statistic in whole steps. The paper takes one step a scan, which lags."""

    step: float
    one_step: bool = False
    ceiling: float = math.inf
    steps_up: int = 0

    @property
    def level(self) -> float:
        return self.steps_up * self.step

    def update(self, statistic: Floats) -> Floats:
        """The level after each scan."""
        highest = float(np.ceil(self.ceiling / self.step))
        steps = _follow(statistic / self.step, float(self.steps_up), highest, self.one_step)
        self.steps_up = int(steps[-1])
        return steps * self.step


@compiled
def _follow(statistic: Floats, level: float, highest: float, one_step: bool) -> Floats:
    levels = np.empty(len(statistic))
    for scan in range(len(statistic)):
        move = np.trunc(min(statistic[scan], highest) - level)
        level += np.sign(move) if one_step else move
        levels[scan] = level
    return levels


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
