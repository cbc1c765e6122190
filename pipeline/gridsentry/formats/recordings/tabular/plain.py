"""A quick way through the bulk of a large export: whole rows of plain numbers and a few labels."""

import io
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from gridsentry.arrays import Floats, Ints, Mask, compiled_in_place, inlined
from gridsentry.formats.recordings.tabular.lines import count_lines

Bytes = NDArray[np.uint8]

# Powers of ten up to this are exact as floats.
_POWERS = np.array([float(10**power) for power in range(23)])
_LARGEST_WHOLE, _LARGEST_MANTISSA = 10**15, 10**17
_MOST_LABEL_COLUMNS = 8
_ZERO, _MINUS, _PLUS, _QUOTE, _E, _SPACE, _NEWLINE = b'0-+"e \n'


class _Table(NamedTuple):
    """The arrays that the compiled parser fills.

    Each different label is kept once, as its row of `spans`: where it starts and stops.

    slots: a hash table of one more than those rows' numbers, with 0 for a free slot.
    """

    is_label: Mask
    is_whole: Mask
    numbers: Floats
    codes: Ints
    spans: Ints
    slots: NDArray[np.int32]


def plain_frame(
    piece: bytes, width: int, separator: str, point: str, as_text: Sequence[int] = ()
) -> pd.DataFrame | None:
    """As pandas would read it, with text as categories, or None if any row is of another kind."""
    piece = piece if piece.endswith(b"\n") else piece + b"\n"
    rows, text = count_lines(piece), np.frombuffer(piece, np.uint8)
    is_label = np.zeros(width, bool)
    _find_labels(text, ord(separator), ord(point), is_label)
    is_label[list(as_text)] = True
    labelled, numbered = np.flatnonzero(is_label), np.flatnonzero(~is_label)
    if rows * width > len(piece) or len(labelled) > _MOST_LABEL_COLUMNS:
        return None
    cells = rows * len(labelled)
    table = _Table(
        is_label,
        np.ones(len(numbered), bool),
        np.empty((rows, len(numbered))),
        np.empty((len(labelled), rows), np.int64),
        np.empty((cells, 2), np.int64),
        np.zeros(2 << cells.bit_length(), np.int32),
    )
    if not _read_rows(text, ord(separator), ord(point), table):
        return None
    frame = pd.DataFrame(table.numbers, columns=numbered, copy=False)
    if table.is_whole.any():
        frame = frame.astype(dict.fromkeys(numbered[table.is_whole], np.int64))
    for column, codes in zip(labelled.tolist(), table.codes, strict=True):
        places, distinct = pd.factorize(codes)
        spelt = [piece[start:stop] for start, stop in table.spans[distinct].tolist()]
        labels = _labels(spelt, separator, point, str if column in as_text else None)
        frame.insert(column, column, labels.take(places))
    return frame


def _labels(
    spelt: list[bytes], separator: str, point: str, dtype: type | None
) -> pd.api.extensions.ExtensionArray:
    """With no `dtype`, pandas says whether they are numbers after all, as epoch nanoseconds are."""
    column = pd.read_csv(
        io.BytesIO(b"\n".join(spelt) + b"\n"),
        sep=separator,
        decimal=point,
        names=[0],
        dtype=dtype,
        low_memory=False,
        keep_default_na=False,
        na_values=[""],
        skip_blank_lines=False,
        skipinitialspace=True,
    )[0]
    return column.array if column.dtype.kind in "fiub" else pd.Categorical(column)


@compiled_in_place
def _find_labels(text: Bytes, separator: int, point: int, is_label: Mask) -> None:
    """Mark the columns that hold text and not numbers, going by the first row."""
    start = 0
    for column in range(len(is_label)):
        stop = start
        while text[stop] != separator and text[stop] >= _SPACE:
            stop += 1
        is_label[column] = _read_number(text, start, point)[0] != stop
        if text[stop] != separator:
            return
        start = stop + 1


