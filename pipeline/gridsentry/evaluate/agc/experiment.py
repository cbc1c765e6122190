"""The `agc` experiment."""

from itertools import product

import numpy as np
import pandas as pd

from gridsentry.evaluate.agc import trials
from gridsentry.evaluate.agc.comparison import comparison
from gridsentry.evaluate.agc.robustness import inertia, load_changes
from gridsentry.evaluate.results import Plot, Result, Run, period

_DAY = 86_400
_SCANS_A_FIT = 72_000


def delays(run: Run) -> Result:
    random, rows, runs = run.random(), [], run.size(2, 30)
    cases = [(name, "low", 0.2) for name in trials.ATTACKS]
    if not run.quick:
        cases = [*product(trials.ATTACKS, trials.NOISE, [0.2])]
        cases += product(trials.ATTACKS, ["low"], [2.0, 4.0])
    for name, noise, interval in cases:
        # Nothing but a second source can show the same offset on every frequency.
        sources = ["1"] if name == "coordinated ramp" else []
        played = (
            trials.attacked(name, noise, random, interval=interval, second_source=sources)
            for _ in range(runs)
        )
        found = [trials.delay(each, trials.balance_alarms(each)) for each in played]
        setting = f"{interval:g} s scans, noise: {noise}"
        rows.append({"attack": name, "setting": setting, **trials.summary(found)})
    title = f"balance: the median delay in seconds over {runs} runs"
    return Result(
        "agc-delay", title, pd.DataFrame(rows), Plot("attack", "delay", "setting", log_y=True)
    )


def false_alarms(run: Run) -> Result:
    """Each row's days are shared by both systems and all levels of noise, with many fits."""
    random, rows = run.random(), []
    for interval in (0.2, 2.0, 4.0):
        seconds = run.size(1800, min(_SCANS_A_FIT * interval, _DAY / 2))
        settings = list(product(trials.AREAS, run.size(["low"], list(trials.NOISE))))
        settings *= run.size(1, int(np.ceil(10 * _DAY / seconds / len(settings))))
        alarms = 0
        for system, noise in settings:
            events = trials.nuisances(system, seconds, random)
            honest = trials.played(
                system, noise, seconds, random, interval, event=events, second_source=["1"]
            )
            alarms += len(trials.balance_alarms(honest))
        days = len(settings) * seconds / _DAY
        row = {"scan_seconds": interval, "days": days, "false_alarms": alarms}
        rows.append(row | period("period_days", alarms, days))
    title = "balance: false alarms under load steps of 0.2 pu and doubled volatility"
    return Result("agc-false-alarms", title, pd.DataFrame(rows))


def agc(run: Run) -> list[Result]:
    """False data in frequency control: delays, false alarms, baselines and robustness."""
    # First, so that a missing extra is told at once.
    compared = comparison(run)
    return [delays(run), false_alarms(run), *compared, load_changes(run), inertia(run)]
