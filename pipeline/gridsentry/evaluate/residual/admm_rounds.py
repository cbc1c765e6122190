"""How near ADMM comes to the central estimate, round by round."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from gridsentry.arrays import Floats
from gridsentry.evaluate.residual import grids
from gridsentry.evaluate.results import Plot, Result, Run, mean
from gridsentry.formats.recordings.recording import Recording
from gridsentry.grid.estimation.admm import Tuning
from gridsentry.grid.estimation.equations import ANGLE
from gridsentry.grid.estimation.estimator import Estimator
from gridsentry.site.folder import Site
from gridsentry.site.plan import Plan
from gridsentry.stages.area.consensus import admm_area


def agreed_values(
    site: Site, readings: Floats, rounds: int, tuning: Tuning | None = None
) -> Iterator[Floats]:
    """The fitted (scans, meters) after each round, for readings per unit."""
    plan = Plan(site.with_settings(projection="admm"))
    lanes = {lane.name: lane for lane in plan.scoring_lanes}
    areas = {name: admm_area(plan, lane, tuning) for name, lane in lanes.items()}
    per_unit = [meter.per_unit for meter in site.meters]
    own = {
        n: plan.models.area(lane).readings((readings / per_unit)[:, lane.meters[lane.inputs]])
        for n, lane in lanes.items()
    }
    iterates = {name: area.begin(own[name]) for name, area in areas.items()}
    for _ in range(rounds):
        offers = {
            name: area.step(iterates[name], own[name], area.model) for name, area in areas.items()
        }
        fitted = np.full(readings.shape, np.nan)
        for name, area in areas.items():
            meters = lanes[name].meters[lanes[name].modelled]
            fitted[:, meters] = area.model.values(area.finished(iterates[name]))[:, : len(meters)]
            for neighbour in area.links:
                area.hear(iterates[name], neighbour, offers[neighbour][name])
        yield fitted


def errors_by_round(
    site: Site, scans: Recording, rounds: int, tuning: Tuning | None = None
) -> Floats:
    """(rounds, scans): the root mean square gap to the central residuals, in sigmas."""
    plan, count = Plan(site), len(site.meters)
    whole = plan.models.area(plan.models.central_lanes[0])
    readings = whole.readings(scans.values)
    central = Estimator(whole.model, tolerance=0.01).estimate(readings).fitted[:, :count]
    gaps = np.array(list(agreed_values(site, readings[:, :count], rounds, tuning))) - central
    gaps = np.where(
        whole.model.equations.function[:count] == ANGLE, np.angle(np.exp(1j * gaps)), gaps
    )
    errors: Floats = np.sqrt(((gaps / whole.model.sigma[:count]) ** 2).mean(axis=2))
    return errors


def admm(run: Run) -> list[Result]:
    """ADMM's error against its rounds, with the paper's penalty and with ours."""
    paper, length, rounds = grids.paper14("admm"), run.size("2min", "50min"), run.size(20, 100)
    noise = run.random().standard_normal((run.size(4, 100), len(paper.meters)))
    cases = {
        "paper14": (
            paper,
            Recording(np.arange(len(noise)), Plan(paper).models.steady_readings() + noise),
        )
    }
    pmus = {"buses": [5, 30, 49, 80, 105], "interval": "30s"}
    for name, settings in {"case118": {}, "case118 with PMUs": {"pmu": pmus}}.items():
        made = grids.simulation("case118", run.seed, history=length, **settings)
        cases[name] = (made.site, made.history)
    penalties = {"from the data": Tuning()}
    penalties |= {f"c = {c:g}": Tuning(blend=0.5, fixed_c=c) for c in run.size([0.4], [0.4, 100])}
    rows = [
        {"grid": grid, "penalty": penalty, "rounds": done, **mean("error", errors[done - 1])}
        for grid, (site, scans) in cases.items()
        for penalty, tuning in penalties.items()
        for errors in [errors_by_round(site, scans, rounds, tuning)]
        for done in (2, 5, 10, 20, 50, 100)
        if done <= rounds
    ]
    plot = Plot("rounds", "error", "penalty", "grid", log_x=True, log_y=True)
    return [
        Result(
            "admm", "ADMM's gap to the central residuals, in sigmas rms", pd.DataFrame(rows), plot
        )
    ]
