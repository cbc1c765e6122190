"""What an experiment is given, what it gives back, and how that is written."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from scipy import stats

from gridsentry.formats.text.tables import guarded

_Size = TypeVar("_Size")
_LEGEND: dict[str, Any] = {"loc": "outside right center"}
_MARKERS = "osD^vP*X"


@dataclass(frozen=True)
class Run:
    """The arguments of an experiment.

    A quick run takes seconds, and shows only that the experiment works.
    """

    quick: bool = False
    seed: int = 1
    site: Path | None = None
    recording: tuple[Path, ...] = ()

    def size(self, quick: _Size, full: _Size) -> _Size:
        return quick if self.quick else full

    def random(self) -> np.random.Generator:
        return np.random.default_rng(self.seed)


@dataclass(frozen=True)
class Plot:
    """How to draw a result.

    Columns of the table. Bars come from `y`_low and `y`_high, where the table has them.
    """

    x: str
    y: str
    series: str | None = None
    panels: str | None = None
    log_x: bool = False
    log_y: bool = False


@dataclass(frozen=True, eq=False)
class Result:
    """One table of an experiment, with its plot if it has one."""

    name: str
    title: str
    table: pd.DataFrame
    plot: Plot | None = None
    # False for a table that is only a plot's points.
    printed: bool = True

    def shown(self) -> pd.DataFrame:
        """As text, with each 95% interval beside its figure."""
        shown = self.table.map(_figure)
        for name in self.table.columns:
            if f"{name}_low" in shown:
                low, high = shown.pop(f"{name}_low"), shown.pop(f"{name}_high")
                shown[name] += (" (" + low + " to " + high + ")").where(low != "", "")
        return shown

    def write(self, folder: Path) -> list[Path]:
        folder.mkdir(parents=True, exist_ok=True)
        paths = [folder / f"{self.name}.csv"]
        safe = self.table.map(lambda cell: guarded(cell) if isinstance(cell, str) else cell)
        safe.to_csv(paths[0], index=False, float_format="%.6g")
        if self.plot:
            paths.append(folder / f"{self.name}.png")
            _draw(self.table, self.plot, self.title).savefig(paths[1], dpi=130)
        return paths


Experiment = Callable[[Run], list[Result]]


def _figure(cell: object) -> str:
    if not isinstance(cell, float):
        return str(cell)
    return "" if math.isnan(cell) else f"{cell:,.0f}" if abs(cell) >= 1000 else f"{cell:.3g}"


def _draw(table: pd.DataFrame, plot: Plot, title: str) -> Any:
    from matplotlib.figure import Figure

    panels = list(table.groupby(plot.panels, sort=False)) if plot.panels else [("", table)]
    across = min(len(panels), 3)
    down = math.ceil(len(panels) / across)
    figure = Figure((4.2 * across + 2.5, 3.4 * down + 0.6), layout="constrained")
    figure.suptitle(title, wrap=True)
    names = list(table[plot.series].unique()) if plot.series else [""]
    lines: dict[str, Any] = {}
    for number, (heading, part) in enumerate(panels, 1):
        axes = figure.add_subplot(down, across, number)
        joined = "-" if pd.api.types.is_numeric_dtype(part[plot.x]) else "none"
        for index, name in enumerate(names):
            rows = part[part[plot.series] == name] if plot.series else part
            y, bars = rows[plot.y].to_numpy(float), None
            if f"{plot.y}_low" in rows:
                bars = np.abs(rows[[f"{plot.y}_low", f"{plot.y}_high"]].to_numpy(float).T - y)
            marker = _MARKERS[index % len(_MARKERS)] if len(rows) < 60 else None
            style = {"marker": marker, "markersize": 4, "linestyle": joined, "color": f"C{index}"}
            lines[name] = axes.errorbar(rows[plot.x], y, bars, **style)  # type: ignore[arg-type]
        axes.set(title=heading, xlabel=plot.x.replace("_", " "), ylabel=plot.y.replace("_", " "))
        axes.set_yscale("log" if plot.log_y else "linear")
        if plot.log_x:
            axes.set_xscale("log")
        axes.tick_params("x", labelrotation=0 if joined == "-" else 60)
        axes.grid(alpha=0.3)
    if plot.series:
        figure.legend(list(lines.values()), list(lines), **_LEGEND)
    return figure


def mean(name: str, samples: Sequence[float] | np.ndarray) -> dict[str, float]:
    """The mean and its 95% interval, as columns of a row."""
    if len(samples) < 2:
        return _columns(name, float(samples[0]) if len(samples) else math.nan, math.nan, math.nan)
    centre, half_width = np.mean(samples), stats.t.ppf(0.975, len(samples) - 1) * stats.sem(samples)
    return _columns(name, centre, centre - half_width, centre + half_width)


def share(name: str, hits: Sequence[bool] | np.ndarray) -> dict[str, float]:
    if not len(hits):
        return _columns(name, math.nan, math.nan, math.nan)
    interval = stats.binomtest(int(np.sum(hits)), len(hits)).proportion_ci(method="wilson")
    return _columns(name, np.mean(hits), interval.low, interval.high)


def period(name: str, alarms: int, span: float) -> dict[str, float]:
    """The mean time between alarms, with Poisson's interval."""
    low = span / stats.gamma.ppf(0.975, alarms + 1)
    if not alarms:
        return _columns(name, math.inf, low, math.inf)
    return _columns(name, span / alarms, low, span / stats.gamma.ppf(0.025, alarms))


def _columns(name: str, *figures: Any) -> dict[str, float]:
    return dict(zip((name, f"{name}_low", f"{name}_high"), map(float, figures), strict=True))
