"""The false-alarm period that was asked for, against the one measured."""

from typing import Any

import numpy as np
import pandas as pd

from gridsentry.detect.base import SUM
from gridsentry.detect.registry import STATISTICS
from gridsentry.detect.residual.detector import ResidualDetector, Rule
from gridsentry.detect.residual.suspects import Suspects
from gridsentry.detect.trigger import raisings
from gridsentry.evaluate import grids
from gridsentry.evaluate.results import Plot, Result, Run, period
from gridsentry.simulate.devices import Instruments
from gridsentry.site.fitting import fit_history
from gridsentry.site.plan import Plan
from gridsentry.times import DAY

_NOISES: dict[str, dict[str, Any]] = {
    "Gaussian": {},
    "rough": {
        "heavy_tails": True,
        "correlation": 0.5,
        "sigma": 0.3,
        "spikes": 1e-4,
        "dropout": 1e-3,
    },
}


def false_alarms(run: Run) -> list[Result]:
    """Asked against measured false-alarm period, on Gaussian and on rough data."""
    periods, rows = run.size([100, 300], [1000, 10_000, 100_000]), []
    for case, scans in run.size(
        {"case14": 5000}, {"case14": 3_000_000, "case118": 1_000_000}
    ).items():
        for noise, errors in _NOISES.items():
            made = grids.simulation(
                case,
                run.seed,
                history=run.size("10h", "2d"),
                duration=run.size("1d", "4d"),
                errors=errors,
            )
            plan = Plan(fit_history(made.site, made.history))
            rules = {
                f"{name} {asked}": Rule(
                    kind, plan.site.detector_settings(name), plan.curve(name).threshold(asked)
                )
                for name, kind in STATISTICS.items()
                for asked in periods
            }
            truth = made.grid.values(made.site, slice(len(made.history.times), None))
            counts, measured = _count(plan, rules, made.instruments, truth, scans)
            rows += [
                {
                    "data": f"{case}, {noise}",
                    "detector": label.split()[0],
                    "asked": int(label.split()[1]),
                }
                | {"alarms": count, **period("measured", count, measured)}
                for label, count in counts.items()
            ]
    plot = Plot("asked", "measured", "detector", "data", log_x=True, log_y=True)
    title = "False-alarm period in scans, after a fit, on days that the fit did not see"
    return [Result("false-alarms", title, pd.DataFrame(rows), plot)]


def _count(
    plan: Plan, rules: dict[str, Rule], instruments: Instruments, truth: np.ndarray, scans: int
) -> tuple[dict[str, int], int]:
    """Run the areas' real detectors on the same true days again and again, with new noise."""
    site, length = plan.site, len(truth)
    total = -(-scans // length) * length
    changes = {label: np.zeros(total) for label in rules}
    naming, reads = site.detector_settings("signed"), np.ones((length, len(site.devices)), bool)
    areas = [
        (
            lane,
            ResidualDetector(Suspects(plan.area(lane), naming, len(site.meters), 365 * DAY), rules),
        )
        for lane in plan.scoring_lanes
    ]
    last: dict[tuple[str, str], float] = {}
    for start in range(0, total, length):
        values = instruments.measure(truth, reads)
        for lane, detector in areas:
            found = detector.update(start + np.arange(length), values[:, lane.meters[lane.inputs]])
            for report in (report for report in found.reports if report.cause == SUM):
                changes[report.detector][report.time] += report.level - last.get(
                    (lane.name, report.detector), 0
                )
                last[lane.name, report.detector] = report.level
    return {
        k: len(raisings(changes[k].cumsum(), rule.threshold)) for k, rule in rules.items()
    }, total
