import numpy as np

from gridsentry.times import HOUR, MINUTE
from tests.support import alarms_of, assert_found_and_nothing_else, attack, raised, simulated

OFFSET = attack(start="90min", duration="20min", meters=["P 4-5/1"], sigmas=6)


def test_a_silent_device_is_named_and_the_rest_go_on_detecting():
    simulation = simulated(attack=[attack("silenced", devices=["RTU 2"]), OFFSET])
    alarms = alarms_of(simulation)
    assert_found_and_nothing_else(simulation, alarms)
    up, down = (alarm for alarm in alarms if alarm.kind == "data-quality")
    assert up.summary == "RTU 2 has sent nothing since 09:59:30"
    assert (down.state, down.time) == ("cleared", simulation.truth[0].start + HOUR)


def test_a_silent_area_is_one_alarm_and_its_neighbour_goes_on_detecting():
    simulation = simulated(attack=[attack("silenced", area="2"), OFFSET])
    alarms = alarms_of(simulation)
    assert_found_and_nothing_else(simulation, alarms)
    assert [(a.areas, a.severity) for a in raised(alarms, "data-quality")] == [(("2",), "critical")]


def test_an_attack_that_falls_silent_does_not_hold_the_alarm_open():
    simulation = simulated(attack=[OFFSET])
    simulation.attacked.values[simulation.attacked.times > simulation.truth[0].end - 5 * MINUTE] = (
        np.nan
    )
    alarms = alarms_of(simulation)
    assert [a.state for a in alarms if a.kind == "false-data"] == ["raised", "cleared"]
    assert len(raised(alarms, "data-quality")) == 2
