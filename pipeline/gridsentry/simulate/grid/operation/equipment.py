"""Which taps and banks move, between which levels, and when."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gridsentry.grid.equipment import Equipment, EquipmentKind
from gridsentry.grid.network import Network
from gridsentry.simulate.grid.operation.settings import Operation
from gridsentry.times import DAY

# A usual tap changer has this many steps to each side of neutral.
_STEPS = 16
# How often transformers in parallel step at one moment. Otherwise one leads, and the rest follow.
_TOGETHER = 0.75


class Move(NamedTuple):
    """A move of a tap or a bank.

    From `time` on, the equipment is at its level number `level`, counted from 0.
    """

    time: int
    equipment: Equipment
    level: int


def equipment_at(
    network: Network, operation: Operation, kind: EquipmentKind, place: int
) -> Equipment:
    """With the case's levels. Where it has none, a tap's step 0 is where the case has the tap."""
    listed = (each for each in network.equipment if (each.kind, each.place) == (kind, place))
    known = next(listed, Equipment(kind, place))
    if len(known.levels) > 1 and not known.continuous:
        return known
    setting = network.setting(kind, place)
    if len(known.levels) > 1:
        levels = np.linspace(known.levels[0], known.levels[-1], 2 * _STEPS + 1)
        return replace(known, levels=tuple(levels.tolist()))
    if kind == "shunt":
        return Equipment(kind, place, (0.0, setting))
    step = operation.tap_step if kind == "ratio" else math.radians(operation.phase_step)
    levels = setting + step * np.arange(-_STEPS, _STEPS + 1)
    return Equipment(kind, place, tuple(levels.tolist()), -_STEPS)


def movable(network: Network, kind: EquipmentKind) -> list[int]:
    """The places of those that the case lists or, if it lists none, of all that might move."""
    if listed := [each.place for each in network.equipment if each.kind == kind]:
        return listed
    lines = network.branches
    might = {
        "ratio": lines.is_transformer & lines.closed,
        "shift": (lines.tap.imag != 0) & lines.closed,
        "shunt": network.buses.shunt.imag != 0,
    }
    return [int(place) for place in np.flatnonzero(might[kind])]


def nearest_level(equipment: Equipment, setting: float) -> int:
    return int(np.abs(np.subtract(equipment.levels, setting)).argmin())


def moves(
    network: Network,
    operation: Operation,
    spans: Sequence[tuple[int, int]],
    random: np.random.Generator,
) -> Iterator[Move]:
    """Every move within these spans of time. Each piece of equipment's come in order."""
    rates: dict[EquipmentKind, float] = {
        "ratio": operation.tap_moves,
        "shift": operation.phase_moves,
        "shunt": operation.shunt_moves,
    }
    for (kind, rate), stream in zip(rates.items(), random.spawn(len(rates)), strict=True):
        groups: dict[object, list[Equipment]] = {}
        for place in movable(network, kind) if rate else ():
            lines = network.branches
            between = place if kind == "shunt" else (lines.from_bus[place], lines.to_bus[place])
            groups.setdefault(between, []).append(equipment_at(network, operation, kind, place))
        for group, own in zip(groups.values(), stream.spawn(len(groups)), strict=True):
            yield from _walk(network, group, operation.tap_range, DAY / rate, spans, own)


def _walk(
    network: Network,
    group: list[Equipment],
    most_steps: int,
    every: float,
    spans: Sequence[tuple[int, int]],
    random: np.random.Generator,
) -> Iterator[Move]:
    """A random walk of equipment in parallel, within `most_steps` of where the case has it."""
    home = np.array([nearest_level(e, network.setting(e.kind, e.place)) for e in group])
    last = np.array([len(each.levels) - 1 for each in group])
    lowest, highest = max(-most_steps, -home.max()), min(most_steps, (last - home).max())

    def to(time: float, offset: int, members: Sequence[int]) -> list[Move]:
        levels = np.clip(home + offset, 0, last)
        return [Move(int(time), group[member], int(levels[member])) for member in members]

    everyone = range(len(group))
    for number, (start, end) in enumerate(spans):
        # Over a gap, the walk forgets where it was.
        offset = int(random.integers(lowest, highest + 1)) if number else 0
        yield from to(start, offset, everyone)
        time = start + random.exponential(every)
        while time < end:
            step = 1 if random.random() < 0.5 else -1
            offset += step if lowest <= offset + step <= highest else -step
            wait = random.exponential(every)
            delay = 0.0 if random.random() < _TOGETHER else random.uniform(0, wait)
            leader = int(random.integers(len(group)))
            yield from to(time, offset, [leader])
            if time + delay < end:
                yield from to(time + delay, offset, [m for m in everyone if m != leader])
            time += wait
