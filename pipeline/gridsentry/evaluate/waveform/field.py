"""The detectors as a site runs them, on voltages with harmonics, unbalance and drift."""

import math
import time
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from gridsentry.detect.base import DISTURBANCE
from gridsentry.detect.registry import STANDALONE
from gridsentry.detect.standalone import Setup
from gridsentry.engine.local import close_the_loop
from gridsentry.evaluate.results import Plot, Result, Run, mean, share
from gridsentry.evaluate.scoring import score
from gridsentry.formats.cases.case import read_case
from gridsentry.grid.meters import off_grid_meter
from gridsentry.simulate.waveform.attacks import Attack, tamper
from gridsentry.simulate.waveform.run import WaveformScenario, simulate
from gridsentry.simulate.waveform.signal import Samples, Voltage, sample
from gridsentry.site.plan import Plan
from gridsentry.stages.alarm import Alarm
from gridsentry.stages.records import Telemetry
from gridsentry.times import DAY, SECOND

_RATES = (960, 4000, 15_360)
_CONDITIONS: dict[str, dict[str, Any]] = {
    "noise 0.02%": {"noise": 0.0002},
    "noise 0.5%": {"noise": 0.005},
    "noise 3%": {"noise": 0.03},
    "heavy-tailed noise 1%": {"noise": 0.01, "heavy_tails": True},
    "coloured noise 1%": {"noise": 0.01, "correlation": 0.8},
    "drift 1 Hz/s": {"drift": 1.0, "swing": 2.0},
    "a spike each second": {},
}
_PAPERS_ATTACKS = ("denial", "random", "injection")
_BLOCK_SECONDS = 0.02


def raised_at(signal: Samples, detector: str = "harmonic", **settings: Any) -> list[int]:
    """The times of the alarms, with the default false-alarm period."""
    kind = STANDALONE[detector]
    meters = [off_grid_meter(phase, "wave", "1", device="Bus", phase=phase) for phase in "ABC"]
    setup = Setup(read_case(None).network, meters, 0.0, 30 * DAY, kind.Settings(**settings))
    times, level = [], 0.0
    for report in kind(setup, None).update(signal.times, signal.values).reports:
        if report.kind != DISTURBANCE:
            raise ValueError(report.summary)
        if report.level > level:
            times.append(report.time)
        level = report.level
    return times


def false_alarms(run: Run) -> Result:
    random, rows, runs, seconds = run.random(), [], run.size(1, 4), run.size(2, 30)
    for (name, changes), rate in product(_CONDITIONS.items(), run.size(_RATES[:1], _RATES)):
        alarms = 0
        for _ in range(runs):
            signal = sample(Voltage(rate=rate, **changes), seconds, random)
            if not changes:
                signal.values[rate::rate, 0] += 1.0
            alarms += len(raised_at(signal))
        rows.append({"signal": name, "rate": rate, "seconds": runs * seconds, "alarms": alarms})
    return Result("waveform-false-alarms", "False alarms of harmonic", pd.DataFrame(rows))


def detection(run: Run) -> Result:
    random, rows = run.random(), []
    kinds = (*_PAPERS_ATTACKS, "frozen", "gain", "tone")
    for kind, rate in product(kinds, run.size(_RATES[:2], _RATES)):
        phases = ["A"] if kind in ("gain", "tone") else ["A", "B", "C"]
        attack = Attack.model_validate(
            {"kind": kind, "start": "0s", "duration": "1s", "phases": phases}
        )
        taken, start = [], round(0.5 * rate)
        for _ in range(run.size(2, 100)):
            signal = sample(Voltage(rate=rate), 0.75, random)
            tamper(signal, slice(start, None), attack, random)
            times = [t for t in raised_at(signal) if t >= signal.times[start]]
            taken.append(signal.times.searchsorted(times[0]) - start + 1.0 if times else math.inf)
        slowest = float(np.quantile(taken, 0.95, method="higher"))
        row = {"attack": kind, "rate": rate, **share("found", np.isfinite(taken))}
        rows.append(row | {"samples_for_95%": slowest, "ms_for_95%": 1000 * slowest / rate})
    title = "harmonic against the paper's attacks, frozen values, and 2% on one phase"
    plot = Plot("rate", "ms_for_95%", "attack", log_x=True, log_y=True)
    return Result("waveform-detection", title, pd.DataFrame(rows), plot)


def adaptive_sampling(run: Run) -> Result:
    rate, rows, start = _RATES[-1], [], run.size(0.5, 29.9)
    for detector, adaptive, kind in product(("harmonic", "smc"), (False, True), _PAPERS_ATTACKS):
        sent, taken, before = [], [], start if adaptive else 0.5
        for trial in range(run.size(1, 4)):
            scenario = {
                "seed": run.seed + trial,
                "history": "1ms",
                "duration": f"{before + 0.1:g}s",
                "voltage": {"rate": rate},
                "site": {"detectors": [detector], detector: {"adaptive": adaptive}},
                "attack": [{"kind": kind, "start": f"{before + trial / 997:f}s", "duration": "1s"}],
            }
            simulation = simulate(WaveformScenario.model_validate(scenario))
            count, alarms, recording = 0, [], simulation.attacked
            loop = close_the_loop(Plan(simulation.site), recording, round(_BLOCK_SECONDS * rate))
            for batch, written in loop:
                count += sum(len(a.record.times) for a in batch if isinstance(a.record, Telemetry))
                alarms += [record for record in written if isinstance(record, Alarm)]
            sent.append(count / len(recording.times))
            found = score(simulation.truth, alarms, 0)[0][0]
            taken += (
                [(found.alarm.time - found.truth.start) * rate / SECOND + 1] if found.alarm else []
            )
        row = {"detector": detector, "adaptive": adaptive, "attack": kind, "sent": np.mean(sent)}
        rows.append(row | {"found": len(taken) / len(sent)} | mean("samples", taken))
    title = "Adaptive sampling at 15,360 Hz: the share sent, and the delay in full-rate samples"
    return Result("waveform-sampling", title, pd.DataFrame(rows))


def speed(run: Run) -> Result:
    rows, rate = [], _RATES[-1]
    contenders = [
        ("harmonic", {}, 30),
        *(("smc", {"form": f}, 4) for f in ("rao-blackwell", "paper")),
    ]
    for detector, settings, seconds in contenders:
        raised_at(sample(Voltage(), 0.3, run.random()), detector, **settings)
        signal = sample(Voltage(rate=rate), run.size(0.4, seconds), run.random())
        began = time.process_time()
        raised_at(signal, detector, **settings)
        pace = len(signal.times) / (time.process_time() - began)
        rows.append(
            {"detector": ", ".join([detector, *settings.values()]), "samples_a_second": pace}
        )
    return Result("waveform-speed", "Three-phase samples a second on one core", pd.DataFrame(rows))
