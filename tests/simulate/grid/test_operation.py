import tracemalloc
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from pypower.api import case118, ppoption, runpf

from gridsentry import InputError
from gridsentry.formats.cases.case import read_case
from gridsentry.grid.equipment import Equipment
from gridsentry.grid.topology import islands
from gridsentry.simulate.families import play, read_scenario
from gridsentry.simulate.grid import player
from gridsentry.simulate.grid.injections import Injections
from gridsentry.simulate.grid.operation.heating import series_currents
from gridsentry.simulate.grid.scenario import Scenario
from gridsentry.site.folder import open_site
from tests.support import attack, simulated

EXACT = {"errors": {"line": 0, "gain": 0}}
STILL = {"load": {"swing": 0, "wander": 0}, **EXACT}
SHORT = {"history": "10min", "duration": "3h"}
BEFORE, DURING, AFTER = 119, 120, 240
METERS = """id,kind,bus,to_bus,unit
V 4,v,4,,
P 4,p,4,,
ratio,tap,4,7,pu
from the far end,tap,7,4,pu
step,tap,4,7,step
deg,tap,4,7,deg
rad,tap,4,7,rad
share,shunt,9,,share
Mvar,shunt,9,,Mvar
"""


def noiseless(settings=STILL, operation=None, **more):
    return simulated(**SHORT | settings | more, operation={"noise": 0, **(operation or {})})


def read(simulation, meter):
    return simulation.attacked.values[:, simulation.site.ids.index(meter)]


def event(kind, **rest):
    return {"kind": kind, "start": "1h", "duration": "1h", **rest}


@cache
def operated_118():
    operation = {"all": True, "report_taps": True, "report_shunts": True}
    return simulated(case="case118", duration="6d", rtu={"interval": "2min"}, operation=operation)


def pypower_118(network, generation, load):
    """The case with the line data, taps, shunts and injections of one moment."""
    case, lines = case118(), network.branches
    case["branch"][:, 2:5] = np.c_[lines.resistance, lines.reactance, lines.charging]
    case["branch"][:, 8:11] = np.c_[abs(lines.tap), np.angle(lines.tap, deg=True), lines.closed]
    case["bus"][:, 2:6] = 100 * np.c_[load.real, load.imag, np.zeros(118), network.buses.shunt.imag]
    case["gen"][:, 1] = 100 * generation.real[case["gen"][:, 0].astype(int) - 1]
    return case


def solved(case):
    result, converged = runpf(case, ppoption(VERBOSE=0, OUT_ALL=0))
    assert converged
    return result


def test_the_true_state_is_pypowers_on_the_network_of_the_moment(monkeypatch):
    given, at = [], Injections.at
    monkeypatch.setattr(Injections, "at", lambda *own: given.append(at(*own)) or given[-1])
    made = simulated(
        case="case118",
        history="2min",
        duration="1d",
        rtu={"interval": "2min"},
        operation={"all": True, "skew": "0s"},
        event=[event("phase-shift", line="8-5/1", degrees=3)],
    )
    (generation, load), truth = given[-1], made.grid.values(made.site)
    out = next(r for r in range(720) if not made.grid.network_at(r + 1).branches.closed.all())
    flows = [[made.site.ids.index(f"{kind} 8-5/1") for kind in "PQ"]]
    for row in (40, out, 400, 719):
        result = solved(pypower_118(made.grid.network_at(row + 1), generation[row], load[row]))
        voltage = result["bus"][:, 7] * np.exp(1j * np.radians(result["bus"][:, 8]))
        assert made.grid.voltage[row + 1] == pytest.approx(voltage, abs=1e-5)
        assert 100 * truth[row + 1, flows[0]] == pytest.approx(result["branch"][7, 13:15], abs=0.01)


