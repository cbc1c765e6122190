"""PSS/E's impedance correction tables: a factor on an impedance, against a ratio or an angle."""

import cmath
import math
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from gridsentry.formats.cases.raw.records import Record
from gridsentry.grid.equipment import EquipmentKind

_FULL_LINE = 18


@dataclass(frozen=True)
class Correction:
    """One impedance correction table.

    `settings` ascend, and are ratios or degrees. Past its ends, the factor stays as it is.
    """

    settings: list[float]
    factors: list[complex]

    @property
    def kind(self) -> EquipmentKind:
        """Whether it goes by ratio or by angle. The file does not say, so PSS/E's rule decides."""
        return "shift" if self.settings[0] < 0.5 or self.settings[-1] > 1.5 else "ratio"

    def at(self, setting: float) -> complex:
        return complex(np.interp(setting, self.settings, self.factors))

    def at_tap(self, tap: complex) -> complex:
        return self.at(abs(tap) if self.kind == "ratio" else math.degrees(cmath.phase(tap)))

    def over(self, levels: tuple[float, ...]) -> list[complex]:
        """The factors at the table's corners within the levels' range, or at all of them."""
        low, high = min(levels or self.settings), max(levels or self.settings)
        return [self.at(min(max(setting, low), high)) for setting in self.settings]


def read_corrections(records: Iterable[Record], version: int) -> dict[int, Correction | None]:
    """The correction tables by number, with None for one that makes no sense."""
    tables: dict[int, list[float]] = {}
    numbers: list[float] = []
    for record in records:
        fields = [record.number(place) for place in range(len(record.fields))]
        # From version 34, full lines follow one another until a point that is all zeros.
        is_open = version >= 34 and numbers and len(numbers) % _FULL_LINE == 0 and any(numbers[-3:])
        if is_open and len(fields) % 3 == 0:
            numbers += fields
        else:
            numbers = tables[record.whole(0)] = fields[1:]
    return {number: _likeliest(table, version) for number, table in tables.items()}


def _likeliest(numbers: list[float], version: int) -> Correction | None:
    """Factors are complex from version 34, though some programs still write them as reals.

    If the numbers make sense either way, the factors that stay nearer to 1 are taken.
    """
    readings = [_correction(numbers, width) for width in ((3, 2) if version >= 34 else (2,))]
    return min(
        filter(None, readings),
        key=lambda table: max(abs(cmath.log(factor)) for factor in table.factors),
        default=None,
    )


def _correction(numbers: list[float], width: int) -> Correction | None:
    points = [numbers[at : at + width] for at in range(0, len(numbers), width)]
    while points and not any(points[-1]):
        points.pop()
    if len(points) < 2 or any(len(point) < width or point[1] <= 0 for point in points):
        return None
    if any(one[0] >= other[0] for one, other in pairwise(points)):
        return None
    return Correction([point[0] for point in points], [complex(*point[1:]) for point in points])
