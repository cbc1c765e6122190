"""The DynWatch paper's experiment: one-scan outages on a grid whose topology keeps changing."""

import time
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from gridsentry.arrays import Floats, Mask
from gridsentry.detect.base import Report
from gridsentry.detect.standalone import Setup
from gridsentry.detect.topology.dynwatch import DynWatch, DynWatchLocal
from gridsentry.detect.topology.outage import Outage
from gridsentry.detect.topology.watch import FlowWatch
from gridsentry.evaluate.outages.baselines import BASELINES
from gridsentry.evaluate.results import Plot, Result, Run, mean
from gridsentry.simulate.outages.run import OutageScenario, OutageSimulation, simulate

_SCANS_A_TOPOLOGY = 60
DETECTORS: dict[str, tuple[type[FlowWatch], dict[str, Any]]] = {
    "outage": (Outage, {}),
    "dynwatch": (DynWatch, {}),
    "dynwatch-local": (DynWatchLocal, {}),
    "dynwatch as printed": (DynWatch, {"mute": False}),
}


def papers_scenario(case: str, sensors: int, topologies: int, seed: int) -> OutageScenario:
    """With 20 topologies it has the paper's 1,200 scans and 50 outages."""
    return OutageScenario.model_validate(
        {
            "case": case,
            "sensors": sensors,
            "seed": seed,
            "history": "1min",
            "duration": f"{topologies * _SCANS_A_TOPOLOGY}min",
            "topologies": topologies,
            "outages": topologies * 5 // 2,
        }
    )


def with_first_sensors(simulation: OutageSimulation, count: int) -> tuple[Setup, Floats]:
    site, buses = simulation.site, simulation.sensors[:count]
    kept = site.is_status | np.isin([meter.bus for meter in site.meters], buses)
    meters = [site.meters[at] for at in np.flatnonzero(kept)]
    setup = Setup(site.network, meters, simulation.pace, site.settings.false_alarm_period, None)
    return setup, simulation.attacked.values[:, kept]


def ranking_figures(scores: Floats, outage: Mask) -> dict[str, float]:
    """F is of as many top scores as there are outages, where it equals precision and recall."""
    count, ranks = int(outage.sum()), stats.rankdata(scores)
    auc = (ranks[outage].mean() - (count + 1) / 2) / (len(scores) - count)
    return {"AUC": auc, "F": outage[np.argsort(-scores, kind="stable")[:count]].mean()}


def alarm_figures(reports: list[Report], simulation: OutageSimulation) -> dict[str, float]:
    """An alarm is right when its onset is the very scan of an outage."""
    lost = {truth.start: truth.meters[0] for truth in simulation.truth}
    raised = [(r.suspects[0].onset if r.suspects else r.time, r) for r in reports if r.level]
    right = [(lost[at], [s.id for s in report.suspects]) for at, report in raised if at in lost]
    return {
        "precision": len(right) / max(len(raised), 1),
        "recall": len(right) / len(lost),
        "false_per_1000": 1000 * (len(raised) - len(right)) / len(simulation.attacked.times),
        "line_first": sum(line in named[:1] for line, named in right) / max(len(right), 1),
        "line_in_three": sum(line in named for line, named in right) / max(len(right), 1),
    }


def _trial(simulation: OutageSimulation, count: int) -> Iterator[dict[str, Any]]:
    (setup, values), times = with_first_sensors(simulation, count), simulation.attacked.times
    outage = np.isin(times, [truth.start for truth in simulation.truth])
    for name, (kind, chosen) in DETECTORS.items():
        detector = kind(replace(setup, settings=kind.Settings(**chosen)), None)
        began = time.process_time()
        scores, reports = detector.follow(times, values)
        spent = {"ms_per_scan": 1000 * (time.process_time() - began) / len(times)}
        figures = ranking_figures(scores, outage) | alarm_figures(reports, simulation)
        yield {"method": name, **figures, **spent}
    for name, baseline in BASELINES.items():
        yield {"method": name, **ranking_figures(baseline(setup, values), outage)}


def _means(trials: pd.DataFrame, figures: list[str]) -> pd.DataFrame:
    keys = ["case", "sensors", "method"]
    return pd.DataFrame(
        dict(zip(keys, key, strict=True))
        | {name: value for each in figures for name, value in mean(each, runs[each].values).items()}
        for key, runs in trials.groupby(keys, sort=False)
    )


def outages(run: Run) -> list[Result]:
    """Unreported outages on a changing grid: AUC and F-measure against the number of sensors."""
    grids: dict[str, tuple[int, ...]] = run.size(
        {"case30": (4, 8)}, {"case2383wp": (10, 20, 40, 80), "case118": (5, 10, 20, 40)}
    )
    rows = []
    for case, counts in grids.items():
        for seed in range(run.seed, run.seed + run.size(2, 4)):
            simulation = simulate(papers_scenario(case, max(counts), run.size(2, 20), seed))
            for count in counts:
                rows += [{"case": case, "sensors": count} | r for r in _trial(simulation, count)]
    trials = pd.DataFrame(rows)
    alarms = ["precision", "recall", "false_per_1000", "line_first", "line_in_three", "ms_per_scan"]
    return [
        *(
            Result(
                f"outages-{figure.lower()}",
                f"{title} of the scores for unreported outages",
                _means(trials, [figure]),
                Plot("sensors", figure, "method", "case"),
            )
            for figure, title in (("AUC", "AUC"), ("F", "F-measure"))
        ),
        Result(
            "outages-alarms",
            "The alarms at the default thresholds",
            _means(trials[trials.method.isin(DETECTORS)], alarms),
        ),
    ]
