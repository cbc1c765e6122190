"""`smc`: Chen and Wang's particle filter, with a CUSUM for each of their three attacks.

L. Chen and X. Wang, "Quickest Attack Detection in Smart Grid Based on Sequential Monte Carlo
Filtering". The equation numbers are theirs, and docs/detectors/waveforms.md lists the corrections.
"""

import math
from functools import cache
from typing import Literal

import numpy as np
from pydantic import Field

from gridsentry.arrays import Complexes, Floats, compiled
from gridsentry.detect.waveform.calibration import Calibration
from gridsentry.detect.waveform.clarke import SPEED_NOISE, STATE_NOISE, ClarkeModel
from gridsentry.detect.waveform.monitor import Monitor
from gridsentry.detect.waveform.sampling import Policy
from gridsentry.detect.waveform.tracker import Trace, Tracker, WaveformSettings
from gridsentry.state import State

# Plain particles follow the voltage only by their own scatter. The paper's figure, for each sample.
_SCATTER = 1e-5
# The variance of a jammed channel, U, as a multiple of the meter's.
_JAMMED = 1.5
_INJECTION_DRIFT = 0.25
_THRESHOLDS = np.arange(1.0, 64.0)

# A particle: equation 12's states, its weight, and the covariance of either pair of states.
_SPEED, _WEIGHT, _P11, _P12, _P22 = range(4, 9)


class SmcSettings(WaveformSettings):
    """The [smc] table of `site.toml`."""

    form: Literal["rao-blackwell", "paper"] = Field(
        default="rao-blackwell",
        description='Particles for the frequency alone ("rao-blackwell"), or for all ("paper").',
    )
    particles: int | None = Field(
        default=None,
        ge=8,
        le=10_000,
        description='Unset: 32, or 500 in the form "paper".',
        examples=[32],
    )
    least_attack: float = Field(
        default=4.0,
        ge=3.5,
        le=8,
        description="The smallest attack of interest, in sigmas of noise.",
    )


class SmcTracker(Tracker):
    """The particle filter and the three CUSUMs of `Smc`, from one calibration on."""

    def __init__(
        self, calibration: Calibration, settings: SmcSettings, false_alarm_period: float
    ) -> None:
        super().__init__(calibration, settings, false_alarm_period)
        self._model = model = ClarkeModel(calibration)
        self._kalman, self._least = settings.form == "rao-blackwell", settings.least_attack
        self._threshold = threshold_for(self.period_in_samples, self._least)
        self._random = np.random.default_rng(0)
        count = settings.particles or (32 if self._kalman else 500)
        variance = model.start_variance * self._kalman
        particles = np.tile(np.r_[model.start, 1 / count, variance, 0.0, variance], (count, 1))
        particles[:, _SPEED] += 0.3 * self._random.standard_normal(count)
        self.arrays = {"particles": particles, "sums": np.zeros(3)}

    def _follow(self, steps: Floats, values: Floats, stop: float, trace: Trace) -> int:
        model = self._model
        constants = (model.noise, model.to_phases, self._least, self._threshold, self._kalman)
        state = (self.arrays["particles"], self.arrays["sums"])
        out = (trace.level, trace.phasors, trace.frequency)
        return _follow(steps, model.components(values), stop, constants, state, self._random, out)

    def expected(self, seconds: Floats) -> Floats:
        particles = self.arrays["particles"]
        mean = particles[:, _WEIGHT] @ particles
        return np.outer(np.exp(1j * mean[_SPEED] * seconds), self._model.phasors(mean)).real

    def diagnose(self, values: Floats, errors: Floats) -> str:
        """Over a cycle: is nothing left but noise, is every sample touched, or are only some?"""
        model = self._model
        read, wrong = ((model.components(x) ** 2 / model.noise).sum(1) for x in (values, errors))
        if read.sum() / _JAMMED < 0.1 * wrong.sum():
            return "denial of service"
        untouched = wrong < max(self._least**2, 1e-4 * wrong.mean())
        return "an injection" if untouched.mean() > 0.1 else "a random attack"

    def snapshot(self) -> State:
        return {**super().snapshot(), "random": self._random.bit_generator.state}

    def restore(self, state: State) -> None:
        super().restore(state)
        self._random.bit_generator.state = state["random"]


