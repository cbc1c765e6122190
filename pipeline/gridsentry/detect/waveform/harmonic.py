"""`harmonic`: a phase-locked model of each phase's harmonics, and two CUSUMs on its errors."""

import math

import numpy as np

from gridsentry.arrays import Complexes, Floats, Ints, compiled
from gridsentry.detect.waveform.calibration import Calibration, basis
from gridsentry.detect.waveform.monitor import Monitor
from gridsentry.detect.waveform.sampling import Policy
from gridsentry.detect.waveform.tracker import Trace, Tracker, WaveformSettings

# The least noise assumed of a sample, and of a mean over an eighth of a cycle. Real voltages
# wander by about this share of the peak, however fine the meter.
_SAMPLE_FLOOR, _EIGHTH_FLOOR = 0.0075, 0.003
_LARGEST_CORRECTION = 0.1
_WEIGHT_CYCLES, _NOISE_CYCLES = 5.0, 60.0
_LOOP_RATE = 2 * math.pi * 10
_WIDEST_SWING = 2 * math.pi * 5
# No one sample counts for more than this share of the threshold, so a spike cannot alarm.
_CAP = 1 / 5.5
# A calibration is short, and a tracker errs more than a fit.
_FIRST_MARGIN = 1.5

# The rows of a test's memory, each with a column for each phase.
_VARIANCE, _COVARIANCE, _LAST, _ERROR, _ASSUMED = range(5)
# The places in the array of scalars.
_ANGLE, _SPEED, _SAMPLE_SUM, _EIGHTH_SUM, _ELAPSED, _COUNT, _BLAMED = range(7)


class HarmonicTracker(Tracker):
    """The model and the two CUSUMs of `Harmonic`, from one calibration on."""

    def __init__(
        self, calibration: Calibration, settings: WaveformSettings, false_alarm_period: float
    ) -> None:
        super().__init__(calibration, settings, false_alarm_period)
        self._orders = calibration.orders
        threshold = math.log(self.period_in_samples)
        speed, count = 2 * math.pi * calibration.frequency, float(calibration.samples_an_eighth)
        # Only a voltage that is already far from the nominal frequency may stay there.
        centre = 2 * math.pi * calibration.nominal
        centre = centre if abs(speed - centre) < _WIDEST_SWING / 2 else speed
        self._constants = (calibration.nominal, centre, threshold, count)
        self.arrays = {
            "weights": calibration.weights.copy(),
            "scalars": np.r_[0.0, speed, np.zeros(5)],
            "samples": np.vstack([_FIRST_MARGIN * calibration.noise, np.zeros((3, 3))]),
            "eighths": np.vstack([_FIRST_MARGIN * calibration.eighths, np.zeros((3, 3))]),
            "blame": np.zeros(3),
        }

    def _follow(self, steps: Floats, values: Floats, stop: float, trace: Trace) -> int:
        own, out = self.arrays, (trace.level, trace.phasors, trace.frequency)
        state = (own["weights"], own["scalars"], own["samples"], own["eighths"], own["blame"])
        return _follow(steps, values, stop, self._orders, self._constants, state, out)

    def expected(self, seconds: Floats) -> Floats:
        scalars = self.arrays["scalars"]
        angles = scalars[_ANGLE] + scalars[_SPEED] * seconds
        return basis(angles, self._orders) @ self.arrays["weights"].T

    def blame(self) -> Floats:
        return self.arrays["blame"] / max(float(self.arrays["scalars"][_BLAMED]), 1.0)


class Harmonic(Monitor):
    """Detects tampering and disturbances in the samples of a three-phase voltage.

    It calibrates on the first cycles. A phase-locked loop then follows the frequency, and a slowly
    adapting sum of harmonics predicts each phase's next sample. Two CUSUMs watch for a rise in the
    variance of the errors: one takes single samples, and the other their means over an eighth of a
    cycle, which show small, smooth changes.

    Here 40 V is added to phase B from 0.4 s on:

    >>> from gridsentry.detect.standalone import Setup
    >>> from gridsentry.grid.meters import off_grid_meter
    >>> from gridsentry.grid.network import Network
    >>> from gridsentry.times import DAY, SECOND
    >>> meters = [off_grid_meter(f"V{phase}", "wave", "1", phase=phase) for phase in "ABC"]
    >>> times = np.arange(2000) * 250  # Microseconds, so 4,000 samples a second.
    >>> angles = 2 * np.pi * (50 * times[:, None] / SECOND - np.arange(3) / 3)
    >>> volts = 325 * np.cos(angles) + np.random.default_rng(1).normal(0, 1, (2000, 3))
    >>> volts[1600:, 1] += 40
    >>> harmonic = Harmonic(Setup(Network.empty(), meters, 250, 30 * DAY, WaveformSettings()), None)
    >>> report = harmonic.update(times, volts).reports[0]
    >>> report.time / SECOND, report.suspects[0].id
    (0.40125, 'VB')
    """

    Settings = WaveformSettings
    default = True
    name = "harmonic"
    tracker = HarmonicTracker

    def _policy(self, longest: int, cycle: int) -> Policy:
        return Policy(longest, cycle, growth=1, kept=0.0)


