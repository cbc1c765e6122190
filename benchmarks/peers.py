"""Other tools' state estimators, set up on our network and readings, for `detection.py`.

The meters are those of `meter_everything`. Readings are (scans, meters), per unit, and each peer
gives (scans, buses) voltages.
"""

import numpy as np
import pandapower as pp
import power_grid_model as pgm
from pandapower.estimation import estimate

from gridsentry.arrays import Complexes, Floats
from gridsentry.grid.meters import NO_BRANCH, Meter
from gridsentry.grid.network import Network

# Every bus gets one rated voltage, so that per-unit data carries over as it is.
VOLTS = 1e5


def _table(component: str, first_id: int, count: int, **columns: object) -> np.ndarray:
    table = pgm.initialize_array("input", component, count)
    table["id"] = first_id + np.arange(count)
    for name, column in columns.items():
        table[name] = column
    return table


class PowerGridModel:
    """The model is built once. A batch updates only the readings, and asks only for voltages."""

    METHODS = ("iterative_linear", "newton_raphson")

    def __init__(self, network: Network, meters: list[Meter]) -> None:
        buses, lines, count = network.buses, network.branches, network.bus_count
        self._watts = watts = 1e6 * network.base_mva
        ohms, nodes = VOLTS**2 / watts, np.arange(count)
        kind = np.array([meter.kind for meter in meters])
        self._p, self._q, self._v = (np.flatnonzero(kind == each) for each in "pqv")
        bus, branch = (np.array([getattr(m, name) for m in meters]) for name in ("bus", "branch"))
        sigma = np.array([meter.sigma * meter.per_unit for meter in meters])
        is_flow, shunts = branch[self._p] != NO_BRANCH, np.flatnonzero(buses.shunt)
        terminal = pgm.MeasuredTerminalType
        tables = {
            "node": (count, {"u_rated": VOLTS}),
            "generic_branch": (
                network.branch_count,
                {
                    "from_node": lines.from_bus,
                    "to_node": lines.to_bus,
                    "from_status": lines.closed,
                    "to_status": lines.closed,
                    "r1": lines.resistance * ohms,
                    "x1": lines.reactance * ohms,
                    "g1": 0.0,
                    "b1": lines.charging / ohms,
                    "k": np.abs(lines.tap),
                    "theta": np.angle(lines.tap),
                },
            ),
            "shunt": (
                len(shunts),
                {
                    "node": shunts,
                    "status": 1,
                    "g1": buses.shunt[shunts].real / ohms,
                    "b1": buses.shunt[shunts].imag / ohms,
                },
            ),
            "source": (1, {"node": buses.is_slack.argmax(), "status": 1, "u_ref": 1.0}),
            # With no appliance, a bus's injection meter would be ignored.
            "sym_load": (count, {"node": nodes, "status": 1, "type": 0}),
            "sym_voltage_sensor": (
                len(self._v),
                {
                    "measured_object": bus[self._v],
                    "u_sigma": sigma[self._v] * VOLTS,
                    "u_measured": VOLTS,
                },
            ),
            "sym_power_sensor": (
                len(self._p),
                {
                    "measured_object": np.where(is_flow, count + branch[self._p], bus[self._p]),
                    "measured_terminal_type": np.where(
                        is_flow, terminal.branch_from, terminal.node
                    ),
                    "p_sigma": sigma[self._p] * watts,
                    "q_sigma": sigma[self._q] * watts,
                    "p_measured": 0.0,
                    "q_measured": 0.0,
                },
            ),
        }
        made, first_id = {}, 0
        for component, (rows, columns) in tables.items():
            made[component] = _table(component, first_id, rows, **columns)
            first_id += rows
        self._model = pgm.PowerGridModel(made)

    def batch_of(self, readings: Floats) -> dict[str, dict[str, Floats]]:
        p, q, v = (readings.take(columns, axis=1) for columns in (self._p, self._q, self._v))
        return {
            "sym_voltage_sensor": {"u_measured": v * VOLTS},
            "sym_power_sensor": {"p_measured": p * self._watts, "q_measured": q * self._watts},
        }

    def estimate(
        self, batch: dict[str, dict[str, Floats]], method: str, tolerance: float
    ) -> Complexes:
        nodes = self._model.calculate_state_estimation(
            update_data=batch,
            calculation_method=method,
            error_tolerance=tolerance,
            max_iterations=100,
            threading=-1,
            output_component_types={"node": ["u_pu", "u_angle"]},
        )["node"]
        return nodes["u_pu"] * np.exp(1j * nodes["u_angle"])


class Pandapower:
    """The net and its measurement table are built once. Each scan starts from the last result."""

    def __init__(self, network: Network, meters: list[Meter]) -> None:
        buses, lines, mva = network.buses, network.branches, network.base_mva
        self._net = net = pp.create_empty_network(sn_mva=mva)
        ohms = VOLTS**2 / (1e6 * mva)
        pp.create_buses(net, network.bus_count, VOLTS / 1e3)
        pp.create_ext_grid(net, int(buses.is_slack.argmax()))
        shunts = buses.shunt * mva
        elements = []
        for branch, tap in enumerate(lines.tap):
            ends = int(lines.from_bus[branch]), int(lines.to_bus[branch])
            r, x, b = lines.resistance[branch], lines.reactance[branch], lines.charging[branch]
            if tap == 1:
                farads = b / ohms / (2 * np.pi * net.f_hz)
                line = (1.0, r * ohms, x * ohms, 1e9 * farads, 1.0)
                elements.append(("line", pp.create_line_from_parameters(net, *ends, *line), "from"))
                continue
            ratings = (mva, abs(tap) * VOLTS / 1e3, VOLTS / 1e3, 100 * r, 100 * np.hypot(r, x))
            made = pp.create_transformer_from_parameters(
                net, *ends, *ratings, 0.0, 0.0, shift_degree=np.angle(tap, deg=True)
            )
            elements.append(("trafo", made, "hv"))
        for bus in np.flatnonzero(shunts):
            pp.create_shunt(net, bus, -shunts[bus].imag, shunts[bus].real)
        # At a bus, pandapower counts load as positive.
        self._scale = np.array(
            [1.0 if m.kind == "v" else -mva if m.branch == NO_BRANCH else mva for m in meters]
        )
        for meter, scale in zip(meters, self._scale, strict=True):
            on_bus = meter.branch == NO_BRANCH
            table, row, side = ("bus", meter.bus, None) if on_bus else elements[meter.branch]
            sigma = meter.sigma * meter.per_unit * abs(scale)
            pp.create_measurement(net, meter.kind, table, 0.0, sigma, row, side=side)
        self._start = "flat"

    def estimate(self, readings: Floats, tolerance: float) -> Complexes:
        net, voltages = self._net, []
        for scan in readings:
            net.measurement["value"] = scan * self._scale
            found = estimate(net, init=self._start, tolerance=tolerance, zero_injection=None)
            if not found["success"]:
                raise RuntimeError("pandapower's estimator did not converge")
            buses = net.res_bus_est
            self._start, net["res_bus"] = "results", buses.copy()
            voltages.append(buses.vm_pu * np.exp(1j * np.radians(buses.va_degree)))
        return np.array(voltages)