class Smc(Monitor):
    """Detects attacks on the samples of a three-phase voltage, with a particle filter.

    It calibrates on the first cycles. The filter then tracks the fundamental's Clarke components
    and its frequency, and predicts each sample. The errors feed a CUSUM for each of three attacks:
    denial of service, a random attack and an injection. It has no model of harmonics, so it counts
    them as noise.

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
    >>> smc = Smc(Setup(Network.empty(), meters, 250, 30 * DAY, SmcSettings()), None)
    >>> first, a_cycle_later = smc.update(times, volts).reports
    >>> first.time / SECOND, a_cycle_later.suspects[0].id
    (0.4, 'VB')
    """

    Settings = SmcSettings
    name = "smc"
    tracker = SmcTracker

    def _policy(self, longest: int, cycle: int) -> Policy:
        """Equations 45 and 46, with a = 0.4, b = 3 and c = 0.6."""
        return Policy(longest, cycle, growth=max(round(0.4 * longest / 3), 1), kept=0.6)


def threshold_for(period_in_samples: float, least_attack: float) -> float:
    return float(np.interp(math.log(period_in_samples), _log_periods(least_attack), _THRESHOLDS))


@cache
def _log_periods(least: float, excursions: int = 60_000) -> Floats:
    """At each of `_THRESHOLDS`, on Gaussian noise, by importance sampling.

    One sample in ten is drawn four times as wide, and each path is weighted by its true odds.
    Denial of service is left out: a live voltage is never near it.
    """
    random, chance = np.random.default_rng(0), np.zeros(len(_THRESHOLDS))
    sums, odds, best = np.zeros((2, excursions)), np.ones(excursions), np.zeros(excursions)
    while len(odds):
        errors = random.standard_normal((len(odds), 3))
        errors[random.random(len(odds)) < 0.1] *= 4
        energy = (errors**2).sum(axis=1)
        odds /= 0.9 + 0.1 / 4**3 * np.exp(np.minimum(energy * (1 - 1 / 4**2) / 2, 500))
        evidence = attack_evidence(errors, least)
        sums = np.maximum(sums + np.array([evidence, evidence.clip(0) - _INJECTION_DRIFT]), 0)
        top = sums.max(axis=0)
        chance += odds @ ((best[:, None] < _THRESHOLDS) & (top[:, None] >= _THRESHOLDS))
        going = (top > 0) & (top < _THRESHOLDS[-1])
        sums, odds, best = sums[:, going], odds[going], np.maximum(best, top)[going]
    periods: Floats = -np.log(np.maximum(chance / excursions, 1e-300))
    return np.maximum.accumulate(periods)


def attack_evidence(errors: Floats, least: float) -> Floats:
    """Equation 37 for a random attack, by equation 42. `errors` is (samples, 3), in sigmas."""
    energy, along = (errors**2).sum(axis=1), errors.sum(axis=1) / math.sqrt(3)
    return np.asarray(np.where(energy >= least**2, energy / 2, least * along - least**2 / 2))


@compiled
def _predict(particles: Floats, step: float, kalman: bool, random: np.random.Generator) -> None:
    """Equations 13 and 21."""
    for each in particles:
        cos, sin = math.cos(each[_SPEED] * step), math.sin(each[_SPEED] * step)
        each[0], each[1] = each[0] * cos - each[1] * sin, each[0] * sin + each[1] * cos
        each[2], each[3] = each[2] * cos - each[3] * sin, each[2] * sin + each[3] * cos
        each[_SPEED] += math.sqrt(SPEED_NOISE * step) * random.standard_normal()
        if kalman:
            p11, p12, p22 = each[_P11], each[_P12], each[_P22]
            each[_P11] = cos**2 * p11 - 2 * cos * sin * p12 + sin**2 * p22 + STATE_NOISE * step
            each[_P12] = cos * sin * (p11 - p22) + (cos**2 - sin**2) * p12
            each[_P22] = sin**2 * p11 + 2 * cos * sin * p12 + cos**2 * p22 + STATE_NOISE * step
        else:
            for state in range(4):
                each[state] += math.sqrt(_SCATTER) * random.standard_normal()


