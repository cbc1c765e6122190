"""A three-phase voltage, as a meter samples it."""

from dataclasses import dataclass

import numpy as np
from pydantic import Field
from scipy.signal import lfilter

from gridsentry.arrays import Complexes, Floats, Ints
from gridsentry.options import Options
from gridsentry.times import SECOND

# Each order's part in the distortion, as at a bus that feeds rectifiers.
_HARMONICS = {3: 0.3, 5: 0.75, 7: 0.5, 11: 0.25, 13: 0.18}
_PHASE_ANGLES = np.array([0, -2, 2]) * np.pi / 3


class Voltage(Options):
    """The voltage that the devices sample.

    `harmonics` (in all), `unbalance` and `noise` are shares of the `peak`.

    The frequency moves at `drift` Hz a second, up to `swing` Hz above the nominal and back.
    `correlation` is that of one sample's noise with the next.
    """

    rate: float = Field(default=3840.0, ge=400, le=200_000)
    frequency: float = Field(default=60.0, ge=10, le=1000)
    peak: float = Field(default=1.0, gt=0)
    harmonics: float = Field(default=0.05, ge=0, le=0.5)
    unbalance: float = Field(default=0.02, ge=0, le=0.5)
    drift: float = Field(default=0.02, ge=0, le=20)
    swing: float = Field(default=0.5, gt=0, le=4)
    noise: float = Field(default=0.002, ge=0, le=0.5)
    correlation: float = Field(default=0.0, ge=0, lt=1)
    heavy_tails: bool = False


@dataclass(frozen=True, eq=False)
class Samples:
    """A sampled voltage, with the truth about it.

    `values` and the true fundamental `phasors` are (times, 3), in shares of the peak.
    """

    times: Ints
    values: Floats
    phasors: Complexes
    frequency: Floats


def sample(voltage: Voltage, seconds: float, random: np.random.Generator) -> Samples:
    """From the time 0. The stamps are rounded to microseconds, and the instants are not."""
    instants = np.arange(round(seconds * voltage.rate)) / voltage.rate
    moved = (voltage.drift * instants) % (2 * voltage.swing)
    frequency = voltage.frequency + voltage.swing - np.abs(moved - voltage.swing)
    angle = random.uniform(0, 2 * np.pi) + 2 * np.pi * np.cumsum(frequency) / voltage.rate
    # Unbalance is a negative sequence.
    backward = voltage.unbalance * np.exp(1j * (random.uniform(0, 2 * np.pi) - _PHASE_ANGLES))
    phasors = np.outer(np.exp(1j * angle), np.exp(1j * _PHASE_ANGLES) + backward)
    values = phasors.real + voltage.noise * _noise(voltage, len(instants), random)
    for order, part in _HARMONICS.items() if voltage.harmonics else ():
        shifts = np.exp(1j * (order * _PHASE_ANGLES + random.uniform(0, 2 * np.pi)))
        values += np.outer(np.exp(1j * order * angle), voltage.harmonics * part * shifts).real
    return Samples(np.rint(instants * SECOND).astype(np.int64), values, phasors, frequency)


def _noise(voltage: Voltage, count: int, random: np.random.Generator) -> Floats:
    shape, kept = (count, 3), voltage.correlation
    # Student's t with five degrees of freedom has variance 5/3.
    noise = (
        random.standard_t(5, shape) * 0.6**0.5 if voltage.heavy_tails else random.normal(size=shape)
    )
    coloured: Floats = lfilter([np.sqrt(1 - kept**2)], [1, -kept], noise, axis=0)
    return coloured
