"""The true network at any time: its breakers, taps and banks, moved by operation and by events."""

import cmath
import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

import numpy as np

from gridsentry.arrays import Ints, Mask
from gridsentry.errors import InputError
from gridsentry.grid.equipment import Equipment, EquipmentKind
from gridsentry.grid.network import NO_BUS, Buses, Network
from gridsentry.simulate.grid.operation.equipment import equipment_at, moves, nearest_level
from gridsentry.simulate.grid.operation.maintenance import planned_outages
from gridsentry.simulate.grid.places import blaming, branch_position, bus_position
from gridsentry.simulate.grid.scenario import LOAD_EVENTS, Event, Scenario
from gridsentry.site.folder import Site
from gridsentry.times import NEVER


@dataclass(frozen=True)
class _Placed:
    """An event with its times, its places in the network, and for a split its new section."""

    event: Event
    start: float
    end: float
    bus: int
    branches: list[int]
    section: int


class Switching:
    """Gives the true network at any time.

    An *epoch* is a stretch of time in which nothing switches. They are numbered in order.

    `built` is the network with its true line data, and with a spare bus for each split to come.
    """

    def __init__(
        self,
        scenario: Scenario,
        site: Site,
        network: Network,
        spans: Sequence[tuple[int, int]],
        random: np.random.Generator,
    ) -> None:
        self._case, self._operation = site.network, scenario.operation
        self._events: list[_Placed] = []
        for number, event in enumerate(scenario.event, 1):
            if event.kind not in LOAD_EVENTS:
                with blaming("Event", number):
                    self._events.append(self._place(event, *scenario.span_of(event)))
        self.splits = [each for each in self._events if each.event.kind == "bus-split"]
        self.built = _with_sections(network, [split.bus for split in self.splits])

        walks, planning = random.spawn(2)
        steps = defaultdict[Equipment, list[tuple[int, int]]](list)
        for move in moves(self._case, self._operation, spans, walks):
            steps[move.equipment].append((move.time, move.level))
        self._steps = {equipment: np.array(own).T.copy() for equipment, own in steps.items()}
        outages = [(NEVER, NEVER, 0)]
        if self._operation.outages:
            reported = sorted({meter.branch for meter in site.meters if meter.kind == "status"})
            outages += planned_outages(
                network, reported, self._operation.outages, spans, self._disturbed, planning
            )
        self._outages = np.array(outages).T.copy()
        edges = [math.ceil(time) for each in self._events for time in (each.start, each.end)]
        stepped = [times for times, _ in self._steps.values()]
        self._starts = np.unique(np.concatenate([*self._outages[:2], [NEVER, *edges], *stepped]))

    def epochs(self, times: Ints) -> Ints:
        return self._starts.searchsorted(times, "right") - 1

    def network(self, epoch: int) -> Network:
        time, built = int(self._starts[epoch]), self.built
        copies = {part.name: getattr(built.branches, part.name) for part in fields(built.branches)}
        network = replace(
            built,
            branches=replace(built.branches, **{name: v.copy() for name, v in copies.items()}),
            buses=replace(built.buses, shunt=built.buses.shunt.copy()),
        )
        for equipment, (times, levels) in self._steps.items():
            level = levels[max(times.searchsorted(time, "right") - 1, 0)]
            _set(network, equipment.kind, equipment.place, equipment.levels[level])
        _, end, branch = self._outages[:, self._outages[0].searchsorted(time, "right") - 1]
        if time < end:
            network.branches.closed[branch] = False
        for each in self._events:
            if each.start <= time < each.end:
                self._apply(each, network)
        return network

    def _disturbed(self, start: int, end: int) -> Mask:
        during = (each for each in self._events if each.start < end and start < each.end)
        branches = [branch for each in during for branch in each.branches]
        return np.isin(np.arange(self._case.branch_count), branches)

    def _place(self, event: Event, start: float, end: float) -> _Placed:
        case, lines = self._case, self._case.branches
        bus = NO_BUS if event.bus is None else bus_position(case, event.bus)
        names = event.lines or ([] if event.line is None else [event.line])
        branches = [branch_position(case, name) for name in names]
        for name, branch in zip(names, branches, strict=True):
            if bus not in (NO_BUS, lines.from_bus[branch], lines.to_bus[branch]):
                raise InputError(f"the line {name} does not end at bus {event.bus}.")
            if event.kind in ("tap-move", "phase-shift") and not lines.is_transformer[branch]:
                raise InputError(f"{name} is a line, and only a transformer has a tap.")
            if event.steps:
                tap = equipment_at(case, self._operation, "ratio", branch)
                home = nearest_level(tap, case.setting("ratio", branch))
                if not 0 <= home + event.steps < len(tap.levels):
                    room = f"{-home} to {len(tap.levels) - 1 - home}"
                    raise InputError(f"the tap of {name} can move by {room} steps.")
        section = case.bus_count + sum(each.event.kind == "bus-split" for each in self._events)
        return _Placed(event, start, end, bus, branches, section)

    def _apply(self, placed: _Placed, network: Network) -> None:
        event, lines, case = placed.event, network.branches, self._case
        if event.kind == "shunt-switch":
            _set(network, "shunt", placed.bus, (event.mvar or 0.0) / case.base_mva)
        for branch in placed.branches:
            at_start = case.branches.from_bus[branch] == placed.bus
            own, other = (
                (lines.from_bus, lines.to_bus) if at_start else (lines.to_bus, lines.from_bus)
            )
            match event.kind:
                case "open":
                    lines.closed[branch], lines.charged_from[branch] = False, NO_BUS
                case "open-end":
                    is_fed = lines.closed[branch] or lines.charged_from[branch] == other[branch]
                    lines.charged_from[branch] = other[branch] if is_fed else NO_BUS
                    lines.closed[branch] = False
                case "bus-split":
                    own[branch] = placed.section
                case "impedance":
                    lines.resistance[branch] *= event.factor or 1.0
                    lines.reactance[branch] *= event.factor or 1.0
                case "phase-shift":
                    lines.tap[branch] *= cmath.rect(1, math.radians(event.degrees or 0.0))
                case "tap-move":
                    tap = equipment_at(case, self._operation, "ratio", branch)
                    now = nearest_level(tap, network.setting("ratio", branch))
                    level = np.clip(now + (event.steps or 0), 0, len(tap.levels) - 1)
                    _set(network, "ratio", branch, tap.levels[level])


def _set(network: Network, kind: EquipmentKind, place: int, setting: float) -> None:
    shunt, tap = network.buses.shunt, network.branches.tap
    if kind == "shunt":
        shunt[place] = complex(shunt[place].real, setting)
    elif kind == "ratio":
        tap[place] = cmath.rect(setting, cmath.phase(tap[place]))
    else:
        tap[place] = cmath.rect(abs(tap[place]), setting)


def _with_sections(network: Network, split: list[int]) -> Network:
    """With a bare copy of each of these buses. Generators and shunts stay where they were."""
    copied = [*range(network.bus_count), *split]
    buses = Buses(*(getattr(network.buses, part.name)[copied] for part in fields(Buses)))
    for part in (buses.load, buses.shunt, buses.holds_voltage, buses.is_slack):
        part[network.bus_count :] = 0
    return replace(network, buses=buses)