@pytest.mark.parametrize(
    "change",
    [
        event("bus-split", bus=49, lines=["49-50/1", "49-66/1"], share=0.3),
        event("open-end", bus=38, line="38-65/1"),
    ],
)
def test_a_split_bus_and_an_open_end_are_pypowers_with_one_more_bus(change):
    made = noiseless(case="case118", event=[change])
    network, bus, share = made.case.network, change["bus"], change.get("share", 0)
    names = [network.branch_name(branch) for branch in range(186)]
    branches = [names.index(name) for name in change.get("lines", [change.get("line")])]
    case = case118()
    case["bus"] = np.vstack([case["bus"], case["bus"][bus - 1]])
    case["bus"][-1, :6] = 119, 1, *share * case["bus"][-1, 2:4], 0, 0
    case["bus"][bus - 1, 2:4] *= 1 - share
    case["branch"][branches, 0] = 119
    result = solved(case)
    for column, kind in ((13, "P"), (14, "Q")):
        flows = [read(made, f"{kind} {name}")[DURING] for name in names]
        assert flows == pytest.approx(result["branch"][:, column], abs=0.01)
    assert read(made, f"V {bus}")[DURING] == pytest.approx(result["bus"][bus - 1, 7], abs=1e-5)
    assert read(made, f"P {bus}") == pytest.approx(read(made, f"P {bus}")[0], abs=0.01)
    assert made.attacked.values[AFTER] == pytest.approx(made.attacked.values[BEFORE], abs=0.01)


def test_a_status_is_that_of_the_breaker_at_its_own_end():
    ends = [event("open-end", line="2-3/1", bus=2), event("open-end", line="6-13/1", bus=13)]
    made = noiseless(rtu={"interval": "30s", "status": True}, event=ends)
    assert read(made, "STATUS 2-3/1")[[BEFORE, DURING, AFTER]].tolist() == [1, 0, 1]
    assert read(made, "STATUS 6-13/1").all()
    assert read(made, "P 6-13/1")[DURING] == pytest.approx(0, abs=1e-6)


def test_an_impedance_changes_for_a_while():
    made = noiseless(event=[event("impedance", line="1-2/1", factor=1.5)])
    reactance = [
        made.grid.network_at(20 + r).branches.reactance[0] for r in (BEFORE, DURING, AFTER)
    ]
    assert reactance == pytest.approx(0.05917 * np.array([1, 1.5, 1]))
    assert read(made, "P 1-2/1")[DURING] < read(made, "P 1-2/1")[BEFORE] - 10


@pytest.mark.parametrize(("lag", "late"), [("0s", 0), ("1min", 2)])
def test_positions_are_reported_in_every_unit(tmp_path, lag, late):
    (tmp_path / "meters.csv").write_text(METERS)
    moves = [
        event("tap-move", line="4-7/1", steps=-2),
        event("phase-shift", line="4-7/1", degrees=3),
        event("shunt-switch", bus=9, mvar=9.5),
    ]
    made = simulated(
        **SHORT, meters=str(tmp_path / "meters.csv"), event=moves, operation={"report_lag": lag}
    )
    positions = made.attacked.values[:, 2:]
    for row in (0, BEFORE + late, AFTER + late):
        assert positions[row] == pytest.approx([0.978, 0.978, 0, 0, 0, 1, 19])
    for row in (DURING + late, AFTER + late - 1):
        assert positions[row] == pytest.approx([0.953, 0.953, -2, 3, np.radians(3), 0.5, 9.5])


