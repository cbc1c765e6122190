"""pandapower's tap changers, and the characteristics that tie other data to their steps."""

import cmath
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from gridsentry.formats.cases.extras import MOST_STEPS
from gridsentry.formats.cases.pandapower.tables import Row, curve_of, rows_of

# A range that takes away nearly all of a winding is a filler, and not data.
_LEAST_FACTOR = 0.25


class Characteristics:
    """A network's tables of values by step. Each is read only if something refers to it."""

    def __init__(self, net: dict[str, Any]) -> None:
        self._net = net
        self._tables: dict[str, dict[float, dict[float, Row]]] = {}

    def steps_of(self, element: str, row: Row) -> dict[float, Row]:
        """The rows of a "trafo" or "shunt" characteristic table that belong to `row`, by step."""
        if element not in self._tables:
            table = self._tables[element] = {}
            for each in rows_of(self._net, f"{element}_characteristic_table"):
                table.setdefault(each.number("id_characteristic"), {})[each.number("step")] = each
        return self._tables[element].get(row.number("id_characteristic_table", -1), {})

    @cached_property
    def _curves(self) -> dict[float, Row]:
        return {row.index: row for row in rows_of(self._net, "characteristic")}

    def curves_of(self, row: Row) -> dict[str, Callable[[float], float]] | None:
        """pandapower 2's impedances against the step, by column. None if one cannot be read."""
        found: dict[str, Callable[[float], float]] = {}
        for key in row.cells:
            column = str(key).removesuffix("_characteristic")
            if column.startswith("vk") and column != key and row.number(key, -1) >= 0:
                entry = self._curves.get(row.number(key))
                if not entry or not (points := curve_of(entry.cells.get("object"))):
                    return None
                found[column] = _between(*points)
        return found


def _between(steps: list[float], values: list[float]) -> Callable[[float], float]:
    return lambda step: float(np.interp(step, steps, values))


@dataclass(frozen=True, eq=False)
class TapChanger:
    """One of a transformer's tap changers.

    factor: what it multiplies its side's voltage by, at a position.
    steps: all its positions, or none if the file gives no range that holds the saved one.
    samples: positions that show what it changes: its steps, or else a few others.
    """

    side: str
    position: float
    steps: range
    samples: Sequence[float]
    factor: Callable[[float], complex]

    @property
    def rests_on_steps(self) -> bool:
        return self.position % 1 == 0


def tap_changer(row: Row, name: str, table: dict[float, Row]) -> TapChanger | None:
    """`name` is "tap" or "tap2". A table that has the saved step overrides the step's size."""
    older = "Ideal" if row.number(f"{name}_phase_shifter", 0) else "Ratio"
    kind, side = row.cells.get(f"{name}_changer_type", older), row.cells.get(f"{name}_side")
    neutral = row.number(f"{name}_neutral", 0)
    position = row.number(f"{name}_pos", neutral)
    is_tabled = position in table
    if not isinstance(side, str) or not (is_tabled or kind in ("Ratio", "Symmetrical", "Ideal")):
        return None
    share = row.number(f"{name}_step_percent", 0) / 100
    angle = math.radians(row.number(f"{name}_step_degree", 0))

    def factor(at: float) -> complex:
        if is_tabled:
            entry = table[at]
            degrees = entry.number("angle_deg", 0)
            return cmath.rect(entry.number("voltage_ratio", 1), math.radians(degrees))
        steps = at - neutral
        if kind != "Ideal":
            return 1 + cmath.rect(steps * share, angle)
        chord = max(-1, min(1, steps * share / 2))
        return cmath.rect(1, steps * angle if angle else 2 * math.asin(chord))

    low, high = (row.number(f"{name}_{end}", math.nan) for end in ("min", "max"))
    if is_tabled:
        listed = [at for at in table if not (at < low or at > high)] or [position]
        low, high = min(listed), max(listed)
    steps = range(0)
    if min(low, high) <= position <= max(low, high) and abs(high - low) < MOST_STEPS:
        steps = range(math.floor(min(low, high)), math.ceil(max(low, high)) + 1)

    def is_possible(at: float) -> bool:
        return at in table if is_tabled else kind == "Ideal" or factor(at).real > _LEAST_FACTOR

    if not all(map(is_possible, steps)):
        steps = range(0)
    others = list(table)[:MOST_STEPS] if is_tabled else [position - 1, position + 1]
    return TapChanger(side, position, steps, steps or [*filter(is_possible, others)], factor)
