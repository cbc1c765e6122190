"""Configuration frames 1 to 3, which say what a stream's data frames hold."""

import math
import struct
from dataclasses import dataclass
from typing import Any

from gridsentry.errors import printable
from gridsentry.formats.recordings.c37118.frames import MOST_BODY_BYTES, Frame, Kind

MOST_CHANNELS = 20_000
NAME_BYTES = 16
LAST_PART = 0xFFFF
POLAR, FLOAT_PHASORS, FLOAT_ANALOGUES, FLOAT_FREQUENCY = 1, 2, 4, 8
_PHASOR_STEP = 1e-5
_CURRENT_IN_CONFIG_3 = 8
# Latitude, longitude, elevation, service class, window and group delay.
_PLACE_AND_FILTER = ">fffcii"


@dataclass(frozen=True)
class Phasor:
    """A phasor channel of a PMU.

    A reading is what was sent, times `scale`, turned back by `shift` radians.
    """

    name: str
    is_current: bool = False
    scale: float = 1.0
    shift: float = 0.0


@dataclass(frozen=True)
class Analogue:
    """An analogue channel of a PMU, with the scale and offset of its values."""

    name: str
    scale: float = 1.0
    offset: float = 0.0


@dataclass(frozen=True)
class Pmu:
    """One PMU's part of a configuration.

    `form` is the FORMAT word. `digitals` has 16 names for each word, lowest bit first.
    """

    station: str
    id: int
    phasors: tuple[Phasor, ...] = ()
    analogues: tuple[Analogue, ...] = ()
    digitals: tuple[str, ...] = ()
    form: int = POLAR | FLOAT_PHASORS | FLOAT_ANALOGUES | FLOAT_FREQUENCY
    nominal_hz: int = 60


@dataclass(frozen=True)
class Config:
    """What a stream's data frames hold, and how often they come.

    `rate` is frames a second or, when negative, seconds a frame.
    """

    pmus: tuple[Pmu, ...]
    rate: int
    time_base: int = 1_000_000

    @property
    def interval_seconds(self) -> float:
        return 1 / self.rate if self.rate > 0 else -self.rate


class _Fields:
    """A cursor over a configuration frame's body. `third` is true for a CFG-3 frame."""

    def __init__(self, body: bytes, third: bool) -> None:
        self._body, self._at, self.third, self.channels = body, 0, third, 0

    def take(self, layout: str) -> tuple[Any, ...]:
        start, self._at = self._at, self._at + struct.calcsize(layout)
        if self._at > len(self._body):
            raise ValueError("it declares more than it holds")
        return struct.unpack_from(layout, self._body, start)

    def name(self) -> str:
        size = self.take("B")[0] if self.third else NAME_BYTES
        raw: bytes = self.take(f"{size}s")[0].partition(b"\0")[0]
        try:
            text = raw.decode()
        except UnicodeDecodeError:
            text = raw.decode("latin-1")
        return printable(" ".join(text.split()))


def parse_config(kind: Kind, body: bytes) -> Config:
    """For kind 3, `body` is its parts joined, without their numbers. Raises ValueError."""
    fields = _Fields(body, kind == Kind.CONFIG_3)
    time_base, count = fields.take(">IH")
    time_base &= 0xFFFFFF
    if not time_base or not count:
        raise ValueError("its time base or its number of PMUs is zero")
    pmus = tuple(_parse_pmu(fields) for _ in range(count))
    return Config(pmus, fields.take(">h")[0], time_base)


