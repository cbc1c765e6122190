"""Every detector on the same runs, at an equal measured false-alarm period."""

from typing import Any

import numpy as np
import pandas as pd

from gridsentry.arrays import Floats, Ints
from gridsentry.evaluate.agc import baselines, trials
from gridsentry.evaluate.agc.autoencoder import lstm_autoencoder
from gridsentry.evaluate.agc.baselines import Scorer
from gridsentry.evaluate.results import Plot, Result, Run
from gridsentry.simulate.agc.run import AgcSimulation

# Scans over a threshold are one alarm while they are no further apart than this.
_SAME_ALARM = 300


def alarm_scans(scores: Floats, threshold: float) -> Ints:
    over = np.flatnonzero(scores > threshold)
    return over[np.diff(over, prepend=-_SAME_ALARM - 1) > _SAME_ALARM]


def threshold_for(scores: Floats, alarms: int) -> float:
    """Lower the threshold from the top, and stop before these scores give more alarms than that."""
    levels = np.unique(scores)[::-1]
    ranks = np.unique(np.geomspace(1, len(levels), 400).astype(np.int64)) - 1
    for higher, lower in zip(levels[ranks], levels[ranks[1:]], strict=False):
        if len(alarm_scans(scores, lower)) > alarms:
            return float(higher)
    return float(np.median(scores))


def _contenders(clean: AgcSimulation, run: Run) -> dict[str, Scorer]:
    return {
        "balance": trials.balance_scores,
        "ou-mle": trials.ou_mle_scores,
        "ACE rule": baselines.ace_rule(clean),
        "observer": baselines.unknown_input_observer(clean),
        "Kalman + CUSUM": baselines.kalman_cusum(clean),
        "LSTM autoencoder": lstm_autoencoder(clean, run.size(3, 1000), run.random()),
    }


def comparison(run: Run) -> list[Result]:
    random, hours = run.random(), run.size(0.25, 4.0)
    delays: list[dict[str, Any]] = []
    alarms: list[dict[str, Any]] = []
    settings = [("two-area", "low"), ("three-area", "low"), ("two-area", "none")]
    for system, noise in settings[: run.size(1, 3)]:
        seconds, setting = hours * 3600, f"{system}, noise: {noise}"
        clean = trials.played(system, noise, seconds, random)
        events = trials.nuisances(system, seconds, random)
        restless = trials.played(system, noise, seconds, random, event=events)
        attacks = {
            name: [trials.attacked(name, noise, random) for _ in range(run.size(1, 10))]
            for name, (on, _) in trials.ATTACKS.items()
            if on == system
        }
        for detector, scorer in _contenders(clean, run).items():
            scores = scorer(clean)
            threshold = threshold_for(scores, int(hours))
            row = {"setting": setting, "detector": detector}
            alarms.append(
                row
                | {
                    "threshold": threshold,
                    "clean_alarms": len(alarm_scans(scores, threshold)),
                    "nuisance_alarms": len(alarm_scans(scorer(restless), threshold)),
                }
            )
            for name, runs in attacks.items():
                found = [trials.delay(r, r.attacked.times[scorer(r) > threshold]) for r in runs]
                delays.append(row | {"attack": name, **trials.summary(found)})
    title = f"at thresholds that give one alarm an hour in {hours:g} clean hours"
    return [
        Result(
            "agc-baselines",
            f"Median delay in seconds, {title}",
            pd.DataFrame(delays),
            Plot("attack", "delay", "detector", "setting", log_y=True),
        ),
        Result(
            "agc-baseline-alarms",
            f"Alarms in {hours:g} hours of load steps and doubled volatility, {title}",
            pd.DataFrame(alarms),
        ),
    ]
