"""A simulated meter's side of adaptive sampling."""

import numpy as np

from gridsentry.arrays import Ints, Mask
from gridsentry.detect.base import Command


class Throttle:
    """Thins one meter's samples as the detectors command.

    Of each detector's latest command that has not lapsed, it obeys the smallest stride.
    """

    def __init__(self) -> None:
        self._latest: dict[str, Command] = {}
        self._taken = 0

    def obey(self, command: Command) -> None:
        # A worker that has crashed repeats its older commands.
        if command.time >= self._latest.get(command.detector, command).time:
            self._latest[command.detector] = command

    def passes(self, times: Ints) -> Mask:
        """Which of the meter's next samples it sends."""
        numbers = self._taken + np.arange(len(times))
        self._taken += len(times)
        strides = np.ones(len(times), np.int64)
        for command in sorted(self._latest.values(), key=lambda command: -command.stride):
            strides[times < command.until] = max(command.stride, 1)
        sent: Mask = numbers % strides == 0
        return sent
