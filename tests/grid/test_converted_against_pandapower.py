"""A grid converted from pandapower gives its flows at both ends, wherever the equipment stands."""

from dataclasses import replace

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower.control import SplineCharacteristic

from gridsentry.grid.estimation.model import MeasurementModel
from gridsentry.grid.meters import place_meter
from gridsentry.grid.topology import passive_buses
from tests.formats.cases.samples import pandapower_net, read_written, voltages

pytestmark = pytest.mark.filterwarnings("ignore")

SIDES = {"switch": ("from", "to"), "line": ("from", "to"), "trafo": ("hv", "lv")}
SIDES |= {"trafo3w": ("hv", "mv", "lv"), "impedance": ("from", "to")}
STAR = 11
# In MW and Mvar. When a tap moves, the model keeps the magnetising power of the saved step.
EXACT, MOVED = 1e-4, 0.02


@pytest.fixture
def net():
    """With a loop through both transformers, so that every tap moves the flows."""
    net = pandapower_net()
    pp.create_transformer_from_parameters(net, 2, 5, 100, 230, 110, 0.3, 12, 40, 0.1)
    pp.create_transformer_from_parameters(net, 5, 9, 25, 110, 10, 0.5, 11, 0, 0, shift_degree=4)
    net.trafo.loc[0, ["tap_min", "tap_max"]] = -4, 5
    net.trafo3w.loc[0, ["tap_min", "tap_max"]] = -3, 3
    return net


@pytest.fixture
def convert(tmp_path):
    return lambda net: read_written(tmp_path, pp.to_json(net)).network


def their_flows(net):
    """By bus, bus at the other end and circuit."""
    pp.runpp(net, numba=False, calculate_voltage_angles=True, tolerance_mva=1e-9)
    flows, circuits = {}, {}
    for table, sides in SIDES.items():
        for index, row in net[table].iterrows():
            if table == "switch" and row.et != "b":
                continue
            ends = [row.bus, row.element] if table == "switch" else [row[f"{s}_bus"] for s in sides]
            result = net[f"res_{table}"].loc[index].fillna(0)
            circuit = circuits[frozenset(ends)] = circuits.get(frozenset(ends), 0) + 1
            for side, end, other in zip(sides, ends, ends[::-1], strict=True):
                key = (end, STAR if table == "trafo3w" else other, circuit)
                flows[key] = complex(result[f"p_{side}_mw"], result[f"q_{side}_mvar"])
    return flows


def assert_same_flows(network, net, tolerance=EXACT):
    expected, meters = their_flows(net), []
    for bus, to_bus, circuit in expected:
        near, far = network.bus_position[bus], network.bus_position[to_bus]
        branch = network.circuits[frozenset((near, far))][circuit - 1]
        meters += [place_meter(network, kind, near, branch) for kind in "pq"]
    model = MeasurementModel(network, meters)
    values = model.values(model.state_of(voltages(network)[None]))[0] * network.base_mva
    found = dict(zip(expected, values[::2] + 1j * values[1::2], strict=True))
    assert found == pytest.approx(expected, abs=tolerance)


def moved(network, place, step):
    """With the tap changer of a branch at this step."""
    setting = {kind: network.setting(kind, place) for kind in ("ratio", "shift")}
    for each in network.equipment:
        if each.place == place and each.kind in setting:
            setting[each.kind] = each.levels[step - each.first_step]
    tap = network.branches.tap.copy()
    tap[place] = setting["ratio"] * np.exp(1j * setting["shift"])
    return replace(network, branches=replace(network.branches, tap=tap))


def branch_between(network, *buses):
    return network.circuits[frozenset(network.bus_position[bus] for bus in buses)][0]


def changers_at(network, place):
    return {e.kind: e for e in network.equipment if e.place == place and e.kind != "shunt"}


def change(table, **cells):
    for column, value in cells.items():
        table.loc[0, column] = value


