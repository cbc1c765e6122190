"""A text file in pieces of whole lines, as UTF-8 with line feeds, whatever it was saved as."""

import codecs
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from gridsentry.errors import InputError
from gridsentry.formats.text.decoding import decode, wide_encoding
from gridsentry.formats.text.packing import Member

MOST_LINE_BYTES = 2**23
_PIECE_BYTES = 2**24


def pieces(member: Member, encoding: str | None, notes: list[str]) -> Iterator[tuple[int, bytes]]:
    """The text in pieces of whole lines, each with the number of its first line."""
    line, rest = 1, b""
    with member.open() as read:
        data = read(_PIECE_BYTES)
        wide = wide_encoding(data)
        transcoder = codecs.getincrementaldecoder(wide)("replace") if wide else None
        encoding = "utf-8" if wide or data.startswith(codecs.BOM_UTF8) else encoding
        while data:
            ahead = read(_PIECE_BYTES)
            data = rest + (transcoder.decode(data, not ahead).encode() if transcoder else data)
            end = _last_line_end(data) if ahead else len(data)
            piece, rest, data = data[:end], data[end:], ahead
            first = min(
                (at for at in map(piece.find, (b"\n", b"\r")) if at >= 0), default=len(piece)
            )
            if max(first, len(rest)) > MOST_LINE_BYTES:
                raise InputError(
                    f"{member.label}, line {line} or later: a line is longer than 8 MiB."
                    " Look for a stray quote, or give rows of time, id and value."
                )
            if not piece.isascii() or b"\0" in piece or piece.endswith(b"\x1a"):
                stated = None if encoding == "utf-8" and not wide else encoding
                piece = decode(piece, Path(member.label), encoding=stated, notes=notes).encode()
            elif b"\r" in piece:
                piece = piece.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
            yield line, piece
            line += count_lines(piece)


def count_lines(piece: bytes) -> int:
    """`piece.count(b"\\n")`, which takes several times as long."""
    text, step = np.frombuffer(piece, np.uint8), 2**18
    parts = (text[at : at + step] for at in range(0, len(text), step))
    return sum(int(np.count_nonzero(part == ord("\n"))) for part in parts)


def _last_line_end(data: bytes) -> int:
    """The last place to cut: never inside quotes, nor between a carriage return and a line feed."""
    end = len(data) - 1
    quotes = data.count(b'"', 0, end) if b'"' in data else 0
    for _ in range(1000):
        before, end = end, data.rfind(b"\n", 0, end)
        end = end if end >= 0 else data.rfind(b"\r", 0, before)
        quotes -= data.count(b'"', max(end, 0), before)
        if end < 0 or quotes % 2 == 0:
            return end + 1
    return data.rfind(b"\n") + 1