def test_equipment_keeps_to_the_cases_own_levels(tmp_path, monkeypatch):
    (tmp_path / "meters.csv").write_text(METERS)
    case = read_case("case14")
    listed = (
        Equipment("ratio", 7, (0.998, 0.988, 0.978, 0.968), first_step=5),
        Equipment("shift", 8, (-0.02, 0.0, 0.02)),
        Equipment("shunt", 8, (0.05, 0.12, 0.19)),
    )
    case = replace(case, network=replace(case.network, equipment=listed))
    monkeypatch.setattr(player, "read_case", lambda _: case)
    often = {"tap_moves": 500, "phase_moves": 500, "shunt_moves": 500, "report_taps": True}
    made = noiseless(meters=str(tmp_path / "meters.csv"), operation=often)
    pairs = set(zip(read(made, "step"), read(made, "ratio").round(6), strict=True))
    assert pairs == {(5, 0.998), (6, 0.988), (7, 0.978), (8, 0.968)}
    assert set(read(made, "Mvar").round(6)) == {5, 12, 19}
    assert set(np.radians(read(made, "SHIFT 4-9/1")).round(6)) == {-0.02, 0, 0.02}
    assert {abs(network.branches.tap[9]) for network in made.grid.networks} == {0.932}


def test_taps_and_banks_move_at_their_rates_and_within_their_range():
    made = operated_118()
    taps, banks = (
        made.attacked.values[:, [meter.kind == kind for meter in made.site.meters]]
        for kind in ("tap", "shunt")
    )
    lines = made.case.network.branches
    steps = (taps - abs(lines.tap[lines.is_transformer])) / 0.0125
    assert steps == pytest.approx(steps.round(), abs=1e-9)
    assert abs(steps).max() == pytest.approx(4)
    assert abs(np.diff(steps, axis=0)).sum() / 6 / 11 == pytest.approx(8, rel=0.15)
    assert set(banks.ravel()) == {0, 1}
    assert abs(np.diff(banks, axis=0)).sum() / 6 / 14 == pytest.approx(2, rel=0.25)


def test_transformers_in_parallel_mostly_step_together(monkeypatch):
    case = read_case("case14")
    end = np.where(np.arange(20) == 8, 6, case.network.branches.to_bus)
    network = replace(case.network, branches=replace(case.network.branches, to_bus=end))
    monkeypatch.setattr(player, "read_case", lambda _: replace(case, network=network))
    made = noiseless(duration="2d", operation={"tap_moves": 50, "report_taps": True})
    apart = abs((read(made, "TAP 4-7/1") - 0.978) - (read(made, "TAP 4-7/2") - 0.969)) / 0.0125
    assert apart.max() == pytest.approx(1)
    assert 0.03 < apart.mean() < 0.3


def test_a_line_is_out_each_day_and_is_reported_and_the_grid_stays_whole():
    made = operated_118()
    is_open = made.attacked.values[:, made.site.is_status] == 0
    assert is_open.sum(axis=1).max() == 1
    assert (np.diff(is_open.astype(int), axis=0) == 1).sum() == 6
    assert 2 / 24 < is_open.sum(axis=1).mean() < 6 / 24
    assert not any(islands(network).max() for network in made.grid.networks)


def test_dispatch_and_wind_reverse_flows_and_leave_passive_buses_alone():
    made = operated_118()
    flows = [meter.kind == "p" and meter.branch >= 0 for meter in made.site.meters]
    power = made.attacked.values[:, flows]
    assert ((power.min(axis=0) < -20) & (power.max(axis=0) > 20)).sum() >= 10
    assert abs(read(made, "P 30")).max() < 1.5


def resistance_of(made, rows):
    cold = made.case.network.branches.resistance[0]
    return np.array([made.grid.network_at(row).branches.resistance[0] for row in rows]) / cold


def test_the_gap_is_skipped_and_brings_another_season():
    seasons = {"weather": 12, "seasons": 0.25}
    days = {"history": "5d", "duration": "5d", "rtu": {"interval": "1h"}}
    made = noiseless(start="2025-01-15T00:00:00Z", gap="180d", operation=seasons, **days)
    assert (made.attacked.start - made.history.end) / 3.6e9 == 180 * 24 + 1
    resistance = resistance_of(made, range(240)).reshape(2, -1).mean(axis=1)
    assert resistance == pytest.approx([1.048, 0.952], abs=0.03)
    loads = [made.site.ids.index(f"P {bus}") for bus in (3, 12)]
    change = made.attacked.values[0, loads] / made.history.values[0, loads]
    assert abs(change - 1).max() > 0.05


