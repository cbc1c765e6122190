"""The false-alarm period that was asked for, against the one measured."""

from typing import Any

import numpy as np
import pandas as pd

from gridsentry.detect.registry import STATISTICS
from gridsentry.detect.residual.statistics.statistic import Scope
from gridsentry.detect.trigger import raisings
from gridsentry.evaluate.residual import grids
from gridsentry.evaluate.residual.bench import Contender
from gridsentry.evaluate.results import Plot, Result, Run, period
from gridsentry.formats.recordings.recording import Recording
from gridsentry.simulate.grid.run import GridSimulation
from gridsentry.site.fitting.history import fit_history
from gridsentry.site.plan import Plan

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
    lengths = {
        ("case14", "Gaussian"): 3e6,
        ("case14", "rough"): 1.5e6,
        ("case118", "Gaussian"): 6e5,
    }
    for (case, noise), scans in run.size({("case14", n): 5e3 for n in _NOISES}, lengths).items():
        days = {"history": run.size("10h", "2d"), "duration": run.size("1d", "4d")}
        made = grids.simulation(case, run.seed, errors=_NOISES[noise], **days)
        plan = Plan(fit_history(made.site, made.history))
        for name, clean in _statistics(plan, made, scans).items():
            contender = Contender(STATISTICS[name], plan.site.detector_settings(name))
            for asked in periods:
                threshold = plan.curves.of(name).threshold(asked)
                alarms = len(raisings(contender.total(clean, threshold), threshold))
                row = {
                    "data": f"{case}, {noise}",
                    "detector": name,
                    "asked": asked,
                    "alarms": alarms,
                }
                rows.append(row | period("measured", alarms, clean.shape[1]))
    plot = Plot("asked", "measured", "detector", "data", log_x=True, log_y=True)
    title = "False-alarm period in scans, after a fit, on days that the fit did not see"
    return [Result("false-alarms", title, pd.DataFrame(rows), plot)]


def _statistics(plan: Plan, made: GridSimulation, scans: float) -> dict[str, np.ndarray]:
    """(areas, scans) for each statistic, on the same true days again and again with new noise."""
    site, truth = plan.site, made.grid.values(made.site, slice(len(made.history.times), None))
    reads, parts = np.ones((len(truth), len(site.devices)), bool), list[list[list[np.ndarray]]]()
    areas = [(lane, plan.models.area(lane)) for lane in plan.scoring_lanes]
    running = [
        [
            kind(site.detector_settings(name), Scope(len(area.meters), len(site.meters)))
            for name, kind in STATISTICS.items()
        ]
        for _, area in areas
    ]
    while len(parts) * len(truth) < scans:
        days = Recording(made.attacked.times, made.instruments.measure(truth, reads))
        parts.append([])
        for (lane, area), statistics in zip(areas, running, strict=True):
            found = plan.models.residuals(lane, days)
            parts[-1].append(
                [s.update(found.white, found.estimates.reach, area.scored) for s in statistics]
            )
    return dict(zip(STATISTICS, np.concatenate(parts, axis=2).swapaxes(0, 1), strict=True))
