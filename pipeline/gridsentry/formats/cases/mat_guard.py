"""The checks that a MAT-file must pass before SciPy reads it.

`loadmat` trusts the file. It inflates and allocates whatever size is stated, and one wrong type
code crashes the whole process. The layout is that of MathWorks' "MAT-File Format", level 5.
"""

import math
import struct
import zlib
from collections.abc import Iterator

from gridsentry.errors import InputError

_HEADER_BYTES = 128
_BYTE_ORDERS = {b"\0\1IM": "<", b"\1\0MI": ">"}
# The types of element. Numbers and text are the plain ones.
_MATRIX, _COMPRESSED = 14, 15
_PLAIN = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
# The classes of matrix.
_CELL, _STRUCT, _OBJECT, _SPARSE, _FUNCTION, _OPAQUE = 1, 2, 3, 5, 16, 17
_NUMERIC = range(5, 16)
_IS_COMPLEX = 0x800
# By class, the plain elements that follow a matrix's flags, shape and name. The others have one.
_PLAIN_PARTS = {_CELL: 0, _STRUCT: 2, _OBJECT: 3, _SPARSE: 3, _FUNCTION: 0}


def damaged(source: str) -> InputError:
    return InputError(f"{source}: the MAT-file is damaged. Save it again.")


def check_mat(data: bytes, source: str, most_bytes: int) -> None:
    """Raises InputError for another version, for damage, or if it unpacks to over `most_bytes`."""
    order = _BYTE_ORDERS.get(data[124:_HEADER_BYTES])
    # SciPy takes a zero among the first bytes for version 4, and would read the rest differently.
    if order is None or 0 in data[:4]:
        raise InputError(
            f"{source}: this is not a MAT-file of version 5 to 7. In MATLAB, write one with"
            " save('case.mat', 'mpc', '-v7')."
        )
    room = most_bytes
    try:
        for kind, body in _elements(memoryview(data)[_HEADER_BYTES:], order):
            if kind == _COMPRESSED:
                stream = zlib.decompressobj()
                unpacked = stream.decompress(body, room + 1)
                if (room := room - len(unpacked)) < 0:
                    raise InputError(f"{source}: it unpacks to over {most_bytes >> 20} MiB.")
                if not stream.eof:
                    raise ValueError
                [(kind, body)] = _elements(memoryview(unpacked), order)
            if not body:
                raise ValueError
            _check_matrix(kind, body, order)
    except (ValueError, ZeroDivisionError, RecursionError, struct.error, zlib.error):
        raise damaged(source) from None


def _elements(data: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    """The type and the bytes of each element in turn."""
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


def _check_matrix(kind: int, matrix: memoryview, order: str) -> None:
    """Raises ValueError unless it has the parts of its class, and room for its shape."""
    if kind != _MATRIX:
        raise ValueError
    if not matrix:
        return
    (_, flags), (_, shape), _, *parts = _elements(matrix, order)
    bits, _ = struct.unpack(f"{order}II", flags)
    array_class = bits & 0xFF
    count = _PLAIN_PARTS.get(array_class, 1)
    if array_class in _NUMERIC and bits & _IS_COMPLEX:
        count += 1
    plain, members = parts[:count], parts[count:]
    if len(plain) < count or any(part_kind not in _PLAIN for part_kind, _ in plain):
        raise ValueError
    # A sparse matrix stores less than its shape, and an opaque one has a name in that place.
    if array_class not in (_SPARSE, _OPAQUE):
        size = math.prod(struct.unpack(f"{order}{len(shape) // 4}I", shape))
        if size > len(matrix):
            raise ValueError
        if array_class in (_STRUCT, _OBJECT):
            (_, name_width), (_, names) = plain[-2:]
            fields = len(names) // struct.unpack(f"{order}I", name_width)[0]
            if size * fields != len(members):
                raise ValueError
    for member in members:
        _check_matrix(*member, order)
