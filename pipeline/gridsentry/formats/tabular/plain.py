"""A quick way through the bulk of a large export: whole rows of one label and plain numbers."""

import io

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from gridsentry.arrays import Floats, Ints, Mask, compiled, inlined

# A whole number of up to 15 digits, and a power of ten up to this, are both exact as floats.
_POWERS = np.array([float(10**power) for power in range(23)])
_MOST_DIGITS = 15
_ZERO, _MINUS, _PLUS, _QUOTE, _E, _RETURN, _NEWLINE = b'0-+"e\r\n'


def plain_frame(piece: bytes, width: int, separator: str, point: str) -> pd.DataFrame | None:
    """As pandas would read it, or None if any row is of another kind."""
    piece = piece if piece.endswith(b"\n") else piece + b"\n"
    rows = piece.count(b"\n")
    if rows * width > len(piece):
        return None
    values, labels = np.empty((rows, width - 1)), np.empty((rows, 2), np.int64)
    whole, text = np.ones(width - 1, bool), np.frombuffer(piece, np.uint8)
    if not _read_rows(text, ord(separator), ord(point), values, labels, whole):
        return None
    frame = pd.DataFrame(values, columns=range(1, width), copy=False)
    if whole.any():
        frame = frame.astype(dict.fromkeys(frame.columns[whole], np.int64))
    first = io.BytesIO(b"\n".join(piece[start:stop] for start, stop in labels.tolist()))
    options = {"header": None, "na_filter": False, "skipinitialspace": True, "low_memory": False}
    frame.insert(0, 0, pd.read_csv(first, sep=separator, decimal=point, **options)[0])
    return frame


@compiled
def _read_rows(
    text: NDArray[np.uint8], separator: int, point: int, values: Floats, labels: Ints, whole: Mask
) -> bool:
    """Fills in the numbers, where each label starts and stops, and which columns are integers."""
    at = 0
    for row in range(len(values)):
        labels[row, 0] = at
        while text[at] != separator:
            if text[at] < ord(" ") or text[at] == _QUOTE:
                return False
            at += 1
        labels[row, 1] = at
        if at == labels[row, 0] or text[at - 1] == ord(" "):
            return False
        for column in range(values.shape[1]):
            if text[at] != separator:
                return False
            at, values[row, column], is_whole = _read_number(text, at + 1, point)
            if at < 0:
                return False
            whole[column] &= is_whole
        at += text[at] == _RETURN
        if text[at] != _NEWLINE:
            return False
        at += 1
    return True


@inlined
def _read_number(text: NDArray[np.uint8], start: int, point: int) -> tuple[int, float, bool]:
    """Where it ends, or -1 if it cannot be read exactly; its value; and if it is an integer."""
    sign, at = -1.0 if text[start] == _MINUS else 1.0, start + (text[start] == _MINUS)
    mantissa, digits, power, has_point = 0, 0, 0, False
    while _ZERO <= text[at] <= _ZERO + 9 or (text[at] == point and not has_point):
        if text[at] == point:
            has_point = True
        else:
            mantissa, digits = 10 * mantissa + (text[at] - _ZERO), digits + 1
            power -= has_point
        at += 1
    if not digits or digits > _MOST_DIGITS:
        return (at if at == start else -1), np.nan, False
    has_exponent = text[at] | 0x20 == _E
    if has_exponent:
        down, exponent = text[at + 1] == _MINUS, 0
        first = at = at + 1 + (down or text[at + 1] == _PLUS)
        while _ZERO <= text[at] <= _ZERO + 9 and at < first + 3:
            exponent, at = 10 * exponent + (text[at] - _ZERO), at + 1
        power += -exponent if down else exponent
        if at == first or abs(power) >= len(_POWERS):
            return -1, np.nan, False
    size = mantissa / _POWERS[-power] if power < 0 else mantissa * _POWERS[power]
    return at, sign * size, not (has_point or has_exponent)
