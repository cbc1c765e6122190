"""What a waveform method supplies: a model of the voltage, and evidence against it."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
from pydantic import Field

from gridsentry.arrays import Complexes, Floats, Ints
from gridsentry.detect.waveform.calibration import Calibration
from gridsentry.options import Options, PositiveDuration, written_as
from gridsentry.state import State
from gridsentry.times import SECOND


class WaveformSettings(Options):
    """The settings that every waveform detector has."""

    frequency: float | None = Field(
        default=None,
        ge=10,
        le=1000,
        description="The nominal frequency in Hz. Unset: 50 or 60, whichever the samples show.",
        examples=[50.0],
    )
    calibration_cycles: int = Field(
        default=12, ge=3, le=120, description="How many steady cycles it learns the voltage from."
    )
    accept_after: PositiveDuration = written_as(
        "5s", description="A change that lasts this long becomes the normal, and its alarm clears."
    )
    estimate_every: PositiveDuration = written_as(
        "100ms", description="How often amplitude, phase and frequency are published."
    )
    adaptive: bool = Field(
        default=False, description="Ask the meter for fewer samples while all is quiet."
    )


@dataclass(frozen=True, eq=False)
class Trace:
    """What a tracker made of a run of samples.

    A row for each sample. `level` is the evidence, as a share of the threshold.

    `phasors` is (samples, 3), in shares of the peak. Their real parts are the fundamentals.
    """

    level: Floats
    phasors: Complexes
    frequency: Floats

    @classmethod
    def empty(cls, samples: int) -> "Trace":
        return cls(np.empty(samples), np.empty((samples, 3), complex), np.empty(samples))

    def first(self, samples: int) -> "Trace":
        return Trace(self.level[:samples], self.phasors[:samples], self.frequency[:samples])


class Tracker(ABC):
    """Predicts a voltage sample by sample, and sums the evidence that it has been changed.

    Values are (samples, 3), complete, and in shares of each phase's calibrated peak.
    """

    def __init__(self, calibration: Calibration, settings: Any, false_alarm_period: float) -> None:
        self.time = calibration.time
        self.period_in_samples = max(false_alarm_period / SECOND / calibration.interval, 100.0)
        # All that changes from sample to sample.
        self.arrays: dict[str, Floats] = {}

    def run(self, times: Ints, values: Floats, stop: float = 1.0) -> Trace:
        """Follow the samples, up to and with the first whose level reaches `stop`."""
        trace, steps = Trace.empty(len(times)), np.diff(times, prepend=self.time) / SECOND
        done = self._follow(steps, np.ascontiguousarray(values), stop, trace)
        self.time = int(times[done - 1]) if done else self.time
        return trace.first(done)

    @abstractmethod
    def _follow(self, steps: Floats, values: Floats, stop: float, trace: Trace) -> int:
        """Fill the trace, and give the number of samples taken. `steps` are in seconds."""

    @abstractmethod
    def expected(self, seconds: Floats) -> Floats:
        """The values that the model expects this long after its last sample."""

    def blame(self) -> Floats | None:
        """Each phase's mean squared error since the evidence began, if that means anything."""
        return None

    def diagnose(self, values: Floats, errors: Floats) -> str:
        """The name of the attack that these samples look like, if the method has a view."""
        return ""

    def snapshot(self) -> State:
        return {"time": self.time, "arrays": {k: array.copy() for k, array in self.arrays.items()}}

    def restore(self, state: State) -> None:
        self.time = state["time"]
        self.arrays = {name: array.copy() for name, array in state["arrays"].items()}
