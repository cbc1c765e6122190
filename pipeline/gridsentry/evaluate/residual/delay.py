"""Delay against false-alarm period."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from gridsentry.arrays import Floats
from gridsentry.detect.residual.statistics.glr import Glr, GlrSettings
from gridsentry.detect.residual.statistics.rao import Rao, RaoSettings
from gridsentry.detect.residual.statistics.signed import Signed, SignedSettings
from gridsentry.detect.residual.statistics.statistic import Statistic
from gridsentry.evaluate.residual import grids
from gridsentry.evaluate.residual.baselines import BASELINES
from gridsentry.evaluate.residual.bench import LONGEST_TRIAL, Bench, Contender
from gridsentry.evaluate.results import Plot, Result, Run, mean, period, share

# The slack and the clipping are for real data, and the papers have neither.
OURS = {
    "signed": Contender(Signed, SignedSettings(slack=0)),
    "glr": Contender(Glr, GlrSettings(clip=0)),
    "rao": Contender(Rao, RaoSettings(clip=0)),
}
SIZES = (1, 2, 5)


def untriggered(statistics: Mapping[str, type[Statistic]]) -> dict[str, Contender]:
    return {name: Contender(kind, kind.Settings(), False) for name, kind in statistics.items()}


def delay_columns(delays: Floats) -> dict[str, float]:
    """A miss counts as the length of the trial, so the mean of a slow detector is too kind."""
    return {**mean("delay", np.minimum(delays, LONGEST_TRIAL)), **share("missed", np.isinf(delays))}


def delay_table(
    bench: Bench, contenders: Mapping[str, Contender], periods: Sequence[float], run: Run
) -> pd.DataFrame:
    scans, trials, rows = int(run.size(30, 50) * max(periods)), run.size(10, 100), []
    cleans = bench.clean(list(contenders.values()), scans, run.random())
    for (name, contender), clean in zip(contenders.items(), cleans, strict=True):
        thresholds, alarms = zip(*(contender.threshold_for(clean, p) for p in periods), strict=True)
        for size in SIZES:
            delays = bench.delays(contender, thresholds, bench.on_one_meter(size), trials, run.seed)
            rows += [
                {
                    "attack": f"+{size} sigma",
                    "detector": name,
                    **period("period", count, clean.shape[1]),
                }
                | delay_columns(column)
                for count, column in zip(alarms, delays.T, strict=True)
            ]
    return pd.DataFrame(rows)


def delay(run: Run) -> list[Result]:
    """Delay against false-alarm period, for every detector and baseline, and the oracle."""
    periods, results = run.size([100.0, 300.0], [100.0, 1e3, 1e4]), []
    sites = {"paper14": grids.paper14(), **run.size({}, {"case118": grids.case118("central")})}
    for name, site in sites.items():
        bench, limits = Bench(site), []
        exact = {key: Contender(c.statistic, c.settings, False) for key, c in OURS.items()}
        table = delay_table(bench, exact | untriggered(BASELINES), periods, run)
        for size in SIZES:
            delays = bench.oracle_delays(
                periods, bench.on_one_meter(size), run.size(10, 100), run.seed
            )
            limits += [
                {
                    "attack": f"+{size} sigma",
                    "detector": "oracle",
                    "period": p,
                    **delay_columns(column),
                }
                for p, column in zip(periods, delays.T, strict=True)
            ]
        table = pd.concat([table, pd.DataFrame(limits)]).sort_values("attack", kind="stable")
        plot = Plot("period", "delay", "detector", "attack", log_x=True, log_y=True)
        title = f"One meter falsified on {name}, central projection: delay and period in scans"
        results.append(Result(f"delay-{name}", title, table, plot))
    return results


def compare(statistics: Mapping[str, type[Statistic]], period: float, run: Run) -> pd.DataFrame:
    """Other statistics beside ours, on case118 in four areas."""
    theirs = {name: Contender(kind, kind.Settings()) for name, kind in statistics.items()}
    return delay_table(Bench(grids.case118()), OURS | theirs, [period], run)


def messages(run: Run) -> list[Result]:
    """Level reports against delay, as the trigger's step varies."""
    bench, asked, rows = Bench(grids.case118()), run.size(200, 1e4), []
    (clean,) = bench.clean([OURS["signed"]], int(run.size(30, 100) * asked), run.random())
    for one_step in (False, True):
        for step in run.size((1, 3), (0.5, 1, 2, 3, 4.5, 6, 9, 18)):
            contender = Contender(Signed, SignedSettings(slack=0, step=step, one_step=one_step))
            threshold, alarms = contender.threshold_for(clean, asked)
            stepped = np.diff(contender.levels(clean, threshold), axis=1) != 0
            delays = bench.delays(
                contender, [threshold], bench.on_one_meter(5), run.size(10, 400), run.seed
            )
            rows.append(
                {"trigger": "one step" if one_step else "all steps", "step": float(step)}
                | period("period", alarms, clean.shape[1])
                | mean("reports", [part.mean() for part in np.array_split(stepped, 20, axis=1)])
                | mean("delay", delays[:, 0])
            )
    title = "signed on case118 in four areas: clean reports an area a scan, and delay at +5 sigma"
    plot = Plot("reports", "delay", "trigger", log_x=True)
    return [Result("messages", title, pd.DataFrame(rows), plot)]