def test_a_line_warms_with_its_current_after_a_lag():
    made = noiseless(operation={"heating": 40}, event=[event("load-scale", factor=0.5)])
    start, soon, late = resistance_of(made, 20 + np.array([BEFORE, DURING + 20, AFTER - 1])) - 1
    currents = [series_currents(made.grid.network, made.grid.voltage[r])[0] for r in (0, 250)]
    assert start == pytest.approx(0.004 * 40 / 1.1**2, rel=0.1)
    assert late / start == pytest.approx((currents[1] / currents[0]) ** 2, rel=0.1)
    assert (soon - late) / (start - late) == pytest.approx(np.exp(-1), abs=0.08)


def test_gains_drift_slowly():
    made = noiseless(duration="20d", rtu={"interval": "10min"}, operation={"gain_drift": 0.0015})
    gain = made.attacked.values[:, -14:] / made.grid.values(made.site)[0, -14:] - 1
    assert gain.std() == pytest.approx(0.0015, rel=0.2)
    assert np.diff(gain, axis=0).std() < 0.1 * gain.std()


def test_rtus_sample_apart_and_see_all_of_a_switching_or_none():
    opening = event("open", line="2-3/1") | {"start": "3598s"}
    made = noiseless(event=[opening], operation={"skew": "4s"})
    before, across, after = made.attacked.values[BEFORE : DURING + 2]
    changed = abs(after - before) > 0.1
    is_old, is_new = (abs(across - side)[changed] < 1e-3 for side in (before, after))
    assert (is_old | is_new).all()
    assert is_old.any()
    assert is_new.any()


@pytest.mark.parametrize("interval", ["2s", "30s"])
def test_pieces_join_with_no_seam(monkeypatch, interval):
    quiet = {"all": True, "noise": 0, "deadband": 0, "tap_moves": 100, "heating": 0, "weather": 0}
    settings = {"rtu": {"interval": interval}, "pmu": {"buses": [2], "interval": interval}}
    whole = simulated(**SHORT, **settings, operation=quiet)
    monkeypatch.setattr(player, "_MOST_READINGS_A_PIECE", 20_000)
    cut = simulated(**SHORT, **settings, operation=quiet)
    assert cut.attacked.times.tolist() == whole.attacked.times.tolist()
    on_rtu = [meter.device != "PMU 2" for meter in whole.site.meters]
    assert abs(cut.attacked.values - whole.attacked.values)[:, on_rtu].max() < 1e-6


def test_a_deadband_holds_values_with_little_noise_but_not_a_pmus():
    made = simulated(
        **SHORT, operation={"deadband": 0.5, "noise": 0.15}, pmu={"buses": [2], "interval": "30s"}
    )
    steps = abs(np.diff(read(made, "P 1-2/1")))
    assert 0.3 < (steps == 0).mean() < 0.95
    assert steps[steps > 0].min() >= 0.5
    assert read(made, "V 3").std() < 0.001
    assert read(made, "VM 2").std() == pytest.approx(0.001, rel=0.2)


def test_the_history_is_the_same_whatever_follows_it():
    split = event("bus-split", bus=4, lines=["4-7/1", "4-9/1"])
    one = simulated(operation={"all": True})
    other = simulated(operation={"all": True}, duration="2d", event=[split])
    assert abs(one.history.values - other.history.values).max() < 1e-3


def test_memory_does_not_grow_with_the_days():
    settings = {"case": "case14", "history": "1d", "duration": "9d", "rtu": {"interval": "10min"}}
    pieces = player.Player(
        Scenario.model_validate(settings | {"operation": {"all": True}})
    ).pieces()
    tracemalloc.start()
    try:
        held = [tracemalloc.get_traced_memory()[0] for _ in pieces]
    finally:
        tracemalloc.stop()
    assert len(held) == 10
    assert held[-1] < 1.5 * held[2]


