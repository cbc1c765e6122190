"""The figures of Li, Yilmaz and Wang (2015), on the 14-bus set-up."""

import numpy as np
import pandas as pd

from gridsentry.arrays import Floats
from gridsentry.detect.residual.statistics.glr import Glr, GlrSettings
from gridsentry.evaluate.residual import grids
from gridsentry.evaluate.residual.admm_rounds import agreed_values
from gridsentry.evaluate.residual.baselines import FirstOrder
from gridsentry.evaluate.residual.bench import Attack, Bench, Contender
from gridsentry.evaluate.residual.delay import delay_columns
from gridsentry.evaluate.results import Plot, Result, Run, period, share
from gridsentry.grid.estimation.admm import Tuning

_AS_PRINTED = GlrSettings(clip=0, centred=False, one_step=True)
_GLR = Contender(Glr, _AS_PRINTED, triggered=False)
_FIRST_ORDER = Contender(FirstOrder, FirstOrder.Settings(), triggered=False)
_GAMMA, _ROUNDS = 2.0, 10
# The length of the residual that the traced attack leaves.
_TRACED_SIGMAS = 4.0


def li_yilmaz_wang(run: Run) -> list[Result]:
    """Li, Yilmaz and Wang's figures 3 to 7, on their 14-bus set-up."""
    central, distributed = Bench(grids.paper14()), Bench(grids.paper14("admm"), _by_admm())
    return [
        _traces(central, distributed, run),
        *_success(central, run),
        _delays(central, distributed, run),
    ]


def _by_admm() -> Floats:
    """The projection that ten of the paper's rounds make, which is linear on the DC model."""
    site = grids.paper14("admm")
    units = np.vstack([np.zeros(len(site.meters)), np.eye(len(site.meters))]) * 0.01
    *_, fitted = agreed_values(site, units, _ROUNDS, Tuning(blend=0.5, fixed_c=0.4))
    projection: Floats = ((units - fitted)[1:] - (units - fitted)[0]) / 0.01
    return projection


def _misinformed(bench: Bench) -> Attack:
    """Equation 31: a stealthy attack built on susceptances that are wrong with variance 0.1."""
    model = bench.plan.models.area(bench.plan.scoring_lanes[0]).model

    def attack(random: np.random.Generator) -> Floats:
        factors = np.ones((3, model.network.branch_count))
        factors[1] = 1 / (1 + 0.1**0.5 * random.standard_normal(factors.shape[1]))
        shift = np.vstack(
            [np.zeros(len(model.nodes)), random.uniform(-0.04, 0.04, len(model.nodes))]
        )
        values = model.on(model.network.with_lines_scaled(factors)).values(shift)
        offsets: Floats = (values[1] - values[0]) / model.sigma
        return offsets

    return attack


def _traces(central: Bench, distributed: Bench, run: Run) -> Result:
    random, scans = run.random(), np.arange(1, 301)
    errors = random.standard_normal((len(scans), central.meters))
    offsets = _misinformed(central)(random)
    errors[250:] += offsets * _TRACED_SIGMAS / np.linalg.norm(offsets @ central.projection)
    areas = distributed.statistics(_GLR, errors)
    traces = {
        "glr, central": central.statistics(_GLR, errors)[0],
        "glr, ADMM": areas.sum(axis=0),
        "glr, ADMM and levels": np.sum(
            [_AS_PRINTED.trigger().update(area) for area in areas], axis=0
        ),
        "first-order": central.statistics(_FIRST_ORDER, errors)[0],
    }
    table = pd.DataFrame({"scan": scans, **traces}).melt("scan", None, "detector", "statistic")
    title = "Figures 3 and 6: the statistics when an attack begins at scan 251"
    return Result(
        "lyw-statistics", title, table, Plot("scan", "statistic", "detector"), printed=False
    )


def _success(bench: Bench, run: Run) -> list[Result]:
    contenders, trials = {"glr": _GLR, "first-order": _FIRST_ORDER}, run.size(100, 5000)
    cleans = bench.clean(list(contenders.values()), run.size(30_000, 1_000_000), run.random())
    overall, by_count = [], []
    for low, windows in ((0, (10, 20)), (-2, (20, 100))):

        def attack(random: np.random.Generator, low: int = low) -> Floats:
            return random.uniform(low, 2, bench.meters)

        drawn = np.array([attack(each) for each in run.random().spawn(trials)])
        counts = (np.abs(drawn @ bench.projection) >= _GAMMA).sum(axis=1)
        for (name, contender), clean in zip(contenders.items(), cleans, strict=True):
            threshold, alarms = contender.threshold_for(clean, 1000)
            delays = bench.delays(contender, [threshold], attack, trials, run.seed, windows[1])[
                :, 0
            ]
            for window in windows:
                row = {"attacks": f"U({low / 100:g}, 0.02), {window} scans", "detector": name}
                calibrated = {"threshold": threshold, **period("period", alarms, clean.shape[1])}
                overall.append(row | calibrated | share("found", delays <= window))
                by_count += [
                    row
                    | {"attacked_meters": count}
                    | share("found", delays[counts == count] <= window)
                    for count in np.unique(counts).tolist()
                ]
    title = "Figures 4 and 5: the share of attacks found in time, at a period of 1,000 scans"
    plot = Plot("attacked_meters", "found", "detector", "attacks")
    return [
        Result("lyw-success", title, pd.DataFrame(overall)),
        Result("lyw-success-by-meters", title, pd.DataFrame(by_count), plot, printed=False),
    ]


def _delays(central: Bench, distributed: Bench, run: Run) -> Result:
    periods, rows = run.size([100, 300], [100, 1000, 10_000]), []
    for name, bench, contender in (
        ("central", central, _GLR),
        ("ADMM", distributed, _GLR),
        ("ADMM and levels", distributed, Contender(Glr, _AS_PRINTED)),
    ):
        (clean,) = bench.clean([contender], run.size(30, 100) * periods[-1], run.random())
        thresholds, alarms = zip(*(contender.threshold_for(clean, p) for p in periods), strict=True)
        delays = bench.delays(
            contender, thresholds, _misinformed(central), run.size(20, 1000), run.seed
        )
        rows += [
            {"detector": name} | period("period", count, clean.shape[1]) | delay_columns(column)
            for count, column in zip(alarms, delays.T, strict=True)
        ]
    title = "Figure 7: glr against a stealthy attack on wrong line data; times in scans"
    return Result(
        "lyw-delay", title, pd.DataFrame(rows), Plot("period", "delay", "detector", log_x=True)
    )
