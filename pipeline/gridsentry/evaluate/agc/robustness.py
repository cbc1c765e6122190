"""The paper's sweeps: attacks during load changes, and falling inertia."""

from itertools import product

import numpy as np
import pandas as pd

from gridsentry.detect.agc.drift import drift_per_scan
from gridsentry.evaluate.agc import trials
from gridsentry.evaluate.results import Plot, Result, Run, mean
from gridsentry.simulate.agc.plant import Plant
from gridsentry.simulate.agc.run import AgcSimulation
from gridsentry.simulate.agc.scenario import BENCHMARKS
from gridsentry.times import SECOND

_SYSTEM, _ATTACK = "three-area", "slow f1 ramp"
_WINDOW = 300


def load_changes(run: Run) -> Result:
    """Every area's load steps as the attack starts. Each mix is also played with no attack."""
    random, rows = run.random(), []
    for mix in product(run.size((0, 200), (-200, -100, 0, 100, 200)), repeat=3):
        events = [
            {"kind": "load-step", "start": f"{trials.LEAD}s", "area": area, "size": size}
            for area, size in zip(trials.AREAS[_SYSTEM], mix, strict=True)
        ]
        attacked = trials.attacked(_ATTACK, "low", random, event=events)
        honest = trials.played(_SYSTEM, "low", 300, random, event=events)
        rows.append(
            {
                "largest_step_mw": max(map(abs, mix)),
                "delay": trials.delay(attacked, trials.balance_alarms(attacked)),
                "false_alarms": len(trials.balance_alarms(honest)),
            }
        )
    table = [
        {
            "largest_step_mw": size,
            "mixes": len(part),
            **trials.summary(part.delay.tolist()),
            "longest_delay": part.delay.max(),
            "false_alarms": part.false_alarms.sum(),
        }
        for size, part in pd.DataFrame(rows).groupby("largest_step_mw")
    ]
    title = "balance against the slow f1 ramp during load steps in three areas, with low noise"
    return Result("agc-load-changes", title, pd.DataFrame(table), Plot("largest_step_mw", "delay"))


def estimation_error(simulation: AgcSimulation) -> float:
    """The median relative error of the entries that `ou-mle` watches, in one window."""
    plant, scans = simulation.plant, simulation.deviations(simulation.history)[-_WINDOW - 1 :]
    covariance = np.cov(np.hstack([scans[:-1], scans[1:]]).T)
    estimate = drift_per_scan(covariance[None])[0] / (simulation.pace / SECOND)
    true = plant.drift[: plant.signals, : plant.signals]
    watched = (true != 0) & (np.arange(plant.signals) >= len(plant.load))[:, None]
    return float(np.median(np.abs(estimate[watched] / true[watched] - 1)))


def inertia(run: Run) -> Result:
    """Without noise, as in the paper, and down to the edge of stability."""
    random, rows = run.random(), []
    for scale in run.size((1.0, 0.4), (1.0, 0.7, 0.4, 0.25, 0.2, 0.17, 0.16)):
        runs = [
            trials.attacked(_ATTACK, "none", random, inertia_scale=scale)
            for _ in range(run.size(2, 10))
        ]
        events = trials.nuisances(_SYSTEM, 3600, random)
        honest = trials.played(_SYSTEM, "none", 3600, random, inertia_scale=scale, event=events)
        rows.append(
            {
                "inertia_scale": scale,
                "growth_rate": Plant(*BENCHMARKS[_SYSTEM], scale).growth,
                **mean("estimation_error", [estimation_error(each) for each in runs]),
                **trials.summary([trials.delay(r, trials.balance_alarms(r)) for r in runs]),
                "false_alarms": len(trials.balance_alarms(honest)),
            }
        )
    title = "Falling inertia: ou-mle's estimation error, and balance's delay and false alarms"
    return Result(
        "agc-inertia", title, pd.DataFrame(rows), Plot("inertia_scale", "estimation_error")
    )
