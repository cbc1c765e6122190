"""The packets in a pcap or pcapng file. No declared length is trusted."""

import struct
from collections.abc import Iterator
from typing import BinaryIO

_MOST_PACKET_BYTES = 2**24
# With stamps in microseconds, and in nanoseconds.
_PCAP_ORDERS = {
    **dict.fromkeys([b"\xa1\xb2\xc3\xd4", b"\xa1\xb2\x3c\x4d"], ">"),
    **dict.fromkeys([b"\xd4\xc3\xb2\xa1", b"\x4d\x3c\xb2\xa1"], "<"),
}
_SECTION = b"\n\r\r\n"
_SECTION_ORDERS = {b"\x1a\x2b\x3c\x4d": ">", b"\x4d\x3c\x2b\x1a": "<"}
_INTERFACE, _SIMPLE_PACKET = 1, 3
# The interface and the captured length, in the obsolete and the enhanced packet block.
_PACKET_HEADS = {2: "H10xI4x", 6: "I8xI4x"}


class DamagedError(Exception):
    """The file cannot be followed past this place."""


def is_pcap(start: bytes) -> bool:
    return start[:4] in _PCAP_ORDERS or (start[:4] == _SECTION and start[8:12] in _SECTION_ORDERS)


def read_packets(file: BinaryIO, start: bytes) -> Iterator[tuple[int, bytes]]:
    """Each packet's link type and bytes, from a file whose first bytes are `start`."""
    order = _PCAP_ORDERS.get(start[:4])
    try:
        yield from _classic(file, order) if order else _blocks(file)
    except (struct.error, LookupError):
        raise DamagedError("a block is malformed") from None


def _exactly(file: BinaryIO, size: int) -> bytes:
    if not 0 <= size <= _MOST_PACKET_BYTES:
        raise DamagedError(f"a packet declares {size:,} bytes, and the limit is 16 MiB")
    data = file.read(size)
    if len(data) < size:
        raise DamagedError("it is cut short")
    return data


def _heads(file: BinaryIO, size: int) -> Iterator[bytes]:
    while head := file.read(size):
        yield head + _exactly(file, size - len(head))


def _classic(file: BinaryIO, order: str) -> Iterator[tuple[int, bytes]]:
    link = struct.unpack(order + "20xI", _exactly(file, 24))[0] & 0xFFFF
    for head in _heads(file, 16):
        yield link, _exactly(file, struct.unpack(order + "8xI4x", head)[0])


def _blocks(file: BinaryIO) -> Iterator[tuple[int, bytes]]:
    order, links = "<", list[int]()
    for head in _heads(file, 12):
        if head.startswith(_SECTION):
            order, links = _SECTION_ORDERS[head[8:]], []
        kind, size = struct.unpack_from(order + "II", head)
        body = (head[8:] + _exactly(file, size - 12))[:-4]
        if kind == _INTERFACE:
            links.append(struct.unpack_from(order + "H", body)[0])
        elif kind == _SIMPLE_PACKET:
            yield links[0], body[4 : 4 + struct.unpack_from(order + "I", body)[0]]
        elif kind in _PACKET_HEADS:
            interface, length = struct.unpack_from(order + _PACKET_HEADS[kind], body)
            yield links[interface], body[20 : 20 + length]
