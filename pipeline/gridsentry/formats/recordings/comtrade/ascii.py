"""Data of the type ASCII."""

import math
from contextlib import suppress

import numpy as np

from gridsentry.arrays import Floats
from gridsentry.errors import InputError
from gridsentry.formats.recordings.comtrade.config import Config
from gridsentry.formats.recordings.comtrade.files import Data
from gridsentry.formats.recordings.comtrade.rows import Rows, check_size
from gridsentry.formats.text.decoding import decode

_BLANK = " \t\x1a,"
# Sample number 0 or 1, in four bytes.
_BINARY_STARTS = (b"\0\0\0\0", b"\1\0\0\0")


def read_ascii(data: Data, config: Config, notes: list[str]) -> Rows:
    first_status = 2 + len(config.channels)
    width = first_status + len(config.status_channels)
    check_size(data.content.count(b",") + data.content.count(b"\n"), data.path)
    lines = _lines(data, width, config.samples, notes)
    # No row is wider than its text, so a false channel count cannot ask for much memory.
    table = _numbers(lines, width, data)
    analogue, status = table[:, 2:first_status].copy(), table[:, first_status:]
    highest = np.array([channel.highest for channel in config.channels])
    for code, revision in ((99_999, 1999), (999_999, 1991)):
        # Recorders borrow each other's codes. In a channel that reaches so high, it is a value.
        reserved = ~(highest > code) if config.revision == revision else highest < code
        analogue[(analogue == code) & reserved] = np.nan
    if odd := np.count_nonzero((status != 0) & (status != 1)):
        notes.append(f"{data.path}: {odd:,} statuses are neither 0 nor 1; blanks were read as 0.")
    return Rows(table[:, 0].copy(), table[:, 1].copy(), analogue, np.nan_to_num(status) != 0)


def _lines(data: Data, width: int, declared: int, notes: list[str]) -> dict[int, str]:
    """The rows of `width` fields, by line number."""
    if data.content.startswith(_BINARY_STARTS):
        raise InputError(
            f"{data.path}: the data is binary, but the configuration says ASCII. "
            "Change that line to BINARY, BINARY32 or FLOAT32."
        )
    whole = decode(data.content, data.path)
    text = whole.rstrip("\n \t\x1a")
    last = data.first_line + text.count("\n")
    rows: dict[int, str] = {}
    for number, line in enumerate(text.split("\n"), data.first_line):
        if not line.strip(_BLANK):
            continue
        fields = line.count(",") + 1
        if fields > width:
            *kept, rest = line.split(",", width)
            if not rest.strip(_BLANK):
                line, fields = ",".join(kept), width
        # A file that stops early with no line end may have stopped inside a number.
        unfinished = number == last and text == whole and len(rows) + 1 < declared
        if fields == width and not unfinished:
            rows[number] = line
        elif fields <= width and number == last and (rows or unfinished):
            notes.append(f"{data.path}, line {number}: the last row is cut short, and was skipped.")
        else:
            raise InputError(
                f"{data.path}, line {number}: the row has {fields:,} fields, and the "
                f"configuration calls for {width:,}. Correct the row or the channel counts."
            )
    return rows


def _numbers(lines: dict[int, str], width: int, data: Data) -> Floats:
    table = np.empty((len(lines), width))
    for row, (number, line) in zip(table, lines.items(), strict=True):
        fields = line.split(",")
        try:
            row[:] = [float(field or "nan") for field in fields]
        except ValueError:
            row[:] = [_number(field, data, number) for field in fields]
    table[np.isinf(table)] = np.nan
    return table


def _number(field: str, data: Data, line: int) -> float:
    if not field.strip(_BLANK):
        return math.nan
    with suppress(ValueError):
        return float(field.strip(_BLANK))
    raise InputError(
        f"{data.path}, line {line}: {field.strip()[:40]!r} is not a number. "
        "Correct it, or leave the field empty."
    )
