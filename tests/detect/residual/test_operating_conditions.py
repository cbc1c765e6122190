"""In each, the condition raises no false alarm, and an attack during it is still found."""

import numpy as np
import pytest

from gridsentry.site.check import exposure
from gridsentry.site.fitting.history import fit_history
from gridsentry.site.plan import Plan
from gridsentry.times import DAY, HOUR, MINUTE, SECOND
from tests.support import (
    alarms_of,
    assert_found_and_nothing_else,
    attack,
    fitted_plan,
    raised,
    simulated,
    slow,
)

WITH_STATUS = {"interval": "30s", "status": True}


def event(kind, start="1h", duration="3h", **rest):
    return {"kind": kind, "start": start, "duration": duration, **rest}


def offset(meter, start="2h", duration="30min", sigmas=6):
    return attack(start=start, duration=duration, meters=[meter], sigmas=sigmas)


def refitted(simulation):
    return Plan(fit_history(simulation.site, simulation.history))


def assert_only_the_attacks(simulation, plan=None):
    alarms = alarms_of(simulation, plan)
    assert_found_and_nothing_else(simulation, alarms)
    assert [a.summary for a in raised(alarms, "data-quality") if a.severity != "info"] == []
    return alarms


@pytest.mark.parametrize(
    ("case", "lines", "meter"),
    [
        ("case14", ["2-4/1"], "P 4-5/1"),
        slow("case118", ["23-25/1", "49-66/2", "38-65/1"], "P 25-27/1"),
        slow("case118", ["12-117/1"], "P 11-12/1", id="a dead island"),
        slow("case118", ["103-110/1", "109-110/1"], "P 110-111/1", id="a live island"),
    ],
)
def test_a_reported_breaker_change(case, lines, meter):
    events = [event("open", line=line) for line in lines]
    assert_only_the_attacks(
        simulated(case=case, rtu=WITH_STATUS, event=events, attack=[offset(meter)])
    )


def test_a_status_that_is_sent_only_when_it_changes_and_switching_in_the_history():
    simulation = simulated(
        rtu=WITH_STATUS, event=[event("open", line="2-4/1")], attack=[offset("P 4-5/1")]
    )
    history = simulated(
        rtu=WITH_STATUS, duration="1d", event=[event("open", line="6-13/1")]
    ).attacked
    for recording in (history, simulation.attacked):
        statuses = recording.values[:, simulation.site.is_status]
        statuses[1:][np.diff(statuses, axis=0) == 0] = np.nan
        recording.values[:, simulation.site.is_status] = statuses
    simulation.history.values[:] = history.values
    assert_only_the_attacks(simulation, refitted(simulation))


@pytest.mark.parametrize(
    ("case", "line", "meter"),
    [
        ("case14", "2-4/1", "P 4-5/1"),
        *(
            slow("case118", line, "P 25-27/1")
            for line in ("23-25/1", "8-30/1", "49-66/2", "69-70/1")
        ),
    ],
)
@pytest.mark.parametrize("truly_open", [True, False])
def test_a_wrong_status_is_a_topology_error_and_no_meters_fault(case, line, meter, truly_open):
    lie = attack("wrong-status", duration="3h", meters=[f"STATUS {line}"])
    events = [event("open", line=line)] * truly_open
    simulation = simulated(
        case=case,
        rtu=WITH_STATUS,
        event=events,
        attack=[lie, offset(meter)],
    )
    alarms = alarms_of(simulation)
    up, down = (alarm for alarm in alarms if alarm.detector == "topology")
    assert (up.suspects[0].id, up.onset) == (line, simulation.truth[0].start)
    assert up.summary.startswith("Topology error")
    assert up.kind == ("outage" if truly_open else "data-quality")
    assert (down.state, down.time) == ("cleared", up.onset + 3 * HOUR)
    assert [alarm.suspects[0].id for alarm in raised(alarms)] == [meter]


def test_a_line_with_no_status_that_opens_and_closes_again():
    alarms = alarms_of(simulated(event=[event("open", line="2-4/1")]))
    for detector in ("outage", "topology"):
        own = [a for a in alarms if a.detector == detector]
        assert [(a.state, a.kind, a.suspects[0].id) for a in own] == [
            ("raised", "outage", "2-4/1"),
            ("cleared", "outage", "2-4/1"),
        ]
    assert [a.event for a in alarms] == [alarms[0].episode] * 4


@pytest.mark.parametrize("pmu_interval", [slow("1/30s"), slow("1/60s"), "100ms"])
def test_fast_pmus_among_slow_rtus_that_are_not_synchronised(pmu_interval):
    simulation = simulated(
        history="30min",
        duration="12min",
        rtu={"interval": "10s", "fastest": "2s", "synchronised": False},
        pmu={"buses": [2, 4, 5, 9], "interval": pmu_interval},
        errors={"dropout": 0.001},
        event=[event("load-step", "65s", bus=14, mw=20)],
        attack=[offset("I 2-4/1", "2min", "5s", 3), offset("P 6-13/1", "6min", "3min")],
    )
    plan = fitted_plan(simulation)
    fast, slow = (stream.interval for stream in plan.timing.streams)
    assert (fast, slow) == (simulation.scenario.pmu.interval, pytest.approx(10 * SECOND, rel=0.21))
    alarms = alarms_of(simulation, plan)
    assert_found_and_nothing_else(simulation, alarms)
    assert alarms[0].time - simulation.truth[0].start < max(SECOND, 30 * fast)
    assert not raised(alarms, "data-quality")