@compiled
def _correct(particles: Floats, alpha: float, beta: float, noise: float, spare: Floats) -> float:
    """Equations 22 and 23, and each particle's Kalman update. Gives equation 26's count."""
    nearest = math.inf
    for index, each in enumerate(particles):
        variance, wrong_alpha, wrong_beta = each[_P11] + noise, alpha - each[0], beta - each[2]
        spare[index, 0] = (wrong_alpha**2 + wrong_beta**2) / (2 * variance)
        nearest = min(nearest, spare[index, 0])
        direct, across = each[_P11] / variance, each[_P12] / variance
        each[0], each[1] = each[0] + direct * wrong_alpha, each[1] + across * wrong_alpha
        each[2], each[3] = each[2] + direct * wrong_beta, each[3] + across * wrong_beta
        each[_P22] -= across * each[_P12]
        each[_P11], each[_P12] = (1 - direct) * each[_P11], (1 - direct) * each[_P12]
        each[_WEIGHT] /= variance
    total = squares = 0.0
    for index, each in enumerate(particles):
        each[_WEIGHT] = each[_WEIGHT] * math.exp(nearest - spare[index, 0]) + 1e-200
        total += each[_WEIGHT]
    for each in particles:
        each[_WEIGHT] /= total
        squares += each[_WEIGHT] ** 2
    return 1 / squares


@compiled
def _resample(particles: Floats, spare: Floats, offset: float) -> None:
    count, source, reached = len(particles), 0, particles[0, _WEIGHT]
    for index in range(count):
        while reached < (index + offset) / count and source < count - 1:
            source += 1
            reached += particles[source, _WEIGHT]
        for column in range(particles.shape[1]):
            spare[index, column] = particles[source, column]
    for index in range(count):
        for column in range(particles.shape[1]):
            particles[index, column] = spare[index, column]
        particles[index, _WEIGHT] = 1 / count


@compiled
def _follow(
    steps: Floats,
    clarke: Floats,
    stop: float,
    constants: tuple[Floats, Floats, float, float, bool],
    state: tuple[Floats, Floats],
    random: np.random.Generator,
    trace: tuple[Floats, Complexes, Floats],
) -> int:
    noise, to_phases, least, threshold, kalman = constants
    (particles, sums), (levels, phasors, frequencies) = state, trace
    spare = np.empty_like(particles)
    for at in range(len(steps)):
        _predict(particles, steps[at], kalman, random)
        alpha = beta = 0j
        speed = spread = 0.0
        for each in particles:
            alpha += each[_WEIGHT] * complex(each[0], each[1])
            beta += each[_WEIGHT] * complex(each[2], each[3])
            speed += each[_WEIGHT] * each[_SPEED]
            spread += each[_WEIGHT] * ((each[0] ** 2 + each[2] ** 2) / 2 + each[_P11])
        spread -= (alpha.real**2 + beta.real**2) / 2
        energy = along = read = 0.0
        for axis, expected in enumerate((alpha.real, beta.real, 0.0)):
            sigma = math.sqrt(noise[axis] + spread * (axis < 2))
            energy += ((clarke[at, axis] - expected) / sigma) ** 2
            along += (clarke[at, axis] - expected) / sigma / math.sqrt(3.0)
            read += (clarke[at, axis] / sigma) ** 2
        # Equations 35 and 37 to 43: denial of service, a random attack, an injection.
        attack = energy / 2 if energy >= least**2 else least * along - least**2 / 2
        sums[0] = max(sums[0] + (energy - read / _JAMMED - 3 * math.log(_JAMMED)) / 2, 0.0)
        sums[1] = max(sums[1] + attack, 0.0)
        sums[2] = max(sums[2] + max(attack, 0.0) - _INJECTION_DRIFT, 0.0)

        levels[at] = max(sums[0], sums[1], sums[2]) / threshold
        frequencies[at] = speed / (2 * math.pi)
        for phase in range(3):
            phasors[at, phase] = to_phases[phase, 0] * alpha + to_phases[phase, 1] * beta
        if levels[at] >= stop:
            return at + 1
        if _correct(particles, clarke[at, 0], clarke[at, 1], noise[0], spare) < len(particles) / 2:
            _resample(particles, spare, random.random())
    return len(steps)
