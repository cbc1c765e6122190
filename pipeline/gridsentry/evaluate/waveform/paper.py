"""Chen and Wang's comparisons: errors of estimates, and delays at equal false-alarm periods."""

import math
from collections import defaultdict

import numpy as np
import pandas as pd

from gridsentry.arrays import Floats
from gridsentry.detect.waveform.calibration import calibrate
from gridsentry.detect.waveform.harmonic import HarmonicTracker
from gridsentry.detect.waveform.smc import SmcSettings, SmcTracker
from gridsentry.detect.waveform.tracker import Trace, WaveformSettings
from gridsentry.evaluate.results import Plot, Result, Run, mean
from gridsentry.evaluate.waveform.baselines import Filtered, baseline_scores, ekf
from gridsentry.simulate.waveform.attacks import Attack, tamper
from gridsentry.simulate.waveform.signal import Samples, Voltage, sample
from gridsentry.times import DAY

# Their noise is 1e-3 as a variance of each Clarke component, which is 3.9% on each phase.
PAPER = Voltage(harmonics=0, unbalance=0, noise=0.039, drift=0.5)
_FIELD = Voltage(noise=0.005, drift=0.5)
_CALIBRATED = round(0.24 * PAPER.rate)
_SETTLED = round(0.1 * PAPER.rate)
_ATTACKED = 256
_CYCLE = round(PAPER.rate / PAPER.frequency)
_ATTACKS = {"denial": None, "random": None, "injection": None, "gain": 0.1}


def _follow(signal: Samples) -> tuple[dict[str, Trace], Filtered, Floats]:
    """Every method on the same samples, after the same calibration. Last come the peaks."""
    found = calibrate(signal.times[:_CALIBRATED], signal.values[:_CALIBRATED])
    times, values = signal.times[_CALIBRATED:], signal.values[_CALIBRATED:] / found.peak
    trackers = {
        "harmonic": HarmonicTracker(found, WaveformSettings(), 30 * DAY),
        "smc, Rao-Blackwellised": SmcTracker(found, SmcSettings(), 30 * DAY),
        "smc, the paper's form": SmcTracker(found, SmcSettings(form="paper"), 30 * DAY),
    }
    traces = {name: tracker.run(times, values, math.inf) for name, tracker in trackers.items()}
    return traces, ekf(found, times, values), found.peak


def _scores(signal: Samples) -> dict[str, Floats]:
    traces, filtered, _ = _follow(signal)
    scores = {name: trace.level for name, trace in traces.items()} | baseline_scores(filtered)
    return {name: score[_SETTLED:] for name, score in scores.items()}


def estimation(run: Run) -> list[Result]:
    random, rows, curves = run.random(), [], []
    figures = ("amplitude, % of the peak", "phase, degrees", "frequency, Hz")
    for label, voltage in (("the paper's", PAPER), ("5% harmonics", _FIELD)):
        squares = defaultdict(list)
        for _ in range(run.size(2, 10)):
            signal = sample(voltage, run.size(0.5, 1.24), random)
            traces, filtered, peak = _follow(signal)
            estimates: dict[str, Trace | Filtered] = {**traces, "EKF": filtered}
            for name, found in estimates.items():
                ratio = found.phasors * peak / signal.phasors[_CALIBRATED:]
                off = (found.frequency - signal.frequency[_CALIBRATED:])[:, None]
                errors = (100 * (np.abs(ratio) - 1), np.angle(ratio, deg=True), off)
                for figure, error in zip(figures, errors, strict=True):
                    squares[figure, name].append((error**2).mean(axis=1))
        for (figure, name), trials in squares.items():
            row = {"error of": f"{figure} ({label})", "method": name}
            rows.append(row | mean("rms", np.sqrt(np.mean(trials, axis=1))))
            power = np.mean(trials, axis=0)
            for at in range(0, len(power), _CYCLE):
                rms = math.sqrt(power[at : at + _CYCLE].mean())
                curves.append(row | {"seconds": at / PAPER.rate, "rms": rms})
    title = "The error of the estimates while the frequency climbs by 0.5 Hz a second"
    plot = Plot("seconds", "rms", "method", "error of", log_y=True)
    return [
        Result("waveform-estimates", title, pd.DataFrame(rows)),
        Result("waveform-tracking", title, pd.DataFrame(curves), plot, printed=False),
    ]


def _threshold(clean: list[Floats], period: int) -> tuple[float, float]:
    """The one at which clean runs alarm once a `period`, and the period that it really gives.

    Crossings in neighbouring cycles are one alarm, as they would be to an operator.
    """
    whole = np.concatenate(clean)
    tops = whole[: len(whole) // _CYCLE * _CYCLE].reshape(-1, _CYCLE).max(axis=1)
    threshold, alarms = float(tops.max()), 0
    for lower in np.unique(tops)[::-1]:
        count = int((np.diff(np.r_[0, tops > lower]) == 1).sum())
        if count > len(whole) / period:
            break
        threshold, alarms = float(lower), count
    return threshold, len(whole) / alarms if alarms else math.inf


def delays(run: Run) -> Result:
    random, rows, start = run.random(), [], _CALIBRATED + _SETTLED
    # `harmonic` has a floor below which it sees nothing, so all meet on the paper's noisy signal.
    clean = [_scores(sample(PAPER, 1.9, random)) for _ in range(run.size(2, 80))]
    for kind, size in _ATTACKS.items():
        attack = Attack.model_validate(
            {"kind": kind, "start": "0s", "duration": "1s", "size": size}
        )
        trials = []
        for _ in range(run.size(3, 100)):
            signal = sample(PAPER, (start + _ATTACKED) / PAPER.rate, random)
            tamper(signal, slice(start, None), attack, random)
            trials.append(_scores(signal))
        for name in clean[0]:
            for period in run.size((1000, 3000), (1000, 3000, 10_000, 30_000)):
                threshold, measured = _threshold([scores[name] for scores in clean], period)
                taken = [np.r_[scores[name] > threshold, True].argmax() + 1.0 for scores in trials]
                row = {"attack": kind, "method": name, "false_alarm_period": measured}
                rows.append(row | mean("samples", taken) | {"missed": taken.count(_ATTACKED + 1)})
    title = "Samples to the alarm on the paper's signal, at equal false-alarm periods in samples"
    plot = Plot("false_alarm_period", "samples", "method", "attack", log_x=True, log_y=True)
    return Result("waveform-delay", title, pd.DataFrame(rows), plot)
