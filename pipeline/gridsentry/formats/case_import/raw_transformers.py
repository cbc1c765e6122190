"""PSS/E's transformers, whose codes CW, CZ and CM give the units of their data."""

import cmath
import math

from gridsentry.formats.case_import.draft import CaseError, Draft, from_magnitude, star_of
from gridsentry.formats.case_import.raw_records import Record, Records

_CORRECTION_TABLE_FIELD = {32: 13, 33: 13, 34: 22, 35: 23}
# For each status of a three-winding transformer, the windings that are in service.
_WINDINGS_IN = ((), (0, 1, 2), (0, 2), (0, 1), (1, 2))


def add_transformer(draft: Draft, head: Record, records: Records, version: int) -> None:
    ends = [head.bus(0), head.bus(1), *([head.bus(2)] if head.whole(2) else [])]
    kvs = [draft.bus(end).kv for end in ends]
    cw, cz = head.code(4, "CW", range(1, 4)), head.code(5, "CZ", range(1, 4))
    cm = head.code(6, "CM", range(1, 3))
    status = head.code(11, "STAT", range(2 if len(ends) == 2 else 5))
    measured = records.take()
    places = [0] if len(ends) == 2 else [0, 3, 6]
    between = [_impedance(measured, place, cz, draft.base_mva) for place in places]
    windings, ratios = [], []
    for kv in kvs:
        windings.append(records.take())
        ratios.append(_ratio(windings[-1], cw, kv))
    magnetising = head.pair(7)
    if cm == 2:
        rating = measured.number(2) or draft.base_mva
        on_nominal = from_magnitude(-abs(magnetising.imag) * rating, magnetising.real / 1e6)
        magnetising = on_nominal / draft.base_mva / _nominal(windings[0], kvs[0]) ** 2
    if any(winding.number(_CORRECTION_TABLE_FIELD[version]) for winding in windings):
        draft.remark("impedance correction tables are not applied to", "-".join(map(str, ends)))
    if len(ends) == 2:
        draft.add_branch(
            (ends[0], ends[1]),
            between[0],
            closed=status == 1,
            ratios=(ratios[0], abs(ratios[1])),
            shunts=(magnetising, 0),
        )
        return
    star = draft.add_star(ends, live=status > 0)
    middle = draft.bus(star)
    middle.magnitude = measured.number(9, middle.magnitude)
    middle.degrees = measured.number(10, middle.degrees)
    for winding, impedance in enumerate(star_of(*between)):
        draft.add_branch(
            (ends[winding], star),
            impedance,
            closed=winding in _WINDINGS_IN[status],
            ratios=(ratios[winding], 1),
            shunts=(0 if winding else magnetising, 0),
        )


def _impedance(record: Record, place: int, cz: int, base_mva: float) -> complex:
    stated = complex(record.number(place), record.number(place + 1, None))
    if cz == 1:
        return stated
    rating = record.number(place + 2) or base_mva
    if cz == 3:
        resistance = stated.real / 1e6 / rating
        if resistance > abs(stated.imag):
            raise CaseError("the load loss is more than the impedance allows. Check CZ")
        stated = from_magnitude(stated.imag, resistance)
    return stated * base_mva / rating


def _nominal(winding: Record, kv: float) -> float:
    """A winding's nominal voltage, per unit of its bus's."""
    return winding.number(1) / kv if winding.number(1) and kv else 1.0


def _ratio(winding: Record, cw: int, kv: float) -> complex:
    if cw == 2 and not kv:
        raise CaseError("this winding's voltage is in kV, so its bus needs a base voltage")
    # MATPOWER writes a ratio of 0 for 1.
    ratio = winding.number(0) / (kv if cw == 2 else 1) or 1.0
    if cw == 3:
        ratio *= _nominal(winding, kv)
    return cmath.rect(ratio, math.radians(winding.number(2)))
