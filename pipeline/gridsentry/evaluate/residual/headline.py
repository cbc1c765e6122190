"""`signed` against `glr` on case118 in four areas, with `signed` run through the real stages."""

import numpy as np
import pandas as pd

from gridsentry.detect.base import SUM
from gridsentry.engine.feed import Feed
from gridsentry.engine.local import LocalEngine
from gridsentry.evaluate.residual import grids
from gridsentry.evaluate.residual.bench import Bench
from gridsentry.evaluate.residual.delay import OURS, SIZES, delay_columns
from gridsentry.evaluate.results import Plot, Result, Run, mean, period, share
from gridsentry.formats.recordings.recording import Recording
from gridsentry.site.plan import Plan
from gridsentry.stages.alarm import CLEARED, RAISED, Alarm
from gridsentry.stages.records import Levels, Record
from gridsentry.times import SECOND

_CLEAN_SCANS = 100
_LONGEST = {1: 1000, 2: 300, 5: 60}
_INTERVAL = 30 * SECOND


def _play(plan: Plan, errors: np.ndarray) -> list[Record]:
    sigma = [meter.sigma for meter in plan.site.meters]
    recording = Recording(
        _INTERVAL * np.arange(len(errors)), plan.models.steady_readings() + errors * sigma
    )
    engine = LocalEngine(plan, replay=True)
    kept = (Alarm, Levels)
    return [
        r
        for batch, _ in Feed(plan.site, recording).replay()
        for r in engine.run(batch)
        if isinstance(r, kept)
    ]


def headline(run: Run) -> list[Result]:
    """signed against glr on case118 in four areas: delay, naming and traffic."""
    site = grids.case118().with_settings(detectors=["signed"], signed=OURS["signed"].settings)
    bench, asked, trials = Bench(site), run.size(300, 1e4), run.size(5, 400)
    clean_signed, clean_glr = bench.clean(
        [OURS["signed"], OURS["glr"]], int(run.size(30, 200) * asked), run.random()
    )
    plan, random, rows = bench.plan, run.random(), []
    plan.thresholds = {"signed": OURS["signed"].threshold_for(clean_signed, asked)[0]}

    scans, length = run.size(3000, 1_000_000), run.size(1000, 50_000)
    false_alarms, traffic = 0, []
    for _ in range(scans // length):
        records = _play(plan, random.standard_normal((length, bench.meters)))
        false_alarms += sum(isinstance(r, Alarm) and r.state == RAISED for r in records)
        reports = [p for r in records if isinstance(r, Levels) for p in r.reports if p.cause == SUM]
        traffic.append(len(reports) / length / len(plan.scoring_lanes))

    threshold, glr_alarms = OURS["glr"].threshold_for(clean_glr, asked)
    for size in SIZES:
        delays, named, attack = [], [], bench.on_one_meter(size)
        for _ in range(trials):
            offsets, errors = (
                attack(random),
                random.standard_normal((_CLEAN_SCANS + _LONGEST[size], bench.meters)),
            )
            errors[_CLEAN_SCANS:] += offsets
            alarms = (r for r in _play(plan, errors) if isinstance(r, Alarm) and r.state != CLEARED)
            first = next((a for a in alarms if a.time >= _CLEAN_SCANS * _INTERVAL), None)
            delays.append(first.time / _INTERVAL - _CLEAN_SCANS + 1 if first else np.inf)
            named.append(
                bool(
                    first and first.suspects and first.suspects[0].id == site.ids[offsets.argmax()]
                )
            )
        rows.append(
            {"sigmas": size, "detector": "signed", **period("period", false_alarms, scans)}
            | delay_columns(np.array(delays))
            | share("named", named)
            | mean("reports", traffic)
        )
        slow = bench.delays(OURS["glr"], [threshold], attack, trials, run.seed)[:, 0]
        glr = {
            "sigmas": size,
            "detector": "glr",
            **period("period", glr_alarms, clean_glr.shape[1]),
        }
        rows.append(glr | delay_columns(slow))
    title = "One meter falsified on case118 in four areas, with level triggering; times in scans"
    return [
        Result(
            "headline", title, pd.DataFrame(rows), Plot("sigmas", "delay", "detector", log_y=True)
        )
    ]