@compiled
def _test(memory: Floats, total: float, threshold: float, rate: float, extra: float) -> float:
    """One step of a CUSUM for a tripled variance. `extra` is variance that is not to be learned."""
    energy = covariance = variance = 0.0
    for phase in range(3):
        energy += memory[_ERROR, phase] ** 2 / memory[_ASSUMED, phase]
        covariance += memory[_COVARIANCE, phase]
        variance += memory[_ASSUMED, phase]
    # Errors that follow each other carry less evidence each.
    correlation_squared = min((covariance / variance) ** 2, 0.96)
    evidence = (
        (energy / 3 - 1.5 * math.log(3.0)) * (1 - correlation_squared) / (1 + correlation_squared)
    )
    total = min(max(total + min(evidence, _CAP * threshold), 0.0), 2 * threshold)
    if total < threshold / 2:
        for phase in range(3):
            limit = 4 * math.sqrt(memory[_ASSUMED, phase])
            error = min(max(memory[_ERROR, phase], -limit), limit)
            memory[_VARIANCE, phase] += rate * (error**2 - extra - memory[_VARIANCE, phase])
            product = error * memory[_LAST, phase]
            memory[_COVARIANCE, phase] += rate * (product - memory[_COVARIANCE, phase])
            memory[_LAST, phase] = error
    return total


@compiled
def _follow(
    steps: Floats,
    values: Floats,
    stop: float,
    orders: Ints,
    constants: tuple[float, float, float, float],
    state: tuple[Floats, Floats, Floats, Floats, Floats],
    trace: tuple[Floats, Complexes, Floats],
) -> int:
    nominal, centre, threshold, full_count = constants
    weights, own, samples, eighths, blame = state
    levels, phasors, frequencies = trace
    row = np.ones(weights.shape[1])
    for at in range(len(steps)):
        own[_ANGLE] = (own[_ANGLE] + own[_SPEED] * steps[at]) % (2 * math.pi)
        turn = complex(math.cos(own[_ANGLE]), math.sin(own[_ANGLE]))
        power, order = turn, 1
        for place in range(len(orders)):
            while order < orders[place]:
                power, order = power * turn, order + 1
            row[1 + 2 * place], row[2 + 2 * place] = power.real, power.imag
        # A sample after a gap moves the model no more than any other.
        step, lead = min(steps[at], 1 / (8 * nominal)), 0.0
        for phase in range(3):
            error = values[at, phase]
            for term in range(len(row)):
                error -= weights[phase, term] * row[term]
            phasors[at, phase] = complex(weights[phase, 1], -weights[phase, 2]) * turn
            correction = min(max(error, -_LARGEST_CORRECTION), _LARGEST_CORRECTION)
            lead -= 2 / 3 * correction * phasors[at, phase].imag
            for term in range(len(row)):
                weights[phase, term] += 2 * nominal * step / _WEIGHT_CYCLES * correction * row[term]
            samples[_ERROR, phase] = error
            samples[_ASSUMED, phase] = max(samples[_VARIANCE, phase], _SAMPLE_FLOOR**2)
            eighths[_ERROR, phase] += error
            blame[phase] += error**2
        own[_ANGLE] += math.sqrt(2.0) * _LOOP_RATE * step * lead
        speed = own[_SPEED] + _LOOP_RATE**2 * step * lead
        own[_SPEED] = min(max(speed, centre - _WIDEST_SWING), centre + _WIDEST_SWING)

        rate = nominal * step / _NOISE_CYCLES
        own[_SAMPLE_SUM] = _test(samples, own[_SAMPLE_SUM], threshold, rate, 0.0)
        own[_ELAPSED] += step
        own[_COUNT] += 1
        own[_BLAMED] += 1
        if own[_COUNT] >= full_count or own[_ELAPSED] + step / 4 >= 1 / (8 * nominal):
            # At a longer stride a mean is of fewer samples, and so noisier.
            thinned, extra = 1 / own[_COUNT] - 1 / full_count, 0.0
            for phase in range(3):
                noise = samples[_VARIANCE, phase]
                usual = max(eighths[_VARIANCE, phase], noise / full_count)
                eighths[_ASSUMED, phase] = max(usual + thinned * noise, _EIGHTH_FLOOR**2)
                eighths[_ERROR, phase] /= own[_COUNT]
                extra += thinned * noise / 3
            rate = nominal * own[_ELAPSED] / _NOISE_CYCLES
            own[_EIGHTH_SUM] = _test(eighths, own[_EIGHTH_SUM], threshold, rate, extra)
            own[_ELAPSED] = own[_COUNT] = 0.0
            eighths[_ERROR, 0] = eighths[_ERROR, 1] = eighths[_ERROR, 2] = 0.0

        levels[at] = max(own[_SAMPLE_SUM], own[_EIGHTH_SUM]) / threshold
        frequencies[at] = own[_SPEED] / (2 * math.pi)
        if levels[at] == 0:
            own[_BLAMED] = blame[0] = blame[1] = blame[2] = 0.0
        if levels[at] >= stop:
            return at + 1
    return len(steps)
