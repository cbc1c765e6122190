"""A pandapower network, of its version 2 or 3."""

import cmath
import math
import re
from collections.abc import Callable
from functools import partial

from gridsentry.errors import InputError
from gridsentry.formats.case_import.draft import (
    ISOLATED,
    PQ,
    PV,
    SLACK,
    Bus,
    CaseError,
    Draft,
    from_magnitude,
    star_of,
)
from gridsentry.formats.case_import.pandapower_tables import Row, open_net, rows_of

_LEFT_OUT = ("motor", "asymmetric_load", "asymmetric_sgen", "svc", "ssc", "tcsc", "vsc")
_SIDES = ("hv", "mv", "lv")


def read_pandapower(text: str, source: str) -> Draft:
    reader = _Reader()
    try:
        return reader.read(text)
    except CaseError as fault:
        raise InputError(f"{source}{reader.place}: {fault}.") from None
    except ArithmeticError:
        raise InputError(f"{source}{reader.place}: a value is zero or out of range.") from None


class _Reader:
    """`place` is the table and row being read."""

    place = ""

    def read(self, text: str) -> Draft:
        self.net = open_net(text)
        if "sn_kva" in self.net:
            raise CaseError("pandapower 1 wrote this. Load it in a later version and save it again")
        settings = Row(0, self.net)
        self.draft, self.hertz = Draft(settings.number("sn_mva", 1)), settings.number("f_hz", 50)
        self.opened: dict[tuple[str, float], list[int]] = {}
        self._number_buses(rows_of(self.net, "bus"))
        handlers: dict[str, Callable[[Row], None]] = {
            "bus": self._bus,
            "load": self._load,
            "ext_grid": self._external_grid,
            "gen": self._generator,
            "sgen": partial(self._fixed_source, 1),
            "storage": partial(self._fixed_source, -1),
            "shunt": self._shunt,
            "ward": self._ward,
            "xward": self._extended_ward,
            "dcline": self._dc_line,
            "switch": self._switch,
            "line": self._line,
            "trafo": self._transformer,
            "trafo3w": self._three_windings,
            "impedance": self._impedance,
            **{table: partial(self._leave_out, table) for table in _LEFT_OUT},
        }
        for table, handle in handlers.items():
            self.place = f", {table}"
            for row in rows_of(self.net, table):
                self.place = f", {table} {row.index}"
                handle(row)
        self.draft.guess_angles()
        return self.draft

    def _number_buses(self, rows: list[Row]) -> None:
        self.numbers: dict[float, int] = {row.index: row.index for row in rows}
        chosen = "index"
        for column in ("id", "name"):
            numbers = [_whole(row.cells.get(column)) for row in rows]
            if None not in numbers and len(set(numbers)) == len(rows):
                pairs = zip(rows, numbers, strict=True)
                self.numbers, chosen = {row.index: number or 0 for row, number in pairs}, column
                break
        self.draft.remark("bus numbers are taken from the bus table's column", chosen)
        zones = sorted({str(row.cells.get("zone")) for row in rows})
        stated = [_whole(zone) for zone in zones]
        areas = range(1, len(zones) + 1) if None in stated else [area or 0 for area in stated]
        self.areas = dict(zip(zones, areas, strict=True))

    def _at(self, row: Row, column: str = "bus") -> int:
        if (index := row.number(column)) not in self.numbers:
            raise CaseError(f"{column} is {index:g}, which is not in the bus table")
        return self.numbers[index]

    def _bus(self, row: Row) -> None:
        area = self.areas[str(row.cells.get("zone"))]
        bus = Bus(PQ if row.in_service else ISOLATED, area, row.number("vn_kv"))
        self.draft.add_bus(self.numbers[row.index], bus)

    def _load(self, row: Row) -> None:
        number = self._at(row)
        if not row.in_service:
            self.draft.leave_out("loads that are out of service", number)
            return
        self.draft.bus(number).load += row.power()
        if any(row.number(key, 0) for key in row.cells if str(key).startswith("const_")):
            self.draft.remark("loads that vary with voltage are fixed at buses", number)

    def _hold_voltage(self, number: int, power: float, volts: float, kind: int, on: bool) -> None:
        self.draft.add_source(number, power, volts, running=on)
        if on:
            bus = self.draft.bus(number)
            bus.kind, bus.magnitude = max(bus.kind, kind), volts

    def _external_grid(self, row: Row) -> None:
        self._hold_voltage(self._at(row), 0, row.number("vm_pu", 1), SLACK, row.in_service)
        self.draft.bus(self._at(row)).degrees = row.number("va_degree", 0)

    def _generator(self, row: Row) -> None:
        kind, volts = SLACK if row.number("slack", 0) else PV, row.number("vm_pu", 1)
        self._hold_voltage(self._at(row), row.power().real, volts, kind, row.in_service)

    def _fixed_source(self, sign: int, row: Row) -> None:
        self.draft.add_source(self._at(row), sign * row.power(), running=row.in_service)

    def _shunt(self, row: Row) -> None:
        bus = self.draft.bus(self._at(row))
        steps = row.number("step", 1) * row.in_service
        if not steps:
            self.draft.leave_out("switched shunts that are off", self._at(row))
        if row.number("step_dependency_table", 0):
            self.draft.remark("characteristic tables are not applied to", self.place[2:])
        bus.shunt += row.power().conjugate() * steps * (bus.kv / row.number("vn_kv", bus.kv)) ** 2

    def _ward(self, row: Row) -> None:
        bus = self.draft.bus(self._at(row))
        bus.load += row.power("ps_mw", "qs_mvar") * row.in_service
        bus.shunt += row.power("pz_mw", "qz_mvar").conjugate() * row.in_service

    def _extended_ward(self, row: Row) -> None:
        self._ward(row)
        self.draft.leave_out("the voltage sources of extended wards", self._at(row))

    def _dc_line(self, row: Row) -> None:
        sent = row.number("p_mw")
        received = abs(sent) * (1 - row.number("loss_percent", 0) / 100) - row.number("loss_mw", 0)
        powers = (-sent, received) if sent >= 0 else (received, sent)
        for end, power in zip(("from", "to"), powers, strict=True):
            volts = row.number(f"vm_{end}_pu", 1)
            self._hold_voltage(self._at(row, f"{end}_bus"), power, volts, PV, row.in_service)

    def _leave_out(self, table: str, row: Row) -> None:
        for column in ("bus", "from_bus", "to_bus"):
            if column in row.cells:
                self.draft.leave_out(f"elements of the table {table}", self._at(row, column))

    def _switch(self, row: Row) -> None:
        kind, closed, number = str(row.cells.get("et")), row.number("closed", 1), self._at(row)
        if kind == "b":
            ohms = 1j * row.number("z_ohm", 0)
            ends = (number, self._at(row, "element"))
            self.draft.add_branch(ends, ohms / self._base_ohms(number), closed=bool(closed))
        elif not closed:
            self.opened.setdefault((kind, row.number("element")), []).append(number)
            self.draft.remark("an open switch opens both ends of its branch, at buses", number)

    def _base_ohms(self, number: int) -> float:
        return self.draft.bus(number).kv ** 2 / self.draft.base_mva

    def _line(self, row: Row) -> None:
        ends = (self._at(row, "from_bus"), self._at(row, "to_bus"))
        km, count, base = (
            row.number("length_km"),
            row.number("parallel", 1),
            self._base_ohms(ends[0]),
        )
        ohms = complex(row.number("r_ohm_per_km"), row.number("x_ohm_per_km")) * km / count
        leakage = row.number("g_us_per_km", 0) * 1e-6 * km * count * base / 2
        self.draft.add_branch(
            ends,
            ohms / base,
            closed=row.in_service and ("l", row.index) not in self.opened,
            charging=math.tau * self.hertz * row.number("c_nf_per_km", 0) / 1e9 * km * count * base,
            shunts=(leakage, leakage),
        )

    def _impedance(self, row: Row) -> None:
        ends = (self._at(row, "from_bus"), self._at(row, "to_bus"))
        scale = self.draft.base_mva / row.number("sn_mva")
        forward = complex(row.number("rft_pu"), row.number("xft_pu"))
        if forward != complex(row.number("rtf_pu"), row.number("xtf_pu")):
            self.draft.remark("the from-to value serves both ways in", self.place[2:])
        start, end = (complex(row.number(f"g{e}_pu", 0), row.number(f"b{e}_pu", 0)) for e in "ft")
        shunts = (start / scale, end / scale)
        self.draft.add_branch(ends, forward * scale, closed=row.in_service, shunts=shunts)

    def _ratio(self, row: Row, side: str) -> complex:
        """A winding's tapped voltage, per unit of its bus's."""
        nominal = row.number(f"vn_{side}_kv") / self.draft.bus(self._at(row, f"{side}_bus")).kv
        if row.number("tap_dependency_table", 0) and side == "hv":
            self.draft.remark("characteristic tables are not applied to", self.place[2:])
        return nominal * _tap(row, "tap", side) * _tap(row, "tap2", side)

    def _magnetising(self, row: Row, rating: float) -> complex:
        apparent = row.number("i0_percent", 0) / 100 * rating
        return from_magnitude(-abs(apparent), row.number("pfe_kw", 0) / 1000) / self.draft.base_mva

    def _short_circuit(self, row: Row, infix: str, rating: float) -> complex:
        percent = from_magnitude(
            row.number(f"vk{infix}_percent"), row.number(f"vkr{infix}_percent")
        )
        return percent / 100 * self.draft.base_mva / rating

    def _transformer(self, row: Row) -> None:
        rating, count = row.number("sn_mva"), row.number("parallel", 1)
        shift = cmath.rect(1, math.radians(row.number("shift_degree", 0)))
        windings = [
            (self._at(row, "hv_bus"), self._ratio(row, "hv") * shift),
            (self._at(row, "lv_bus"), self._ratio(row, "lv")),
        ]
        # As in MATPOWER and PSS/E, the branch starts at its tap.
        (start, near), (end, far) = windings[:: -1 if row.cells.get("tap_side") == "lv" else 1]
        half = self._magnetising(row, rating) * count / 2
        self.draft.add_branch(
            (start, end),
            self._short_circuit(row, "", rating) / count,
            closed=row.in_service and ("t", row.index) not in self.opened,
            ratios=(near, far),
            shunts=(half / abs(near) ** 2, half / abs(far) ** 2),
        )

    def _three_windings(self, row: Row) -> None:
        ends = [self._at(row, f"{side}_bus") for side in _SIDES]
        ratings = [row.number(f"sn_{side}_mva") for side in _SIDES]
        between = [
            self._short_circuit(row, f"_{side}", min(ratings[at], ratings[(at + 1) % 3]))
            for at, side in enumerate(_SIDES)
        ]
        star = self.draft.add_star(ends, live=row.in_service)
        half = self._magnetising(row, ratings[0]) / 2
        for side, end, impedance in zip(_SIDES, ends, star_of(*between), strict=True):
            lag = cmath.rect(1, -math.radians(row.number(f"shift_{side}_degree", 0)))
            ratio = self._ratio(row, side) * lag
            at_star = 1 / _tap(row, "tap", side) if row.number("tap_at_star_point", 0) else 1
            self.draft.add_branch(
                (end, star),
                impedance,
                closed=row.in_service and end not in self.opened.get(("t3", row.index), []),
                ratios=(ratio * at_star, at_star),
                shunts=(half / abs(ratio) ** 2, half) if side == "hv" else (0, 0),
            )


def _tap(row: Row, changer: str, side: str) -> complex:
    """What a tap changer multiplies one side's voltage by."""
    older = "Ideal" if row.number(f"{changer}_phase_shifter", 0) else "Ratio"
    kind = row.cells.get(f"{changer}_changer_type", older)
    if row.cells.get(f"{changer}_side") != side or kind not in ("Ratio", "Symmetrical", "Ideal"):
        return 1
    neutral = row.number(f"{changer}_neutral", 0)
    steps = row.number(f"{changer}_pos", neutral) - neutral
    rise = steps * row.number(f"{changer}_step_percent", 0) / 100
    angle = math.radians(row.number(f"{changer}_step_degree", 0))
    if kind != "Ideal":
        return 1 + cmath.rect(rise, angle)
    return cmath.rect(1, steps * angle if angle else 2 * math.asin(max(-1, min(1, rise / 2))))


def _whole(value: object) -> int | None:
    match = re.fullmatch(r"\s*([0-9]{1,9})(\.0)?\s*", str(value))
    return int(match[1]) if match else None
