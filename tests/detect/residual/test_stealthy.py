import numpy as np
import pytest

from gridsentry.site.fitting.history import fit_history
from gridsentry.site.plan import Plan
from tests.support import alarms_of, attack, fitted_plan, raised, simulated, slow, with_settings


def stealthy(buses, mw=25, site=None, case="case118", **rest):
    shift = attack("stealthy", duration="3h", buses=buses, mw=mw, **rest)
    history = "6h" if case == "case118" else "1d"
    return simulated(case=case, history=history, duration="3h", attack=[shift], site=site or {})


@pytest.mark.parametrize(
    ("case", "bus", "mw", "branches"),
    [("case14", 12, 25, ("6-12/1", "12-13/1")), slow("case118", 21, 25, ("20-21/1", "21-22/1"))],
)
def test_an_exact_attack_leaves_no_residual_and_transfer_names_its_branch(case, bus, mw, branches):
    simulation = stealthy([bus], mw, case=case)
    (alarm,) = raised(alarms_of(simulation))
    assert (alarm.detector, alarm.severity) == ("transfer", "warning")
    assert alarm.time - simulation.truth[0].start <= 3 * 30_000_000
    assert alarm.suspects[0].id in branches
    assert "real switch of load" in alarm.summary


@pytest.mark.parametrize(("case", "bus"), [("case14", 11), slow("case118", 21)])
def test_a_slow_enough_attack_is_seen_by_nothing(case, bus):
    simulation = stealthy([bus], case=case, rise="2h")
    plan = with_settings(fitted_plan(simulation), detectors=["signed", "glr", "rao", "transfer"])
    column = simulation.site.ids.index(f"P {bus}")
    assert (
        abs(
            np.mean(
                simulation.attacked.values[-30:, column] - simulation.attacked.values[:30, column]
            )
        )
        > 20
    )
    assert alarms_of(simulation, plan) == []


@pytest.mark.parametrize(("case", "bus"), [("case14", 4), slow("case118", 21)])
def test_wrong_line_data_gives_a_slow_attack_away(case, bus):
    simulation = stealthy([bus], case=case, mw=60, rise="1h", line_error=0.3)
    assert raised(alarms_of(simulation))[0].detector == "signed"


@pytest.mark.parametrize(
    ("case", "bus", "constrained"),
    [("case14", 7, True), slow("case118", 38, True), slow("case118", 38, False)],
)
def test_a_bus_with_no_load_or_generation_gives_it_away(case, bus, constrained):
    site = {} if constrained else {"zero_injection": False}
    alarms = alarms_of(stealthy([bus], case=case, rise="2h", site=site))
    assert [alarm.detector for alarm in raised(alarms)][:1] == ["signed"] * constrained


@pytest.mark.slow
def test_a_load_that_the_case_lacks_is_not_held_to_zero():
    simulation = simulated()
    simulation.site.network.buses.load[13] = 0
    simulation.site.__dict__.pop("passive", None)
    site = fit_history(simulation.site, simulation.history)
    assert "no load or generator at bus 14" in site.notes[0]
    assert site.network.buses.number[site.fit.calibration.passive].tolist() == [7]
    assert alarms_of(simulation, Plan(site)) == []


def test_a_warning_ends_when_its_area_falls_silent():
    attacks = [
        attack("stealthy", "1h", "30min", buses=[11], mw=40),
        *(attack("silenced", "61min", "2h", area=area) for area in "12"),
    ]
    simulation = simulated(history="8h", duration="4h", attack=attacks)
    warnings = [alarm for alarm in alarms_of(simulation) if alarm.detector == "transfer"]
    assert [alarm.state for alarm in warnings[:2]] == ["raised", "cleared"]
    assert warnings[1].time - warnings[0].time < 10 * 60_000_000
