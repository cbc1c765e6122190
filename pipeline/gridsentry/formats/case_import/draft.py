"""A case as it is gathered, element by element. Powers are in MVA, and the rest per unit."""

import cmath
import math
from dataclasses import dataclass, field
from typing import Any

from gridsentry.errors import some_of

PQ, PV, SLACK, ISOLATED = 1, 2, 3, 4
# Per unit on 100 MVA.
LEAST_REACTANCE = 1e-4


class CaseError(ValueError):
    """What is wrong with an element. The reader adds where it stands."""


@dataclass
class Bus:
    kind: int
    area: int
    kv: float
    magnitude: float = 1.0
    degrees: float = 0.0
    load: complex = 0j
    shunt: complex = 0j


@dataclass
class Draft:
    base_mva: float
    buses: dict[int, Bus] = field(default_factory=dict)
    _branches: list[list[float]] = field(default_factory=list)
    _sources: list[tuple[int, complex, float | None, bool]] = field(default_factory=list)
    _remarks: dict[str, list[object]] = field(default_factory=dict)
    _last_star: int = 0

    def __post_init__(self) -> None:
        if not self.base_mva > 0:
            raise CaseError(f"the system base is {self.base_mva:g} MVA. It must be above zero")

    def remark(self, what: str, where: object) -> None:
        self._remarks.setdefault(what, []).append(where)

    def notes(self) -> list[str]:
        return [f"{what}: {some_of(places)}." for what, places in self._remarks.items()]

    def bus(self, number: int) -> Bus:
        if number not in self.buses:
            raise CaseError(f"bus {number} is not among the buses")
        return self.buses[number]

    def add_bus(self, number: int, bus: Bus) -> None:
        if number in self.buses:
            raise CaseError(f"bus {number} is listed twice. Give each bus its own number")
        self.buses[number] = bus

    def add_star(self, ends: list[int], *, live: bool) -> int:
        """The middle of a three-winding transformer, numbered from the next power of ten."""
        first = self.bus(ends[0])
        number = self._last_star = (self._last_star or 10 ** len(str(max(self.buses)))) + 1
        kind = PQ if live else ISOLATED
        self.add_bus(number, Bus(kind, first.area, first.kv, first.magnitude, first.degrees))
        self.remark(
            "each three-winding transformer is three branches to a new bus",
            f"{number} for {'-'.join(map(str, ends))}",
        )
        return number

    def add_source(
        self, bus: int, power: complex, set_voltage: float | None = None, *, running: bool
    ) -> None:
        self.bus(bus)
        self._sources.append((bus, power, set_voltage, running))

    def leave_out(self, what: str, bus: int) -> None:
        """An idle generator stands in, so that the bus is not held to zero injection."""
        if bus in self.buses:
            self.add_source(bus, 0j, running=False)
        self.remark(f"{what} are left out, and the injection is left free, at buses", bus)

    def add_branch(
        self,
        ends: tuple[int, int],
        impedance: complex,
        *,
        closed: bool,
        charging: float = 0.0,
        ratios: tuple[complex, complex] = (1, 1),
        shunts: tuple[complex, complex] = (0, 0),
    ) -> None:
        """The impedance lies between two ideal transformers, and `shunts` outside them."""
        name, buses = f"{ends[0]}-{ends[1]}", [self.bus(end) for end in ends]
        if ends[0] == ends[1]:
            raise CaseError(f"a branch joins bus {ends[0]} to itself")
        if not all(ratios):
            raise CaseError(f"the transformer {name} has a ratio of zero")
        if abs(impedance) < 1e-12:
            impedance = 1j * LEAST_REACTANCE * self.base_mva / 100
            self.remark("branches with no impedance were given a tiny reactance", name)
        if any(shunts) and closed and all(bus.kind != ISOLATED for bus in buses):
            for bus, shunt in zip(buses, shunts, strict=True):
                bus.shunt += shunt * self.base_mva
            self.remark("line shunts and magnetising admittances were moved to the buses of", name)
        tap, series = ratios[0] / ratios[1], impedance * abs(ratios[1]) ** 2
        turns = [0 if tap == 1 else abs(tap), math.degrees(cmath.phase(tap))]
        self._branches.append(
            [*ends, series.real, series.imag, charging, 0, 0, 0, *turns, closed, -360, 360]
        )

    def guess_angles(self) -> None:
        """Carry the phase shifts out from the slack: a flat start fails across 150 degrees."""
        steps: dict[int, list[tuple[int, float]]] = {number: [] for number in self.buses}
        for start, end, *_, shift, closed, _, _ in self._branches:
            if closed:
                steps[int(start)].append((int(end), -shift))
                steps[int(end)].append((int(start), shift))
        reached = [number for number, bus in self.buses.items() if bus.kind == SLACK]
        seen = set(reached)
        for near in reached:
            for far, shift in steps[near]:
                if far not in seen:
                    self.buses[far].degrees = self.buses[near].degrees + shift
                    seen.add(far)
                    reached.append(far)

    def tables(self) -> dict[str, Any]:
        """Ratings and limits, which we do not use, are left wide open."""
        held = {bus: volts for bus, _, volts, running in self._sources if volts and running}
        gen = []
        for bus, power, own, running in self._sources:
            volts = own or held.get(bus, self.buses[bus].magnitude)
            output = [power.real, power.imag, 9999, -9999]
            gen.append([bus, *output, volts, self.base_mva, running, 9999, -9999])
        rows = []
        for number, at in self.buses.items():
            drawn = [at.load.real, at.load.imag, at.shunt.real, at.shunt.imag]
            voltage = [at.magnitude, at.degrees, at.kv]
            rows.append([number, at.kind, *drawn, at.area, *voltage, 1, 1.1, 0.9])
        return {"baseMVA": self.base_mva, "bus": rows, "gen": gen, "branch": self._branches}


def star_of(z12: complex, z23: complex, z31: complex) -> list[complex]:
    """Each winding's own impedance, from those measured between pairs."""
    return [(z12 + z31 - z23) / 2, (z12 + z23 - z31) / 2, (z23 + z31 - z12) / 2]


def from_magnitude(magnitude: float, real: float) -> complex:
    """The imaginary part takes the magnitude's sign."""
    return complex(real, math.copysign(math.sqrt(max(magnitude**2 - real**2, 0)), magnitude))