def test_a_held_value_is_not_fresh_evidence():
    """An export repeats each RTU's reading on every row of the PMUs'."""
    simulation = simulated(
        history="20min",
        duration="10min",
        rtu={"interval": "4s"},
        pmu={"buses": [2, 4, 5], "interval": "100ms"},
        attack=[offset("P 6-13/1", "2min", "1s", 30), offset("P 9-14/1", "5min", "2min")],
    )
    for recording in (simulation.history, simulation.attacked):
        for row in range(1, len(recording.times)):
            np.copyto(
                recording.values[row],
                recording.values[row - 1],
                where=np.isnan(recording.values[row]),
            )
    assert [
        alarm.suspects[0].id for alarm in raised(alarms_of(simulation, refitted(simulation)))
    ] == ["P 9-14/1"]


@pytest.mark.parametrize("degrees", [0.6, -5, 170])
def test_angles_rotate_and_wrap_and_a_time_shifted_pmu_is_named(degrees):
    simulation = simulated(
        history="3min",
        duration="1min",
        rtu={"interval": "2s"},
        pmu={"buses": [2, 4, 5, 6, 7, 9], "off_nominal_hz": -0.3},
        attack=[attack("time-shift", "20s", "10s", devices=["PMU 4"], degrees=degrees)],
    )
    angles = simulation.attacked.values[:, simulation.site.ids.index("VA 2")]
    assert (np.diff(angles) > 350).sum() > 10
    alarms = assert_only_the_attacks(simulation)
    assert alarms[-1].suspects[0].id == "PMU 4"
    assert alarms[-1].suspects[0].offset == pytest.approx(degrees, rel=0.3)
    assert "wrong clock" in alarms[-1].summary


@pytest.mark.parametrize("seed", [1, 2])
@pytest.mark.slow
def test_sparse_metering_with_unobservable_parts(seed):
    settings = {"case": "case118", "seed": seed, "rtu": {"interval": "30s", "keep": 0.49}}
    plan = fitted_plan(simulated(**settings))
    assert len(plan.site.meters) / (2 * 118 - 1) == pytest.approx(1.5, abs=0.1)
    assert exposure(plan)["unobservable_buses"]
    area = plan.models.area(plan.scoring_lanes[0])
    best = max(
        np.flatnonzero(area.scored), key=lambda m: area.variance[m] * (area.meters[m].kind == "p")
    )
    simulation = simulated(**settings, duration="1d", attack=[offset(area.meters[best].id)])
    assert_only_the_attacks(simulation)


@pytest.mark.parametrize(
    "events",
    [
        pytest.param(
            [event("load-step", f"{n}h", bus=b, mw=80) for n, b in ((1, 45), (2, 60))], id="steps"
        ),
        pytest.param([event("generator-trip", bus=10)], id="a 450 MW trip"),
        pytest.param([event("load-scale", "30min", "9h", factor=1.3)], id="30% above"),
        pytest.param([event("load-scale", "30min", "9h", factor=0.55)], id="30% below"),
    ],
)
@pytest.mark.slow
def test_large_changes_of_load_and_generation(events):
    assert_only_the_attacks(
        simulated(
            case="case118",
            rtu=WITH_STATUS,
            duration="12h",
            event=events,
            attack=[offset("P 25-27/1")],
        )
    )


@pytest.mark.parametrize(
    "change",
    [
        event("load-step", bus=14, mw=30),
        event("generator-trip", bus=2),
        event("load-scale", "30min", "5h", factor=1.3),
        event("load-scale", "30min", "5h", factor=0.55),
    ],
    ids=["a step", "a trip", "30% above", "30% below"],
)
def test_large_changes_on_a_small_grid(change):
    assert_only_the_attacks(simulated(event=[change], attack=[offset("P 4-5/1")]))


def test_a_meter_that_stays_bad_for_days_hides_no_second_attack():
    lasting, second = offset("P 2-4/1", "1h", "3d"), offset("P 4-5/1", "2d", "1h", 4)
    simulation = simulated(duration="78h", attack=[lasting, second])
    first, later = simulation.truth
    alarms = alarms_of(simulation)
    assert [(a.state, a.cause, a.suspects[0].id) for a in alarms] == [
        ("raised", "sum", "P 2-4/1"),
        ("raised", "meter P 2-4/1", "P 2-4/1"),
        ("cleared", "sum", "P 2-4/1"),
        ("raised", "sum", "P 4-5/1"),
        ("cleared", "sum", "P 4-5/1"),
        ("cleared", "meter P 2-4/1", "P 2-4/1"),
    ]
    assert 0 <= alarms[3].time - later.start < 10 * MINUTE
    assert 0 < alarms[5].time - first.end < DAY / 12


@pytest.mark.parametrize("case", ["case89pegase", "case300", "case2383wp"])
@pytest.mark.slow
def test_grids_where_simple_estimators_diverge(case):
    settings = {"case": case, "history": "4h", "duration": "3h", "load": {"swing": 0.1}}
    assert_only_the_attacks(simulated(**settings, attack=[attack(count=1, sigmas=12)]))


def test_a_failed_estimate_is_told_and_the_area_recovers():
    simulation = simulated(areas=1, attack=[offset("P 4-5/1", "3h")])
    simulation.attacked.values[100:130] = np.random.default_rng(0).normal(0, 1e4, (30, 82))
    alarms = alarms_of(simulation)
    told = [(a.state, a.time) for a in alarms if a.cause == "estimate"]
    assert told == [
        ("raised", simulation.attacked.times[102]),
        ("cleared", simulation.attacked.times[132]),
    ]
    assert_found_and_nothing_else(simulation, [a for a in alarms if a.time > told[1][1] + HOUR])