@pytest.mark.parametrize(
    ("table", "cells", "kinds"),
    [
        ("trafo", {"leakage_reactance_ratio_hv": 0.8}, ["ratio"]),
        ("trafo", {"tap_side": "lv", "parallel": 2}, ["ratio"]),
        ("trafo", {"tap_side": "lv", "tap_step_degree": 60}, ["ratio", "shift"]),
        ("trafo", {"tap_changer_type": "Ideal"}, ["shift"]),
        ("trafo3w", {"shift_lv_degree": 150}, ["ratio"]),
        ("trafo3w", {"tap_side": "mv", "tap_step_degree": 30}, ["ratio", "shift"]),
        ("trafo3w", {"tap_at_star_point": True, "tap_step_degree": 0}, ["ratio"]),
        (
            "trafo3w",
            {"tap_side": "mv", "tap_at_star_point": True, "tap_step_degree": 0, "loss_side": "lv"},
            ["ratio"],
        ),
    ],
)
def test_taps_at_their_levels(net, convert, table, cells, kinds):
    net.trafo["leakage_reactance_ratio_hv"] = 0.5
    change(net[table], **cells)
    network, row = convert(net), net[table].loc[0]
    ends = (5, 9) if table == "trafo" else (row[f"{row.tap_side}_bus"], STAR)
    place = branch_between(network, *ends)
    assert list(changers_at(network, place)) == kinds
    assert network.unmodelled == ()
    assert_same_flows(network, net)
    for step in (int(row.tap_min), 0, int(row.tap_max)):
        change(net[table], tap_pos=step)
        assert_same_flows(moved(network, place, step), net, MOVED)


def test_levels_stay_in_order_across_half_a_turn(net, convert):
    change(net.trafo, shift_degree=180, tap_changer_type="Ideal", tap_step_degree=2)
    network = convert(net)
    levels = changers_at(network, branch_between(network, 5, 9))["shift"].levels
    assert np.degrees(levels) == pytest.approx(np.arange(172, 191, 2))


@pytest.mark.parametrize(
    "cells", [{"tap_min": np.nan}, {"tap_pos": 9}, {"tap_min": -40}, {"tap_max": 2**30}]
)
def test_a_range_that_cannot_be_believed_gives_no_levels(net, convert, cells):
    change(net.trafo, **cells)
    network = convert(net)
    assert changers_at(network, branch_between(network, 5, 9))["ratio"].levels == ()


def test_a_second_tap_changer(net, convert):
    second = {"side": "lv", "neutral": 0, "min": -2, "max": 2, "pos": 1, "step_percent": 2.0}
    for column, value in (second | {"step_degree": 0.0, "changer_type": "Ideal"}).items():
        net.trafo[f"tap2_{column}"] = [value, *[None if isinstance(value, str) else np.nan] * 2]
    network = convert(net)
    place = branch_between(network, 5, 9)
    assert [len(each.levels) for each in changers_at(network, place).values()] == [10, 5]
    assert network.unmodelled == ()
    assert_same_flows(network, net)

    change(net.trafo, tap2_changer_type="Ratio")
    network, nominal = convert(net), 112 / 110 / 1.05
    both = changers_at(network, place)["ratio"]
    assert both.continuous
    assert both.levels == pytest.approx((nominal * 0.9 / 1.04, nominal * 1.125 / 0.96))
    assert network.unmodelled == (place,)


@pytest.mark.parametrize(("rise", "is_excused"), [(0.0, False), (0.01, False), (0.2, True)])
def test_a_characteristic_table(net, convert, rise, is_excused):
    steps = np.arange(-4, 6)
    net["trafo_characteristic_table"] = pd.DataFrame(
        {"id_characteristic": 3, "step": steps, "voltage_ratio": 1.01**steps}
        | {"angle_deg": steps / 4, "vk_percent": 12 + rise * steps, "vkr_percent": 0.4}
    )
    change(net.trafo, tap_dependency_table=True, id_characteristic_table=3, tap_side="lv")
    network = convert(net)
    place = branch_between(network, 5, 9)
    assert network.unmodelled == (place,) * is_excused
    assert_same_flows(network, net)
    if not rise:
        change(net.trafo, tap_pos=5)
        assert_same_flows(moved(network, place, 5), net, MOVED)
    change(net.trafo, id_characteristic_table=4)
    assert convert(net).unmodelled == (place,)


