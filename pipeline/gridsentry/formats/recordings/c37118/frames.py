"""The envelope that every frame has, and finding frames in a run of bytes."""

import re
import struct
from binascii import crc_hqx
from collections import Counter
from dataclasses import dataclass
from enum import IntEnum

_HEAD = struct.Struct(">BBHHII")
_OVERHEAD = _HEAD.size + 2
MOST_BODY_BYTES = 0xFFFF - _OVERHEAD
# 0xAA, then any kind of frame in version 1 (2005) or 2 (2011).
SYNC = re.compile(rb"\xaa[\x01\x02\x11\x12\x21\x22\x31\x32\x41\x42\x51\x52]")
# Bounds the checksums worked out for bytes that merely look like many long frames.
_MOST_FALSE_STARTS = 16


class Kind(IntEnum):
    """The type of a frame, as its SYNC word gives it."""

    DATA = 0
    HEADER = 1
    CONFIG_1 = 2
    CONFIG_2 = 3
    COMMAND = 4
    CONFIG_3 = 5


class Request(IntEnum):
    """What a command frame asks of a PMU."""

    STOP = 1
    START = 2
    HEADER = 3
    CONFIG_1 = 4
    CONFIG_2 = 5
    CONFIG_3 = 6


@dataclass(frozen=True, slots=True)
class Frame:
    """One C37.118 frame of any kind, with its body not yet parsed.

    `fraction` counts in the stream's time base, and `quality` is the time-quality byte.
    """

    kind: Kind
    stream: int
    body: bytes
    second: int = 0
    fraction: int = 0
    quality: int = 0

    def to_bytes(self) -> bytes:
        version = 2 if self.kind == Kind.CONFIG_3 else 1
        size, fraction = len(self.body) + _OVERHEAD, self.quality << 24 | self.fraction
        head = _HEAD.pack(0xAA, self.kind << 4 | version, size, self.stream, self.second, fraction)
        return head + self.body + crc_hqx(head + self.body, 0xFFFF).to_bytes(2)


class Splitter:
    """Finds the valid frames in a byte stream, however it is cut. `losses` counts the rest."""

    def __init__(self, losses: Counter[str]) -> None:
        self._losses, self._rest, self._false_starts = losses, b"", 0

    def feed(self, piece: bytes, *, last: bool = False) -> list[Frame]:
        """With `last`, no later bytes continue these, as at the end of a datagram."""
        data, at, frames = self._rest + piece, 0, []
        while sync := SYNC.search(data, at):
            at = self._skip(at, sync.start())
            end = at + int.from_bytes(data[at + 2 : at + 4])
            whole = max(end, at + _OVERHEAD) <= len(data)
            if not whole and not last:
                break
            if not whole or end - at < _OVERHEAD:
                at = self._skip(at, at + 1)
            elif crc_hqx(data[at:end], 0xFFFF) == 0:
                frames.append(_frame(data[at:end]))
                at, self._false_starts = end, 0
            elif end == len(data) or SYNC.match(data, end):
                self._losses["frames skipped for a bad checksum"] += 1
                at = end
            else:
                self._false_starts += 1
                at = self._skip(at, end if self._false_starts > _MOST_FALSE_STARTS else at + 1)
        else:
            half_sync = not last and data.endswith(b"\xaa", at)
            at = self._skip(at, len(data) - half_sync)
        self._rest = data[at:]
        return frames

    def _skip(self, start: int, end: int) -> int:
        if end > start:
            self._losses["bytes skipped that are no whole frame"] += end - start
        return end


def _frame(data: bytes) -> Frame:
    _, kind, _, stream, second, fraction = _HEAD.unpack_from(data)
    body = data[_HEAD.size : -2]
    return Frame(Kind(kind >> 4), stream, body, second, fraction & 0xFFFFFF, fraction >> 24)