def _parse_pmu(fields: _Fields) -> Pmu:
    station = fields.name()
    code, form, phasor_count, analogue_count, words = fields.take(
        ">H16x4H" if fields.third else ">5H"
    )
    fields.channels += 2 * phasor_count + 2 + analogue_count + 16 * words
    if fields.channels > MOST_CHANNELS:
        raise ValueError(f"it declares more than the limit of {MOST_CHANNELS:,} channels")
    phasor_names, analogue_names, digitals = (
        [fields.name() for _ in range(count)]
        for count in (phasor_count, analogue_count, 16 * words)
    )
    phasors = tuple(_parse_phasor(fields, name, form) for name in phasor_names)
    # Before CFG-3, the standard leaves the meaning of an analogue's factor to the user.
    scaling = ">ff" if fields.third else "4x"
    analogues = tuple(Analogue(name, *fields.take(scaling)) for name in analogue_names)
    fields.take(f"{4 * words}x")
    if fields.third:
        fields.take(_PLACE_AND_FILTER)
    nominal_hz = 50 if fields.take(">H2x")[0] & 1 else 60
    return Pmu(station, code, phasors, analogues, tuple(digitals), form & 0xF, nominal_hz)


def _parse_phasor(fields: _Fields, name: str, form: int) -> Phasor:
    if fields.third:
        kind, scale, shift = fields.take(">2xBxff")
        if form & FLOAT_PHASORS and not scale:
            scale = 1.0
        return Phasor(name, bool(kind & _CURRENT_IN_CONFIG_3), scale, shift)
    (word,) = fields.take(">I")
    scale = 1.0 if form & FLOAT_PHASORS else (word & 0xFFFFFF) * _PHASOR_STEP
    return Phasor(name, bool(word >> 24 & 1), scale)


def config_frames(config: Config, kind: Kind, stream: int, second: int = 0) -> list[Frame]:
    """One frame or, of kind 3, as many as it takes. Kinds 1 and 2 cut names to 16 bytes."""
    blocks = b"".join(_pmu_bytes(pmu, kind == Kind.CONFIG_3) for pmu in config.pmus)
    body = struct.pack(">IH", config.time_base, len(config.pmus)) + blocks
    body += struct.pack(">h", config.rate)
    if kind != Kind.CONFIG_3:
        return [Frame(kind, stream, body, second)] if len(body) <= MOST_BODY_BYTES else []
    # Small enough for a datagram.
    size = 60_000
    parts = [body[start : start + size] for start in range(0, len(body), size)]
    numbers = [*range(1, len(parts)), LAST_PART] if len(parts) > 1 else [0]
    return [
        Frame(kind, stream, number.to_bytes(2) + part, second)
        for number, part in zip(numbers, parts, strict=True)
    ]


def _pmu_bytes(pmu: Pmu, third: bool) -> bytes:
    def name(text: str) -> bytes:
        raw = text.encode()[: 255 if third else NAME_BYTES]
        return bytes([len(raw)]) + raw if third else raw.ljust(NAME_BYTES)

    words = len(pmu.digitals) // 16
    counts = (pmu.id, pmu.form, len(pmu.phasors), len(pmu.analogues), words)
    parts = [name(pmu.station), struct.pack(">H16x4H" if third else ">5H", *counts)]
    parts += [name(phasor.name) for phasor in pmu.phasors]
    parts += [name(analogue.name) for analogue in pmu.analogues]
    parts += map(name, pmu.digitals)
    for phasor in pmu.phasors:
        if third:
            positive_sequence = 1 | _CURRENT_IN_CONFIG_3 * phasor.is_current
            parts.append(struct.pack(">2xBxff", positive_sequence, phasor.scale, phasor.shift))
        else:
            parts.append((phasor.is_current << 24 | round(phasor.scale / _PHASOR_STEP)).to_bytes(4))
    for analogue in pmu.analogues:
        scaling = struct.pack(">ff", analogue.scale, analogue.offset)
        parts.append(scaling if third else (1).to_bytes(4))
    parts.append(b"\0\0\xff\xff" * words)
    if third:
        parts.append(struct.pack(_PLACE_AND_FILTER, math.inf, math.inf, math.inf, b"M", 0, 0))
    return b"".join(parts) + struct.pack(">HH", pmu.nominal_hz == 50, 0)
