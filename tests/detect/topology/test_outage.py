from dataclasses import replace

import numpy as np
import pytest

from gridsentry.detect.topology.channels import flow_units, is_flow
from gridsentry.detect.topology.outage import Outage, OutageSettings, threshold_for
from gridsentry.evaluate.outages.experiment import (
    alarm_figures,
    papers_scenario,
    ranking_figures,
    with_first_sensors,
)
from gridsentry.formats.recordings.recording import Recording
from gridsentry.simulate.families import play, read_scenario
from gridsentry.site.plan import Plan
from gridsentry.site.plan.detectors import unit_setup
from gridsentry.times import MINUTE, SECOND
from tests.support import (
    alarms_of,
    assert_found_and_nothing_else,
    attack,
    bundled,
    raised,
    simulated,
    with_settings,
)


def unfitted(simulation):
    site = simulation.site.with_settings(detectors=["outage"], scan_interval=simulation.pace)
    return alarms_of(simulation, Plan(site))


def edited(change):
    """The bundled scenario's alarms, after `change(values, ids)`."""
    simulation, plan = bundled("outages")
    values = simulation.attacked.values.copy()
    change(values, simulation.site.ids)
    recording = Recording(simulation.attacked.times, values)
    return turns(alarms_of(replace(simulation, attacked=recording), plan))


