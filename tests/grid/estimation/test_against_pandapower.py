"""case118 has taps, shunts and parallel lines. A phase shifter and a lossy shunt are added."""

import numpy as np
import pandapower as pp
import pytest
from pandapower.converter.pypower import from_ppc
from pandapower.estimation import estimate
from pypower.case118 import case118

from gridsentry.formats.cases.matpower import build_network
from gridsentry.grid.estimation.estimator import Estimator
from gridsentry.grid.estimation.model import MeasurementModel
from gridsentry.grid.estimation.powerflow import at_base_case
from gridsentry.grid.meters import meter_everything, place_meter

pytestmark = pytest.mark.filterwarnings("ignore")


def grids():
    case = case118()
    case["branch"][7, 9] = 3.0
    case["bus"][10, 4] = 4.0
    # pandapower reads charging on a transformer as magnetising current.
    kv = dict(case["bus"][:, [0, 9]])
    for row in case["branch"]:
        row[4] *= kv[row[0]] == kv[row[1]] and row[8] == 0
    return build_network(case, "test"), from_ppc(case)


def terminal(net, network, meter):
    """pandapower's table, row and side for a flow meter."""
    lookup = net._from_ppc_lookups["branch"].loc[meter.branch]
    table, row = lookup.element_type, int(lookup.element)
    sides = ("hv", "lv") if table == "trafo" else ("from", "to")
    at = network.buses.number[meter.bus]
    return table, row, next(side for side in sides if net[table].at[row, f"{side}_bus"] == at)


def flow_meters(network, kinds):
    ends = (network.branches.from_bus, network.branches.to_bus)
    return [
        place_meter(network, k, int(bus), b) for k in kinds for e in ends for b, bus in enumerate(e)
    ]


def their_voltage(table):
    return table.vm_pu.to_numpy() * np.exp(1j * np.radians(table.va_degree.to_numpy()))


def test_power_flow_and_every_flow_agree():
    network, net = grids()
    pp.runpp(net, trafo_model="pi", tolerance_mva=1e-9)
    voltage = at_base_case(network).buses.voltage
    assert voltage == pytest.approx(their_voltage(net.res_bus), abs=1e-6)

    meters = flow_meters(network, "pq")
    meters += [
        place_meter(network, "i", m.bus, m.branch, unit="kA") for m in flow_meters(network, "i")
    ]
    model = MeasurementModel(network, meters)
    ours = model.values(model.state_of(voltage[None]))[0]
    for meter, value in zip(meters, ours, strict=True):
        table, row, side = terminal(net, network, meter)
        theirs = net[f"res_{table}"].at[row, f"{meter.kind}_{side}_{meter.unit.lower()}"]
        assert value / meter.per_unit == pytest.approx(theirs, abs=1e-3), meter.id


def test_dc_flows_agree():
    network, net = grids()
    pp.rundcpp(net, trafo_model="pi")
    meters = flow_meters(network, "p")
    model = MeasurementModel(network, meters, "dc")
    ours = model.values(
        model.state_of(np.exp(1j * np.radians(net.res_bus.va_degree.to_numpy()))[None])
    )
    theirs = [
        net[f"res_{t}"].at[r, f"p_{s}_mw"]
        for t, r, s in (terminal(net, network, m) for m in meters)
    ]
    assert ours[0] * network.base_mva == pytest.approx(theirs, abs=1e-4)


def test_state_estimate_agrees_on_noisy_readings():
    network, net = grids()
    pp.runpp(net, trafo_model="pi")
    # The two tools mean different things by an injection at a bus with a shunt.
    meters = [
        meter
        for meter in meter_everything(network)
        if meter.branch >= 0 or meter.kind == "v" or not network.buses.shunt[meter.bus]
    ]
    model = MeasurementModel(network, meters)
    truth = their_voltage(net.res_bus)
    readings = model.values(model.state_of(truth[None]))
    readings += model.sigma * np.random.default_rng(3).standard_normal(len(meters))
    for meter, reading in zip(meters, readings[0] / [m.per_unit for m in meters], strict=True):
        if meter.branch >= 0:
            table, row, side = terminal(net, network, meter)
            if table != "impedance":
                pp.create_measurement(net, meter.kind, table, reading, meter.sigma, row, side=side)
                continue
            readings[0, meters.index(meter)] = np.nan
        else:
            value, bus = reading if meter.kind == "v" else -reading, network.buses.number[meter.bus]
            pp.create_measurement(net, meter.kind, "bus", value, meter.sigma, bus)
    assert estimate(net, init="results", tolerance=1e-9, zero_injection=None)
    ours = model.voltage_of(Estimator(model, tolerance=1e-6).estimate(readings).states[0])
    theirs = their_voltage(net.res_bus_est)
    ours *= np.exp(1j * np.angle(theirs[0] / ours[0]))
    assert np.abs(ours - theirs).max() < 5e-5 < 0.05 * np.abs(theirs - truth).max()
