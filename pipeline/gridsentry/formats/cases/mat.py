"""A MATPOWER case in a MAT-file of level 5. Only numbers are read, and every size is checked."""

import struct
import zlib
from collections.abc import Iterator

import numpy as np

from gridsentry.arrays import Floats
from gridsentry.errors import InputError, some_of
from gridsentry.formats.cases.extras import PREFIX

_TABLES = ("baseMVA", "bus", "gen", "branch", "dcline")
_NUMBERS = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8"}
_NUMBERS |= {13: "u8"}
_MATRIX, _COMPRESSED = 14, 15
_STRUCT_CLASS, _NUMBER_CLASSES = 2, range(6, 16)
_HEADER_BYTES = 128


def read_mat(data: bytes, source: str, most_bytes: int) -> dict[str, Floats]:
    """The tables of the one struct that has them, or else the variables with their names."""
    order = {b"\0\1IM": "<", b"\1\0MI": ">"}.get(data[124:_HEADER_BYTES])
    if order is None:
        raise InputError(
            f"{source}: this is not a MAT-file of version 5 to 7. In MATLAB, write one with"
            " save('case.mat', 'mpc', '-v7')."
        )
    structs: dict[str, dict[str, Floats]] = {}
    loose: dict[str, Floats] = {}
    try:
        for variable in _variables(memoryview(data)[_HEADER_BYTES:], order, most_bytes):
            kind, _, name, *parts = (body for _, body in _elements(variable, order))
            label = bytes(name).decode("latin-1")
            if _class_of(kind, order) == _STRUCT_CLASS:
                structs[label] = _struct_tables(parts, order)
            elif _is_read(label):
                loose[label] = _table(variable, order)
    except (ValueError, KeyError, struct.error, zlib.error):
        raise InputError(
            f"{source}: the MAT-file is damaged, or a table is not plain numbers. Save it again."
        ) from None
    except OverflowError:
        raise InputError(f"{source}: it unpacks to over {most_bytes >> 20} MiB.") from None
    cases = [name for name, tables in structs.items() if "bus" in tables]
    if len(cases) > 1:
        raise InputError(f"{source}: it holds several cases ({some_of(cases)}). Save one alone.")
    return structs[cases[0]] if cases else loose


def _is_read(name: str) -> bool:
    return name in _TABLES or name.startswith(PREFIX)


def _elements(data: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    at = 0
    while at < len(data):
        kind, size = struct.unpack_from(f"{order}II", data, at)
        if kind >> 16:  # Up to four bytes are packed into the tag itself.
            kind, size, start, after = kind & 0xFFFF, kind >> 16, at + 4, at + 8
        else:
            start, after = at + 8, at + 8 + size + (0 if kind == _COMPRESSED else -size % 8)
        if not kind or start + size > min(after, len(data)):
            raise ValueError
        yield kind, data[start : start + size]
        at = after


def _variables(data: memoryview, order: str, room: int) -> Iterator[memoryview]:
    for kind, body in _elements(data, order):
        if kind == _COMPRESSED:
            stream = zlib.decompressobj()
            unpacked = stream.decompress(body, room + 1)
            if (room := room - len(unpacked)) < 0:
                raise OverflowError
            if not stream.eof:
                raise ValueError
            [(kind, body)] = _elements(memoryview(unpacked), order)
        if kind == _MATRIX:
            yield body


def _class_of(flags: memoryview, order: str) -> int:
    return int(struct.unpack_from(f"{order}I", flags)[0]) & 0xFF


def _struct_tables(parts: list[memoryview], order: str) -> dict[str, Floats]:
    length, packed, *values = parts
    [width] = struct.unpack(f"{order}I", length)
    names = [
        bytes(packed[at : at + width]).partition(b"\0")[0].decode("latin-1")
        for at in range(0, len(packed), width)
    ]
    if "bus" not in names:
        return {}
    fields = zip(names, values, strict=True)
    return {name: _table(value, order) for name, value in fields if _is_read(name)}


def _table(matrix: memoryview, order: str) -> Floats:
    if not len(matrix):
        return np.empty((0, 0))
    (_, flags), (_, shape), _, (kind, values) = _elements(matrix, order)
    if _class_of(flags, order) not in _NUMBER_CLASSES:
        raise ValueError
    numbers = np.frombuffer(values, order + _NUMBERS[kind]).astype(np.float64)
    table = numbers.reshape(struct.unpack(f"{order}II", shape), order="F")
    return table if table.size else np.empty((0, 0))