@compiled_in_place
def _read_rows(text: Bytes, separator: int, point: int, table: _Table) -> bool:
    is_label, is_whole, numbers, codes, spans, slots = table
    at = known = 0
    for row in range(len(numbers)):
        label = 0
        for column in range(len(is_label)):
            if is_label[column]:
                start = at
                at, digest = _read_label(text, start, separator)
                if at < 0:
                    return False
                slot = _slot_of(text, start, at, digest, spans, slots)
                if not slots[slot]:
                    spans[known, 0], spans[known, 1] = start, at
                    slots[slot] = known = known + 1
                codes[label, row] = slots[slot] - 1
                label += 1
            else:
                at, numbers[row, column - label], whole = _read_number(text, at, point)
                if at < 0:
                    return False
                is_whole[column - label] &= whole
            if text[at] != (_NEWLINE if column == len(is_label) - 1 else separator):
                return False
            at += 1
    return True


@inlined
def _read_label(text: Bytes, start: int, separator: int) -> tuple[int, int]:
    """Where it ends, or -1 if it has quotes that may hide a separator; and its hash."""
    at, digest, quotes = start, 0, 0
    while text[at] != separator and text[at] >= _SPACE:
        digest, quotes, at = 31 * digest + text[at], quotes + (text[at] == _QUOTE), at + 1
    is_simple = quotes == 0 or (quotes == 2 and text[start] == text[at - 1] == _QUOTE)
    return (at if is_simple and (at == start or text[at - 1] != _SPACE) else -1), digest


@inlined
def _slot_of(
    text: Bytes, start: int, stop: int, digest: int, spans: Ints, slots: NDArray[np.int32]
) -> int:
    """The slot that holds this label, or else the free one for it."""
    slot = (digest * 0x1E3779B97F4A7C15 >> 24) & (len(slots) - 1)
    while slots[slot]:
        other, same = spans[slots[slot] - 1, 0], 0
        if spans[slots[slot] - 1, 1] - other == stop - start:
            while start + same < stop and text[start + same] == text[other + same]:
                same += 1
            if start + same == stop:
                break
        slot = (slot + 1) & (len(slots) - 1)
    return slot


@inlined
def _read_number(text: Bytes, start: int, point: int) -> tuple[int, float, bool]:
    """Where it ends, or -1 if it is not for us; its value; and whether it is an integer."""
    sign, first = -1.0 if text[start] == _MINUS else 1.0, start + (text[start] == _MINUS)
    at, mantissa, kept = _read_digits(text, first, 0)
    digits, power, has_point = at - first, at - first - kept, text[at] == point
    if has_point:
        at, mantissa, kept = _read_digits(text, at + 1, mantissa)
        digits, power = at - first - 1, power - kept
    if not digits:
        return (at if at == start else -1), np.nan, False
    has_exponent = text[at] | 0x20 == _E
    if has_exponent:
        down = text[at + 1] == _MINUS
        first = at + 1 + (down or text[at + 1] == _PLUS)
        at, exponent, _ = _read_digits(text, first, 0)
        power += -exponent if down else exponent
    is_whole = not (has_point or has_exponent)
    if at == first or abs(power) >= len(_POWERS) or (is_whole and mantissa >= _LARGEST_WHOLE):
        return -1, np.nan, False
    size = mantissa / _POWERS[-power] if power < 0 else mantissa * _POWERS[power]
    return at, sign * size, is_whole


@inlined
def _read_digits(text: Bytes, start: int, number: int) -> tuple[int, int, int]:
    """Where they end, `number` with as many as fit written after it, and how many that is."""
    at, kept = np.uint64(start), 0
    while _ZERO <= text[at] <= _ZERO + 9:
        if number < _LARGEST_MANTISSA:
            number, kept = 10 * number + (text[at] - _ZERO), kept + 1
        at += np.uint64(1)
    return int(np.int64(at)), number, kept
