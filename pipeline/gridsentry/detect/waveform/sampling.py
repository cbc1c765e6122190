"""Adaptive sampling: a stride that grows slowly while all is quiet, and falls fast when not."""

from dataclasses import dataclass

import numpy as np

from gridsentry.arrays import Floats, Ints
from gridsentry.times import NEVER, SECOND

SAMPLES_A_CYCLE = 32
# A command lapses unless it is renewed, so that a meter that loses us returns to its full rate.
LEASE = 5 * SECOND
_RENEWAL = SECOND
# The level that ends the quiet. At a quarter, plain noise would end it about once a second.
_UNEASY = 0.4


@dataclass(frozen=True)
class Policy:
    """How the stride between samples grows and shrinks.

    The stride gains `growth` for each quiet cycle, and keeps `kept` at each uneasy sample.
    """

    longest: int
    cycle: int
    growth: int
    kept: float


@dataclass
class Stride:
    """The stride that a meter has been asked for: it is to send one sample in `value`.

    Its methods give the commands to send, as pairs of time and stride.
    """

    value: int = 0
    quiet_since: int = NEVER
    told: int = NEVER

    def full_rate(self, time: int) -> list[tuple[int, int]]:
        return self._set(time, 1) if self.value != 1 else []

    def follow(self, times: Ints, levels: Floats, policy: Policy) -> list[tuple[int, int]]:
        commands: list[tuple[int, int]] = []
        uneasy, at = np.r_[np.flatnonzero(levels > _UNEASY), len(times)], 0
        while True:
            growing = self.value < policy.longest
            due = self.quiet_since + policy.cycle if growing else self.told + _RENEWAL
            next_uneasy = int(uneasy[uneasy.searchsorted(at)])
            at = min(max(int(times.searchsorted(due)), at), next_uneasy)
            if at == len(times):
                return commands
            self.quiet_since = int(times[at])
            if at < next_uneasy:
                value = min(self.value + policy.growth, policy.longest)
            else:
                value = max(int(self.value * policy.kept), 1)
            if value > 1 or value != self.value:
                commands += self._set(self.quiet_since, value)
            self.told, at = self.quiet_since, at + 1

    def _set(self, time: int, value: int) -> list[tuple[int, int]]:
        self.value, self.told = value, time
        return [(time, value)]
