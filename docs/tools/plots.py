"""Draws the plots of guide/plots.md, from seeded runs."""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.dates import DateFormatter
from matplotlib.figure import Figure

import gridsentry
from gridsentry import jobs
from gridsentry.detect.base import SUM, Trace
from gridsentry.engine.local import replay_locally
from gridsentry.evaluate.residual import delay, grids
from gridsentry.evaluate.residual.bench import Bench
from gridsentry.evaluate.results import Run
from gridsentry.site.plan import Plan
from gridsentry.stages.records import Levels

_DOCS = Path(__file__).parents[1]
_TUTORIAL = _DOCS.parent / "replay/tutorial/grid.toml"


def delay_against_period(run: Run) -> Figure:
    contenders = delay.OURS
    periods = run.size([30.0], [100.0, 300.0, 1000.0])
    table = delay.delay_table(Bench(grids.case118()), contenders, periods, run)
    figure = Figure((10, 3.6), layout="constrained")
    panels = figure.subplots(1, 3, sharey=True)
    for axes, (attack, part) in zip(panels, table.groupby("attack"), strict=True):
        for marker, name in zip("osD", contenders, strict=True):
            rows = part[part.detector == name]
            bars = rows.delay_high - rows.delay
            axes.errorbar(rows.period, rows.delay, bars, marker=marker, markersize=4, label=name)
        axes.set(title=attack, xlabel="measured false-alarm period (scans)")
        axes.set(xscale="log", yscale="log")
        axes.grid(alpha=0.3)
    panels[0].set_ylabel("mean delay (scans)")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside right center")
    return figure


def attack_trace(site: Path, recording: Path) -> Figure:
    """The first suspect's readings, and the sum of `signed`'s levels, around the first episode."""
    opened, evidence = jobs.load_site(site), []
    plan = Plan(opened)
    with jobs.opened_recordings(opened, [recording]) as readings:
        raised, *_, cleared = replay_locally(plan, readings, witness=evidence.append)
    meter = raised.suspects[0]
    traces = [each for each in evidence if isinstance(each, Trace) and each.meter == meter.id]
    series = pd.concat(
        pd.DataFrame({"measured": each.measured, "implied": each.implied}, each.times)
        for each in traces
    )
    series = series.groupby(level=0).last()
    levels = pd.DataFrame(
        {"lane": record.lane, "time": report.time, "level": report.level}
        for record in evidence
        if isinstance(record, Levels)
        for report in record.reports
        if (report.detector, report.cause) == ("signed", SUM)
    )
    total = levels.pivot_table("level", "time", "lane", "last").ffill().sum(axis=1)
    margin = (cleared.time - raised.time) // 4
    series = series.loc[raised.time - margin : cleared.time + margin]

    figure = Figure((10, 5), layout="constrained")
    upper, lower = figure.subplots(2, sharex=True)
    upper.plot(_times(series.index), series.measured, "C3", label="measured")
    upper.plot(_times(series.index), series.implied, "C0", label="implied by the other meters")
    upper.set_ylabel(f"{meter.id} ({meter.unit})")
    total = total.reindex(series.index, method="ffill").fillna(0)
    lower.step(_times(total.index), total, "k", where="post", label="sum of the areas' levels")
    lower.axhline(raised.threshold, color="C1", linestyle="--", label="threshold")
    lower.set(ylabel="level", xlabel="time (UTC)")
    lower.xaxis.set_major_formatter(DateFormatter("%H:%M"))
    for axes in (upper, lower):
        axes.axvspan(*_times([raised.time, cleared.time]), color="0.9", label="alarm open")
        axes.legend(loc="upper left", bbox_to_anchor=(1, 1))
    return figure


def _times(microseconds: object) -> np.ndarray:
    return np.asarray(microseconds).astype("datetime64[us]")


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        made = Path(scratch)
        command = ["-m", "gridsentry", "simulate", str(_TUTORIAL), "-o", scratch]
        subprocess.run([sys.executable, *command], check=True)
        gridsentry.fit(made / "site", made / "history.csv.gz")
        trace = attack_trace(made / "site", made / "attacked.csv.gz")
    trace.savefig(_DOCS / "images/trace.png", dpi=110)
    delay_against_period(Run()).savefig(_DOCS / "images/delay.png", dpi=110)


if __name__ == "__main__":
    main()
