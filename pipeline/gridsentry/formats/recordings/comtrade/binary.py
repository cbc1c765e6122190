"""Data of the types BINARY, BINARY32 and FLOAT32."""

import re

import numpy as np

from gridsentry.arrays import Floats
from gridsentry.errors import InputError
from gridsentry.formats.recordings.comtrade.config import BINARY_TYPES, Config
from gridsentry.formats.recordings.comtrade.files import Data
from gridsentry.formats.recordings.comtrade.rows import Rows, check_size

_NO_STAMP = 0xFFFFFFFF
_TEXT_ROW = re.compile(rb" *\d+ *,[ \d,.+-]{3}[ -~\r\n]{8}")


def read_binary(data: Data, config: Config, notes: list[str]) -> Rows:
    if _TEXT_ROW.match(data.content):
        raise InputError(
            f"{data.path}: the data is text, but the configuration says {config.data_type}. "
            "Change that line to ASCII."
        )
    stored = np.dtype(BINARY_TYPES[config.data_type])
    statuses = len(config.status_channels)
    layout = np.dtype(
        [
            ("number", "<u4"),
            ("stamp", "<u4"),
            ("analogue", stored, (len(config.channels),)),
            ("status", "u1", (2 * -(-statuses // 16),)),
        ]
    )
    rows = np.frombuffer(data.content, layout, _whole_rows(data, layout.itemsize, notes))
    check_size(len(rows) * (2 + len(config.channels) + statuses // 8), data.path)
    numbers = rows["number"].astype(float)
    count = _aligned_rows(numbers, config.samples, data, layout.itemsize)
    if count < len(rows):
        stray = (len(rows) - count) * layout.itemsize
        notes.append(f"{data.path}: {stray:,} stray bytes after the last sample were skipped.")
        rows, numbers = rows[:count], numbers[:count]
    with np.errstate(invalid="ignore"):
        analogue = rows["analogue"].astype(float)
    if stored.kind == "f":
        analogue[~(np.abs(analogue) < np.finfo(stored).max)] = np.nan
    else:
        analogue[analogue == np.iinfo(stored).min] = np.nan
    stamps = np.where(rows["stamp"] == _NO_STAMP, np.nan, rows["stamp"])
    known = ~np.isnan(stamps)
    # The counter wraps after 4.3 s of nanoseconds, or 72 minutes of microseconds.
    stamps[known] += 2.0**32 * np.cumsum(np.diff(stamps[known], prepend=0) < -(2.0**31))
    status = np.unpackbits(rows["status"], axis=1, count=statuses, bitorder="little")
    return Rows(numbers, stamps, analogue, status.astype(bool))


def _whole_rows(data: Data, size: int, notes: list[str]) -> int:
    """How many rows there are before any padding."""
    content = data.content
    unpadded = len(content.rstrip(b"\x1a\0"))
    # A row may itself end in bytes that look like padding.
    count = min(-(-unpadded // size), len(content) // size)
    if count > 1 and not content[(count - 1) * size : count * size].strip(b"\r\n\x1a\0"):
        count -= 1
    if rest := len(content) - count * size:
        stray = content[count * size :].strip(b"\r\n\x1a\0")
        what = "make no whole row" if stray else "are padding"
        notes.append(f"{data.path}: the last {rest:,} bytes {what}, and were skipped.")
    return count


def _aligned_rows(numbers: Floats, declared: int, data: Data, size: int) -> int:
    """Bytes lost or added shift every later row, and turn its sample number into noise."""
    steps = np.diff(numbers)
    # Recorders skip samples, begin again, or do not count at all. After a true jump, though,
    # the count goes on by one.
    jumps = (steps < 0) | (steps >= 256)
    wild = np.flatnonzero(jumps & np.append(steps[1:] != 1, True))
    row = int(wild[0]) + 1 if len(wild) else len(numbers)
    if row < len(numbers) and not 1 < declared <= row:
        raise InputError(
            f"{data.path}, byte {row * size:,} of the data: sample {numbers[row - 1]:.0f} is "
            f"followed by {numbers[row]:.0f}, so rows are not {size} bytes long there. "
            "Copy the file again in binary mode, and check the channel counts and data type."
        )
    return row