def test_an_impedance_curve_of_pandapower_2(net, convert):
    net.trafo = net.trafo.drop(columns="tap_dependency_table")
    curve = SplineCharacteristic(net, np.array([-4, -1, 5]), [12.9, 13, 13.1])
    net.trafo["tap_dependent_impedance"] = [True, False, False]
    net.trafo["vk_percent_characteristic"] = [curve.index, np.nan, np.nan]
    network = convert(net)
    assert network.unmodelled == ()
    assert_same_flows(network, net)


def test_shunts_at_their_levels(net, convert):
    net["shunt_characteristic_table"] = pd.DataFrame(
        {"id_characteristic": 0, "step": [1, 2], "q_mvar": [3.0, 10.0], "p_mw": 0.0}
    )
    bank = pp.create_shunt(net, 1, -5, vn_kv=220, step=2, max_step=3, in_service=False)
    reactor = pp.create_shunt(net, 1, 1, max_step=2)
    net.shunt.loc[reactor, ["step_dependency_table", "id_characteristic_table"]] = True, 0
    pp.create_ward(net, 5, 0, 0, 0, -1.5)
    network = convert(net)
    levels = {e.place: np.array(e.levels) for e in network.equipment if e.kind == "shunt"}
    assert levels[2] * network.base_mva == pytest.approx([1.5, 5.5])
    assert (len(levels[0]), 0 in levels[0], passive_buses(network)[0]) == (12, True, True)
    assert_same_flows(network, net)
    net.shunt.loc[bank, "in_service"] = True
    for steps, level in (((3, 1), -2), ((0, 2), 0)):
        net.shunt.loc[[bank, reactor], "step"] = steps
        shunt = np.r_[1j * levels[0][level], network.buses.shunt[1:]]
        assert_same_flows(replace(network, buses=replace(network.buses, shunt=shunt)), net)


@pytest.mark.parametrize("opened", [[], [1], [2], [1, 2]])
def test_a_cable_open_at_either_end_or_closed_later(net, convert, opened):
    cable = pp.create_line_from_parameters(net, 1, 2, 30, 0.03, 0.15, 200, 1, g_us_per_km=0.5)
    for bus in opened:
        pp.create_switch(net, bus, cable, "l", closed=False)
    network = convert(net)
    assert_same_flows(network, net)
    net.switch["closed"], is_cable = True, np.arange(network.branch_count) == cable
    assert_same_flows(network.with_closed(network.branches.closed | is_cable), net)


@pytest.mark.parametrize(("kind", "bus"), [("t", 5), ("t", 9), ("t3", 1), ("t3", 5)])
def test_a_transformer_open_at_one_end(net, convert, kind, bus):
    pp.create_switch(net, bus, 0, kind, closed=False)
    assert_same_flows(convert(net), net)


def test_a_line_to_a_bus_that_is_out_of_service(net, convert):
    pp.create_bus(net, 230, index=3, in_service=False)
    pp.create_line_from_parameters(net, 3, 1, 30, 0.03, 0.15, 200, 1)
    assert_same_flows(convert(net), net)


def test_a_switch_with_an_impedance_and_an_impedance_with_shunts(net, convert):
    pp.create_switch(net, 1, 2, "b", z_ohm=5)
    pp.create_impedance(net, 2, 1, 0.01, 0.1, 200, gf_pu=0.001, bf_pu=-0.1, bt_pu=-0.3, gt_pu=0)
    network = convert(net)
    assert network.unmodelled == ()
    assert_same_flows(network, net)
    change(net.impedance, xtf_pu=0.11)
    assert convert(net).unmodelled == (network.branch_count - 1,)


def test_a_tcsc_is_the_last_circuit_and_is_excused(net, convert):
    pp.create_tcsc(net, 1, 2, 10, -40, 0, 120, controllable=False)
    network = convert(net)
    assert [network.branch_name(at) for at in network.unmodelled] == ["1-2/3"]
    assert_same_flows(network, net)


@pytest.mark.parametrize(("table", "poles"), [("vsc", 1), ("vsc_stacked", 2), ("vsc_bipolar", 2)])
def test_a_converter_frees_its_bus(net, convert, table, poles):
    assert passive_buses(convert(net))[0]
    dc_buses = [pp.create_bus_dc(net, 320) for _ in range(poles)]
    getattr(pp, f"create_{table}")(net, 1, *dc_buses, 0.1, 5, 0.1)
    assert not passive_buses(convert(net))[0]
