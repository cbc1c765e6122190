"""The paper's attacks and nuisances as scenarios, and our detectors run on them."""

import math
from typing import Any

import numpy as np
from scipy import stats

from gridsentry.arrays import Floats, Ints
from gridsentry.detect.agc.balance import Balance
from gridsentry.detect.agc.ou_mle import OuMle
from gridsentry.detect.base import Report
from gridsentry.detect.registry import STANDALONE
from gridsentry.detect.standalone import Setup, Standalone
from gridsentry.simulate.agc.run import AgcScenario, AgcSimulation, simulate
from gridsentry.times import SECOND

Entry = dict[str, Any]

NOISE = {
    "none": {"hz": 0.0, "mw": 0.0},
    "low": {"hz": 0.001, "mw": 0.1},
    "high": {"hz": 0.001, "mw": 1.0},
}
AREAS = {"two-area": "12", "three-area": "123"}
HISTORY_SCANS = 3400
# Clean seconds before an attack, in which every detector's windows fill.
LEAD = 80
ATTACK_SECONDS = 600
_BLOCK = 8192


def _attack(kind: str, size: float, *meters: str) -> Entry:
    span = {"start": f"{LEAD}s", "duration": f"{ATTACK_SECONDS}s"}
    return {"kind": kind, "size": size, "meters": list(meters), **span}


# Each with its system. Sizes are the paper's per-unit ones, on 60 Hz and 1000 MVA.
ATTACKS = {
    "f1 ramp": ("two-area", _attack("ramp", 5e-5 * 60, "F 1")),
    "pulse": ("two-area", _attack("pulse", 1e-3 * 60, "F 1")),
    "Pref ramp": ("two-area", _attack("ramp", 1e-3 * 1000, "PREF 1")),
    "coordinated ramp": ("two-area", _attack("ramp", 2e-5 * 60, "F 1", "F 2")),
    "slow f1 ramp": ("three-area", _attack("ramp", 1e-5 * 60, "F 1")),
    "ACE scaling": ("three-area", _attack("ace-scaling", -1, "F 1", "PTIE 1-2")),
}


def played(
    system: str,
    noise: str,
    seconds: float,
    random: np.random.Generator,
    interval: float = 0.2,
    **rest: Any,
) -> AgcSimulation:
    spans = {"interval": interval, "history": HISTORY_SCANS * interval, "duration": seconds}
    chosen = {"system": system, "errors": NOISE[noise], "seed": int(random.integers(2**31))}
    texts = {name: f"{span:.3f}s" for name, span in spans.items()}
    return simulate(AgcScenario.model_validate(chosen | texts | rest))


def attacked(name: str, noise: str, random: np.random.Generator, **rest: Any) -> AgcSimulation:
    system, attack = ATTACKS[name]
    return played(system, noise, LEAD + ATTACK_SECONDS, random, attack=[attack], **rest)


def nuisances(system: str, seconds: float, random: np.random.Generator) -> list[Entry]:
    """In each hour, two steps of 0.2 pu and back, and 20 minutes of doubled volatility."""
    events: list[Entry] = []
    for start in range(0, int(seconds), 1800):
        begins, lasts = start + random.uniform(100, 900), random.uniform(200, 800)
        step = {"area": str(random.choice(list(AREAS[system]))), "size": random.choice([-200, 200])}
        span = {"start": f"{begins:.1f}s", "duration": f"{lasts:.1f}s"}
        events.append({"kind": "load-step", **step, **span})
        span = {"start": f"{start + 600}s", "duration": "20min"}
        doubled = [{"kind": "volatility", "area": a, "size": 2, **span} for a in AREAS[system]]
        events += doubled * (start % 3600 == 0)
    return events


def fitted(name: str, simulation: AgcSimulation) -> Standalone:
    site, history, detector = simulation.site, simulation.history, STANDALONE[name]
    period = site.settings.false_alarm_period
    setup = Setup(site.network, site.meters, simulation.pace, period, detector.Settings())
    return detector(setup, detector.learn(setup, history.times, history.values))


def balance_alarms(simulation: AgcSimulation) -> Ints:
    """The times at which `balance`, fitted to the history, raises an alarm."""
    detector, scans, reports = fitted("balance", simulation), simulation.attacked, list[Report]()
    for first in range(0, len(scans.times), _BLOCK):
        block = scans[first : first + _BLOCK]
        reports += detector.update(block.times, block.values).reports
    levels = np.array([0.0] + [report.level for report in reports])
    return np.array([report.time for report in reports], np.int64)[np.diff(levels) > 0]


def _highest(scores: Floats) -> Floats:
    highest: Floats = np.nan_to_num(scores).max(axis=1)
    return highest


def balance_scores(simulation: AgcSimulation) -> Floats:
    detector, scans = fitted("balance", simulation), simulation.attacked
    assert isinstance(detector, Balance)
    return _highest(detector.score(scans.times, scans.values)[0])


def ou_mle_scores(simulation: AgcSimulation) -> Floats:
    detector, scans = fitted("ou-mle", simulation), simulation.attacked
    assert isinstance(detector, OuMle)
    return _highest(detector.score(scans.times, scans.values))


def summary(delays: list[float]) -> dict[str, float]:
    """The median, in which a miss counts as the longest, with the ranks of its 95% interval."""
    ordered, rank = np.sort(delays), max(int(stats.binom.ppf(0.025, len(delays), 0.5)), 1)
    figures = np.array([np.median(ordered), ordered[rank - 1], ordered[-rank]])
    figures[np.isinf(figures)] = np.nan
    named = dict(zip(("delay", "delay_low", "delay_high"), figures.tolist(), strict=True))
    return named | {"found": float(np.isfinite(ordered).mean())}


def delay(simulation: AgcSimulation, alarms: Ints) -> float:
    """Seconds from the attack's start to the first alarm in it, or infinity."""
    start = simulation.truth[0].start
    during = alarms[alarms >= start]
    return float(during[0] - start) / SECOND if len(during) else math.inf
