"""Attacks on a meter's samples. The first three are Chen and Wang's."""

from typing import Literal

import numpy as np
from pydantic import Field

from gridsentry.arrays import Floats
from gridsentry.options import Duration, Options, PositiveDuration
from gridsentry.simulate.waveform.signal import Samples
from gridsentry.times import SECOND

Kind = Literal["denial", "random", "injection", "frozen", "gain", "tone", "ramp", "phase-jump"]
# In shares of the peak, but for a phase jump's degrees.
_SIZES = {"denial": 0.039, "random": 1.5, "injection": 0.1, "phase-jump": 5.0}
_SMALL = 0.02
_ADDED_HZ = 65.0
_INJECTED_SHARE = 0.8
_ALPHA_BETA_TO_PHASES = np.array([[1, -0.5, -0.5], [0, np.sqrt(0.75), -np.sqrt(0.75)]])


class Attack(Options):
    """An attack on one device's samples. With no `device`, it is on the first."""

    kind: Kind
    start: Duration
    duration: PositiveDuration
    device: str | None = None
    phases: list[Literal["A", "B", "C"]] = Field(default=["A", "B", "C"], min_length=1)
    size: float | None = None


def tamper(samples: Samples, rows: slice, attack: Attack, random: np.random.Generator) -> None:
    """Change these rows of the values in place."""
    columns = ["ABC".index(phase) for phase in attack.phases]
    size = _SIZES.get(attack.kind, _SMALL) if attack.size is None else attack.size
    samples.values[rows, columns] = _false(samples, rows, attack.kind, size, random)[:, columns]


def _false(
    samples: Samples, rows: slice, kind: Kind, size: float, random: np.random.Generator
) -> Floats:
    true, seconds = samples.values[rows], samples.times[rows, None] / SECOND
    false: Floats
    match kind:
        case "denial":
            false = size * random.standard_normal(true.shape)
        case "random" | "tone":
            false = true + size * np.cos(2 * np.pi * _ADDED_HZ * seconds - np.pi / 4)
        case "injection":
            walk = np.cumsum(size * random.uniform(0.5, 1.5, (len(true), 2)), axis=0)
            struck = random.random((len(true), 1)) < _INJECTED_SHARE
            false = true + struck * walk @ _ALPHA_BETA_TO_PHASES
        case "frozen":
            false = np.tile(samples.values[max(rows.start - 1, 0)], (len(true), 1))
        case "gain":
            false = true * (1 + size)
        case "ramp":
            false = true * (1 + size * np.linspace(0, 1, len(true))[:, None])
        case "phase-jump":
            false = true + (samples.phasors[rows] * (np.exp(1j * np.radians(size)) - 1)).real
    return false