def turns(alarms):
    start = bundled("outages")[0].attacked.times[0]
    return [(a.state, a.cause, (a.time - start) // MINUTE) for a in alarms]


def as_bundled():
    return turns(alarms_of(*bundled("outages")))


def test_each_outage_alarms_once_with_its_line_and_clears_when_the_line_is_back():
    simulation, plan = bundled("outages")
    alarms = alarms_of(simulation, plan)
    assert_found_and_nothing_else(simulation, alarms)
    assert [(a.state, a.time) for a in alarms] == [
        turn
        for truth in simulation.truth
        for turn in [("raised", truth.start), ("cleared", truth.end + MINUTE)]
    ]


def test_the_required_figures_on_case118():
    simulation = play(papers_scenario("case118", 20, 20, seed=1))
    (setup, values), times = with_first_sensors(simulation, 20), simulation.attacked.times
    scores, reports = Outage(replace(setup, settings=OutageSettings()), None).follow(times, values)
    assert ranking_figures(scores, np.isin(times, [t.start for t in simulation.truth]))["F"] >= 0.72
    figures = alarm_figures(reports, simulation)
    least = {"precision": 0.9, "recall": 0.45, "line_first": 0.55, "line_in_three": 0.8}
    assert all(figures[name] >= bound for name, bound in least.items()), figures
    assert figures["false_per_1000"] <= 3


@pytest.mark.parametrize("false", [0.0, 500.0, 1e300, np.inf, np.nan])
def test_one_false_meter_among_few_is_no_outage(false):
    def falsify(values, ids):
        for turn, name in enumerate(["P 49-54/1", "P 80-96/1", "P 12-11/1", "Q 5-4/1"]):
            values[36 + 3 * turn, ids.index(name)] = false
            values[125 + 3 * turn : 150 + turn, ids.index(name)] = false

    assert edited(falsify) == as_bundled()


@pytest.mark.parametrize("late", [-2, -1, 1, 2])
def test_a_status_may_come_a_little_before_or_after_its_flows(late):
    def skew(values, ids):
        column = ids.index("STATUS 23-25/1")
        values[:, column] = np.roll(values[:, column], late)

    assert edited(skew) == as_bundled()


def test_a_status_sent_only_when_it_changes_is_held():
    def thin(values, ids):
        for column in (at for at, name in enumerate(ids) if name.startswith("STATUS")):
            values[1:, column][np.diff(values[:, column]) == 0] = np.nan

    assert edited(thin) == as_bundled()


def test_a_switching_whose_status_stays_closed_is_an_outage_until_it_is_reported():
    def hide(values, ids):
        values[:90, ids.index("STATUS 23-25/1")] = 1

    new = [turn for turn in edited(hide) if turn not in as_bundled()]
    assert new == [("raised", "line 23-25/1", 52), ("cleared", "line 23-25/1", 90)]


def test_outages_in_successive_scans_all_clear():
    openings = [{"line": "62-66/1", "start": "60min"}, {"line": "25-27/1", "start": "61min"}]
    chosen = read_scenario("outages")
    lost = [type(chosen.opening[0])(**opening) for opening in openings]
    assert turns(unfitted(play(chosen.model_copy(update={"opening": lost})))) == [
        ("raised", "line 62-66/1", 60),
        ("raised", "line 25-27/1", 61),
        ("cleared", "line 62-66/1", 61),
        ("cleared", "line 25-27/1", 62),
    ]


@pytest.mark.parametrize("case", ["case14", "case118"])
@pytest.mark.parametrize("keep", [1.0, 0.7])
def test_steps_trips_dropouts_and_false_data_are_no_outage(case, keep):
    simulation = simulated(
        case=case,
        history="1min",
        duration="12h",
        rtu={"interval": "30s", "keep": keep},
        load={"steps_every": "15min"},
        errors={"dropout": 0.01, "spikes": 1e-3, "heavy_tails": True},
        event=[
            {"kind": "generator-trip", "start": "2h", "duration": "1h", "bus": bus}
            for bus in [2 if case == "case14" else 26]
        ],
        attack=[
            attack("scaling", "4h", count=3, factor=0),
            attack("scaling", "6h", devices=["RTU 4"], factor=0),
            attack("spread", "8h", count=8, sigmas=20),
            attack("silenced", "10h", area="2"),
        ],
    )
    assert not [alarm.summary for alarm in raised(unfitted(simulation), "outage")]


def test_the_residual_detectors_and_outage_tell_of_one_event():
    simulation = simulated(
        history="8h",
        event=[
            {"kind": "open", "start": "1h", "duration": "1h", "line": "2-4/1"},
            {"kind": "open", "start": "3h", "duration": "1h", "line": "6-13/1"},
        ],
        attack=[attack(start="5h", duration="30min", meters=["P 1-2/1"], sigmas=8)],
    )
    events = {}
    for alarm in alarms_of(simulation):
        events.setdefault(alarm.event, set()).add((alarm.detector, alarm.cause))
    assert list(events.values()) == [
        {("outage", "line 2-4/1"), ("topology", "line 2-4/1")},
        {("outage", "line 6-13/1"), ("topology", "line 6-13/1")},
        {("signed", "sum")},
    ]


def test_areas_with_few_channels_pool_them_and_find_the_same():
    simulation = play(read_scenario("outages").model_copy(update={"areas": 4}))
    site = simulation.site
    assert [unit.area for unit in site.units["outage"]] == [""]
    assert turns(unfitted(simulation)) == as_bundled()
    mixed = flow_units(site.network, site.meters, 50)
    assert {bool(unit.area) for unit in mixed} == {True, False}
    read = sorted(at for unit in mixed for at in unit.meters if is_flow(site.meters[at]))
    assert read == [at for at, meter in enumerate(site.meters) if is_flow(meter)]
    assert not flow_units(site.network, site.meters[:3], 50)


def test_at_a_fast_rate_the_threshold_comes_from_the_false_alarm_period():
    plan = with_settings(bundled("outages")[1], detectors=["outage"])
    slow = unit_setup(plan, "outage", plan.site.units["outage"][0])
    fast = replace(slow, interval=SECOND / 30)
    rarer = replace(fast, false_alarm_period=10 * fast.false_alarm_period)
    assert threshold_for(slow, 20) == 6 < threshold_for(fast, 20) < threshold_for(rarer, 20)
    assert Outage(fast, None).threshold > threshold_for(fast, 20)
