"""Every family of attack against every detector, through the whole pipeline."""

from typing import Any

import numpy as np
import pandas as pd

from gridsentry.detect.registry import STATISTICS, WATCHERS
from gridsentry.engine.local import replay_locally
from gridsentry.evaluate.residual import grids
from gridsentry.evaluate.results import Plot, Result, Run, mean, share
from gridsentry.evaluate.scoring import score
from gridsentry.grid.network import Network
from gridsentry.site.fitting.history import fit_history
from gridsentry.site.plan import Plan
from gridsentry.times import SECOND

_INTERVAL = 30 * SECOND
_FAMILIES: dict[str, dict[str, Any]] = {
    "offset, 2 sigma": {"kind": "offset", "count": 1, "sigmas": 2},
    "scaling, 5%": {"kind": "scaling", "count": 1, "factor": 1.05},
    "ramp to 5 sigma": {"kind": "ramp", "count": 1, "sigmas": 5},
    "random, 3 sigma": {"kind": "random", "count": 1, "sigmas": 3},
    "alternating, 4 sigma": {"kind": "alternating", "count": 1, "sigmas": 4},
    "spread, 1 sigma on 8": {"kind": "spread", "count": 8, "sigmas": 1},
    "frozen": {"kind": "frozen", "count": 1},
    "replayed, 6 h old": {"kind": "replayed", "count": 1, "lag": "6h"},
    "stealthy, 20 MW": {"kind": "stealthy", "mw": 20},
    "stealthy, wrong lines": {"kind": "stealthy", "mw": 20, "line_error": 0.3},
    "stealthy, over 1 h": {"kind": "stealthy", "mw": 20, "rise": "1h"},
}


def attacks(run: Run) -> list[Result]:
    """Every family of attack against every detector, with the misses."""
    case, trials, random, rows = run.size("case14", "case118"), run.size(1, 12), run.random(), []
    plain = grids.simulation(case, run.seed, history=run.size("4h", "2d"))
    site = fit_history(plain.site, plain.history)
    for family, settings in _FAMILIES.items():
        hourly = [{**settings, "start": f"{1 + 3 * n}h", "duration": "1h"} for n in range(trials)]
        for attack in hourly if settings["kind"] == "stealthy" else ():
            attack["buses"] = [int(random.choice(site.network.buses.number))]
        made = grids.simulation(
            case, run.seed, history="6h", duration=f"{3 * trials}h", attack=hourly
        )
        for detector in (*STATISTICS, *WATCHERS):
            alarms = list(replay_locally(Plan(site.with_detectors([detector])), made.attacked))
            outcomes, false_alarms = score(made.truth, alarms, 0)
            delays = [(o.alarm.time - o.truth.start) / _INTERVAL + 1 for o in outcomes if o.alarm]
            late = 10 * _INTERVAL
            stray = [
                a for a in false_alarms if all(not 0 < a.time - t.end <= late for t in made.truth)
            ]
            rows.append(
                {"attack": family, "detector": detector, "missed": trials - len(delays)}
                | share("found", [outcome.alarm is not None for outcome in outcomes])
                | mean("delay", delays)
                | {"false_alarms": len(stray)}
            )
    title = f"{trials} one-hour attacks of each family on {case}, fitted, at a period of 30 days"
    return [Result("attacks", title, pd.DataFrame(rows), Plot("attack", "found", "detector"))]


def transfer(run: Run) -> list[Result]:
    """transfer against exact stealthy attacks, amid real load steps and redispatch."""
    case, trials, random = run.size("case30", "case118"), run.size(3, 200), run.random()
    # With no constraints, so that nothing but `transfer` can see these attacks.
    common: dict[str, Any] = {"load": {"steps_every": "10min"}, "site": {"zero_injection": False}}
    days = run.size(0.25, 4.0)
    clean = grids.simulation(
        case, run.seed, history=run.size("6h", "2d"), duration=f"{days}d", **common
    )
    plan = Plan(fit_history(clean.site, clean.history).with_detectors(["transfer"]))
    warnings = {
        alarm.episode
        for alarm in replay_locally(plan, clean.attacked)
        if alarm.detector == "transfer"
    }
    network = plan.site.network
    rows: list[dict[str, Any]] = [{"attack": "none", "warnings_a_day": len(warnings) / days}]
    for mw, rise in ((10, "0s"), (20, "0s"), (20, "5min"), (20, "30min")):
        shifted = [_patch(network, random) for _ in range(trials)]
        shifts = [
            {"kind": "stealthy", "start": f"{30 + 67 * n}min", "duration": "35min"}
            | {"buses": buses, "mw": mw, "rise": rise}
            for n, buses in enumerate(shifted)
        ]
        made = grids.simulation(
            case,
            run.seed,
            history="1min",
            duration=f"{67 * trials + 30}min",
            attack=shifts,
            **common,
        )
        alarms = [a for a in replay_locally(plan, made.attacked) if a.detector == "transfer"]
        outcomes = score(made.truth, alarms, 0)[0]
        touched = [
            bool(set(map(int, o.alarm.suspects[0].id.partition("/")[0].split("-"))) & set(buses))
            for o, buses in zip(outcomes, shifted, strict=True)
            if o.alarm
        ]
        rows.append(
            {"attack": f"{mw} MW " + ("at once" if rise == "0s" else f"over {rise}")}
            | share("found", [outcome.alarm is not None for outcome in outcomes])
            | share("branch_touches_a_shifted_bus", touched)
        )
    title = f"transfer on {case} in its areas: one to four buses shifted, a scan every 30 s"
    return [Result("transfer", title, pd.DataFrame(rows), Plot("attack", "found"))]


def _patch(network: Network, random: np.random.Generator) -> list[int]:
    """One to four connected buses."""
    buses = [int(random.integers(network.bus_count))]
    for _ in range(random.integers(4)):
        buses.append(int(random.choice(np.setdiff1d(network.adjacency[buses].indices, buses))))
    return [int(number) for number in network.buses.number[buses]]
