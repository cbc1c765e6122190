"""The lines of a configuration that describe its channels."""

import math
from dataclasses import dataclass

from gridsentry.formats.recordings.comtrade.lines import Lines, number_in

MOST_CHANNELS = 10_000


@dataclass(frozen=True)
class Channel:
    """An analogue channel. Its value is `gain` times the stored number, plus `offset`."""

    name: str
    unit: str
    phase: str
    circuit: str
    gain: float
    offset: float
    # Seconds by which its samples follow the record's times.
    skew: float
    # The largest stored number that the recorder declares, or NaN.
    highest: float
    # The instrument transformer's primary over its secondary, or NaN.
    ratio: float
    # The side that its values stand for: "primary", "secondary", or "" if not stated.
    side: str


@dataclass(frozen=True)
class StatusChannel:
    """A digital channel, whose values are 0 or 1."""

    name: str
    phase: str
    circuit: str


def parse_channels(lines: Lines) -> tuple[list[Channel], list[StatusChannel]]:
    what = "channel counts such as 8,4A,4D"
    total, *kinds = lines.take(what, 2)
    counts = {kind[-1:].upper(): kind[:-1] for kind in kinds}
    if len(counts) < len(kinds) or not set(counts) <= {"A", "D"}:
        raise lines.expected(what, ",".join([total, *kinds]))
    analogue = lines.count(counts.get("A", "0"), "the number of analogue channels", MOST_CHANNELS)
    status = lines.count(counts.get("D", "0"), "the number of status channels", MOST_CHANNELS)
    if not analogue + status:
        raise lines.fault("the record has no channels")
    return (
        [_analogue(lines, f"analogue channel {i + 1} of {analogue}") for i in range(analogue)],
        [_status(lines, f"status channel {i + 1} of {status}") for i in range(status)],
    )


def _analogue(lines: Lines, what: str) -> Channel:
    fields = lines.take(what, 7)
    # A comma in a name, or a decimal comma, would shift the numbers into the wrong fields.
    if len(fields) > 13 or len(fields) == 11 or (len(fields) < 13 and fields[-1].isalpha()):
        raise lines.fault(f"{what} has {len(fields)} fields, not 10 or 13; look at its commas")
    fields += [""] * (13 - len(fields))
    number, name, phase, circuit, unit, gain, offset, skew, _, highest = fields[:10]
    primary, secondary = number_in(fields[10]), number_in(fields[11])
    return Channel(
        name=name or f"A{number}",
        unit=unit,
        phase=phase,
        circuit=circuit,
        gain=lines.real(gain, f"the multiplier of {what}"),
        offset=lines.real(offset, f"the offset of {what}", blank=0.0),
        skew=lines.real(skew, f"the skew of {what}", blank=0.0) / 1e6,
        highest=number_in(highest),
        ratio=primary / secondary if primary > 0 and secondary > 0 else math.nan,
        side={"P": "primary", "S": "secondary"}.get(fields[12][:1].upper(), ""),
    )


def _status(lines: Lines, what: str) -> StatusChannel:
    fields = lines.take(what, 2)
    if len(fields) >= 10:
        raise lines.fault(f"expected {what}, found an analogue one: the channel counts are wrong")
    # Before 1999 a status line held only the number, the name and the normal state.
    phase, circuit = fields[2:4] if len(fields) >= 5 else ("", "")
    return StatusChannel(fields[1] or f"D{fields[0]}", phase, circuit)