def test_a_stealthy_attack_follows_the_network_of_the_moment():
    moves = [event("open", line="4-9/1"), event("tap-move", line="4-7/1", steps=4)]
    stealthy = attack("stealthy", buses=[4], mw=20)
    clean, made = (
        noiseless(event=moves, operation={"report_taps": True}, attack=attacks)
        for attacks in ([], [stealthy])
    )
    change = {name: (read(made, name) - read(clean, name))[DURING] for name in made.site.ids}
    assert change["P 4"] == pytest.approx(20, rel=0.02)
    assert change["P 4-9/1"] == change["P 9"] == change["TAP 4-7/1"] == 0
    assert change["P 7"] == pytest.approx(-change["P 4-7/1"])


def test_positions_are_falsified_only_when_named():
    reported = {"report_taps": True, "report_shunts": True}
    attacks = [
        attack(devices=["RTU 4"], sigmas=5),
        attack("wrong-position", meters=["TAP 5-6/1", "SHUNT 9"], steps=2),
        attack("frozen", meters=["TAP 4-9/1"]),
    ]
    move = event("tap-move", line="4-9/1", steps=1) | {"duration": "2h"}
    made = noiseless(operation=reported, attack=attacks, event=[move])
    rows = [BEFORE, DURING, AFTER]
    assert read(made, "TAP 4-7/1") == pytest.approx(0.978)
    assert read(made, "TAP 5-6/1")[rows] == pytest.approx([0.932, 0.957, 0.932])
    assert read(made, "SHUNT 9")[rows].tolist() == [1, 0, 1]
    assert read(made, "TAP 4-9/1")[rows] == pytest.approx([0.969, 0.969, 0.9815])


@pytest.mark.parametrize(
    ("bad", "message"),
    [
        (event("tap-move", line="1-2/1", steps=1), "Event 1 .* only a transformer has a tap"),
        (event("tap-move", line="4-7/1", steps=17), "can move by -16 to 16 steps"),
        (event("open-end", line="1-2/1", bus=3), "1-2/1 does not end at bus 3"),
        (event("bus-split", bus=4, lines=["4-7"]), "Did you mean '4-7/1'"),
        (event("shunt-switch", bus=99, mvar=0), "bus 99 is not in the case"),
    ],
)
def test_a_bad_event_is_named(bad, message):
    with pytest.raises(InputError, match=message):
        simulated(**SHORT, event=[bad])


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("tap_move = 8", "tap_move"),
        ('all = "yes"', "operation.all"),
        ('skew = "2min"', "up to a minute"),
        ("all = true\nwind = 0.9", "line 6: operation.wind"),
    ],
)
def test_a_bad_operation_is_named(tmp_path, table, message):
    path = tmp_path / "mine.toml"
    path.write_text(f'case = "case14"\nhistory = "1h"\nduration = "1h"\n[operation]\n{table}\n')
    with pytest.raises(InputError, match=message):
        read_scenario(path)


def test_outages_need_a_status_meter(tmp_path):
    (tmp_path / "meters.csv").write_text(METERS)
    with pytest.raises(InputError, match="Add status meters, or set it to 0"):
        simulated(**SHORT, meters=str(tmp_path / "meters.csv"), operation={"all": True})


def test_a_scenario_with_no_operation_reads_as_in_the_first_release():
    made = play(read_scenario("attack-kinds"))
    assert np.nansum(made.attacked.values[::97]) == pytest.approx(15214.2267, abs=1e-3)


def test_the_bundled_operated_scenario_is_written_as_a_site_that_opens(tmp_path):
    scenario = read_scenario("operated")
    made = play(scenario.model_copy(update={"history": 6e8}))
    made.write(tmp_path)
    assert open_site(tmp_path / "site").ids == made.site.ids
    assert len(made.truth) == 5
