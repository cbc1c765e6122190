"""What a site's meters should read, on the network of the moment."""

from dataclasses import replace

import numpy as np

from gridsentry.arrays import Complexes, Floats, columns_of
from gridsentry.errors import InputError
from gridsentry.grid.equipment import EquipmentKind
from gridsentry.grid.estimation.model import MeasurementModel
from gridsentry.grid.meters import ANGLES, NO_BRANCH, POSITIONS, Meter
from gridsentry.grid.network import Network
from gridsentry.simulate.grid.operation.equipment import equipment_at, movable
from gridsentry.simulate.grid.operation.settings import Operation
from gridsentry.site.folder import Site


class Dial:
    """A `tap` or `shunt` meter. `marks` is what it shows at each of the equipment's levels."""

    def __init__(self, meter: Meter, case: Network, operation: Operation) -> None:
        self._kind, self._place = shown_by(meter, case)
        equipment = equipment_at(case, operation, self._kind, self._place)
        levels, self._in_steps = np.array(equipment.levels), meter.unit == "step"
        self._full = case.setting("shunt", meter.bus) if meter.unit == "share" else 1.0
        if not self._full:
            raise InputError(
                f"The meter {meter.id!r} gives a share of its bus's shunt, and the case has none"
                " there. Give it the unit Mvar."
            )
        steps = equipment.first_step + np.arange(len(levels))
        self._scale = np.sort(levels), steps[levels.argsort()]
        self.marks: Floats = steps.astype(float) if self._in_steps else levels / self._full

    def read(self, network: Network) -> float:
        setting = network.setting(self._kind, self._place)
        if self._in_steps:
            return float(np.rint(np.interp(setting, *self._scale)))
        return setting / self._full


def shown_by(meter: Meter, case: Network) -> tuple[EquipmentKind, int]:
    """The kind and place of the equipment whose position this meter gives."""
    if meter.kind == "shunt":
        return "shunt", meter.bus
    counts_shift = meter.unit == "step" and meter.branch in movable(case, "shift")
    if meter.unit in ("deg", "rad") or (counts_shift and not _lists_ratio(case, meter.branch)):
        return "shift", meter.branch
    return "ratio", meter.branch


def _lists_ratio(case: Network, branch: int) -> bool:
    return any((each.kind, each.place) == ("ratio", branch) for each in case.equipment)


class Gauges:
    """Computes what each meter should read from the true voltages.

    Values are per unit. Buses beyond the case's are the sections of split buses.

    A section has its bus's number. Flow meters go with their branches, an injection meter reads
    the sum over the sections, and a voltage meter stays on the first.
    """

    def __init__(self, site: Site, operation: Operation | None = None) -> None:
        self._site = site
        self._meters = [meter for meter in site.meters if meter.kind not in POSITIONS]
        # Where each meter is when the position meters come after the others.
        self._sorted_to = site.is_position.argsort(kind="stable").argsort()
        self.is_angle = np.array([meter.kind in ANGLES for meter in site.meters])
        self.dials = {
            column: Dial(meter, site.network, operation or Operation())
            for column, meter in enumerate(site.meters)
            if meter.kind in POSITIONS and meter.kind != "status"
        }
        statuses = [meter for meter in site.meters if meter.kind == "status"]
        self._switched = np.array([meter.branch for meter in statuses], np.int64)
        self._switch_at = np.array([meter.bus for meter in statuses], np.int64)
        self._is_status = site.is_status[site.is_position]
        self._layouts: dict[bytes, tuple[MeasurementModel, list[int]]] = {}

    def positions(self, network: Network) -> Floats:
        """For the position meters. A status is that of the breaker at its meter's own end."""
        lines, values = network.branches, np.empty(len(self._is_status))
        still_in = lines.charged_from[self._switched] == self._switch_at
        values[self._is_status] = lines.closed[self._switched] | still_in
        values[~self._is_status] = [dial.read(network) for dial in self.dials.values()]
        return values

    def read(self, network: Network, voltage: Complexes) -> Floats:
        """(times, meters) from (times, buses)."""
        positions = self.positions(network)[None].repeat(len(voltage), axis=0)
        both = np.concatenate([self._analogue(network, voltage), positions], axis=1)
        return columns_of(both, self._sorted_to)

    def _analogue(self, network: Network, voltage: Complexes) -> Floats:
        key = network.branches.from_bus.tobytes() + network.branches.to_bus.tobytes()
        if key not in self._layouts:
            self._layouts[key] = self._lay_out(network)
        model, summed = self._layouts[key]
        values, count = model.on(network).values(model.state_of(voltage)), len(self._meters)
        for extra, column in enumerate(summed, count):
            values[:, column] += values[:, extra]
        return values[:, :count]

    def _lay_out(self, network: Network) -> tuple[MeasurementModel, list[int]]:
        """With a further meter on each section, and the column that each of those adds to."""
        case, lines, number = self._site.network, network.branches, network.buses.number
        sections = [
            bus for bus in np.union1d(lines.from_bus, lines.to_bus) if bus >= case.bus_count
        ]
        meters, extras = list(self._meters), []
        for column, meter in enumerate(self._meters):
            if meter.branch != NO_BRANCH:
                at_start = case.branches.from_bus[meter.branch] == meter.bus
                bus = (lines.from_bus if at_start else lines.to_bus)[meter.branch]
                meters[column] = replace(meter, bus=int(bus))
            elif meter.kind in ("p", "q"):
                own = (bus for bus in sections if number[bus] == number[meter.bus])
                extras += [(column, replace(meter, bus=int(bus))) for bus in own]
        meters += [meter for _, meter in extras]
        return MeasurementModel(network, meters, self._site.settings.model), [c for c, _ in extras]
