"""Huang's Markov chain against simulation."""

import math

import numpy as np
import pandas as pd

from gridsentry.arrays import Floats, Mask
from gridsentry.detect.residual.statistics.chain import Chain
from gridsentry.detect.residual.statistics.rao import Rao, RaoSettings
from gridsentry.detect.residual.statistics.statistic import Scope
from gridsentry.evaluate.results import Plot, Result, Run, mean


def simulated_performance(
    degrees: int,
    threshold: float,
    energy: float,
    deadline: int,
    trials: int,
    random: np.random.Generator,
) -> tuple[Floats, Floats, Mask]:
    """For each trial of the real `rao`: the scans to a false alarm, the delay, and a miss."""
    rao, counted = Rao(RaoSettings(clip=0), Scope(degrees, degrees)), np.ones(degrees, bool)
    height, starts = threshold / math.sqrt(2 * degrees), list[Floats]()

    def first_passage(start: float, shift: float, length: int) -> int:
        rao.value, scans = start, 0
        while True:
            before = rao.value
            residual = random.standard_normal((length, degrees)) + shift
            sums = rao.update(residual, np.ones_like(residual), counted)
            end = int((sums >= height).argmax()) + 1 if sums.max() >= height else None
            if not shift:
                # An attack starts from a state that a clean run has reached.
                starts.append(np.r_[before, sums[:-1]][:end][random.integers(16) :: 16])
            if end:
                return scans + end
            scans += length

    periods = np.array([first_passage(0.0, 0.0, 256) for _ in range(trials)], float)
    begun = random.choice(np.concatenate(starts), trials)
    delays = np.array(
        [first_passage(start, math.sqrt(energy / degrees), 32) for start in begun], float
    )
    return periods, delays, delays > deadline


def huang(run: Run) -> list[Result]:
    """Huang's Markov chain against simulation: false alarms, delay and misses."""
    degrees, energy, deadline, rows = 10, 4.0, 15, []
    for threshold in run.size((10.0, 15.0), (10.0, 20.0, 28.36, 35.0)):
        chain = Chain(degrees, threshold)
        predicted = (
            chain.false_alarm_period,
            chain.mean_delay(energy),
            chain.miss_ratio(energy, deadline),
        )
        samples = simulated_performance(
            degrees,
            threshold,
            energy,
            deadline,
            run.size(300, 100_000 if threshold < 25 else 20_000),
            run.random(),
        )
        names = ("false-alarm period", "mean delay", f"share missed in {deadline} scans")
        for name, figure, sample in zip(names, predicted, samples, strict=True):
            row = {"figure": name, "threshold": threshold}
            rows.append(row | {"from": "chain", "value": figure, "gap": figure / sample.mean() - 1})
            rows.append(row | {"from": "simulation", **mean("value", sample.astype(float))})
    title = f"rao with {degrees} degrees of freedom, against an attack of non-centrality {energy:g}"
    return [
        Result(
            "huang",
            title,
            pd.DataFrame(rows),
            Plot("threshold", "value", "from", "figure", log_y=True),
        )
    ]
