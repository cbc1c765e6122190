"""From captured packets to what TCP and UDP carried, put back in order."""

import struct
from collections import Counter
from dataclasses import dataclass
from typing import NamedTuple

_TCP, _UDP, _IPV6_FRAGMENT = 6, 17, 44
_IPV6_OPTIONS = (0, 43, 60)
_IP_TYPES = (b"\x08\x00", b"\x86\xdd")
_VLAN_TYPES = (b"\x81\x00", b"\x88\xa8", b"\x91\x00")
# Where the EtherType and the payload are: Ethernet, and Linux's two "cooked" headers.
_TYPED_LINKS = {1: (12, 14), 113: (14, 16), 276: (0, 20)}
# Where the payload is: BSD loopback, and raw IP.
_BARE_LINKS = {0: 4, 108: 4, 12: 0, 14: 0, 101: 0, 228: 0, 229: 0}
_MOST_OPEN_DATAGRAMS = 64
_MOST_FRAGMENTS = 128
_MOST_EARLY_SEGMENTS = 256
_MOST_EARLY_BYTES = 2**18
# A sequence number further off than this belongs to a new connection.
_WINDOW = 2**24


class Route(NamedTuple):
    """One direction of a TCP connection or a UDP flow."""

    host: bytes
    port: int
    to_host: bytes
    to_port: int
    is_tcp: bool


@dataclass(frozen=True, slots=True)
class Segment:
    """The payload of a TCP segment or a UDP datagram. `opens` is TCP's SYN flag."""

    route: Route
    data: bytes
    sequence: int = 0
    opens: bool = False


class Unwrapper:
    """Takes off the link and IP headers, and joins IP fragments."""

    def __init__(self, losses: Counter[str]) -> None:
        self._losses = losses
        self._fragments: dict[bytes, dict[int, tuple[bytes, bool]]] = {}

    def unwrap(self, link: int, packet: bytes) -> Segment | None:
        if link in _TYPED_LINKS:
            type_at, start = _TYPED_LINKS[link]
            while packet[type_at : type_at + 2] in _VLAN_TYPES:
                type_at, start = start + 2, start + 4
            if packet[type_at : type_at + 2] not in _IP_TYPES:
                return None
        elif link in _BARE_LINKS:
            start = _BARE_LINKS[link]
        else:
            self._losses[f"packets skipped for their unknown link type {link}"] += 1
            return None
        try:
            return (self._ipv6 if packet[start] >> 4 == 6 else self._ipv4)(packet[start:])
        except (struct.error, IndexError):
            self._losses["packets skipped for a damaged header"] += 1
            return None

    def _ipv4(self, packet: bytes) -> Segment | None:
        first, size, name, place, protocol, hosts = struct.unpack_from(">BxH2sHxB2x8s", packet)
        # With TCP segmentation offload, the captured size field is zero.
        data = packet[4 * (first & 0xF) : size or None]
        if place & 0x3FFF:
            data = self._join(hosts + name, 8 * (place & 0x1FFF), data, bool(place & 0x2000))
        return _transport(protocol, hosts[:4], hosts[4:], data) if data else None

    def _ipv6(self, packet: bytes) -> Segment | None:
        size, protocol, hosts = struct.unpack_from(">4xHBx32s", packet)
        at, end = 40, 40 + size if size else None
        while protocol in _IPV6_OPTIONS:
            protocol, at = packet[at], at + 8 + 8 * packet[at + 1]
        data = packet[at:end]
        if protocol == _IPV6_FRAGMENT:
            protocol, place, name = struct.unpack_from(">BxH4s", data)
            data = self._join(hosts + name, place & ~7, data[8:], bool(place & 1))
        return _transport(protocol, hosts[:16], hosts[16:], data) if data else None

    def _join(self, key: bytes, offset: int, data: bytes, more: bool) -> bytes:
        """The whole datagram, or nothing while a fragment is missing."""
        parts = self._fragments.setdefault(key, {})
        parts[offset], whole = (data, more), b""
        while len(whole) in parts and parts[len(whole)][0]:
            part, goes_on = parts[len(whole)]
            whole += part
            if not goes_on:
                del self._fragments[key]
                return whole
        if len(parts) > _MOST_FRAGMENTS:
            self._give_up(key)
        elif len(self._fragments) > _MOST_OPEN_DATAGRAMS:
            self._give_up(next(iter(self._fragments)))
        return b""

    def _give_up(self, key: bytes) -> None:
        del self._fragments[key]
        self._losses["datagrams skipped for a missing fragment"] += 1

    def close(self) -> None:
        for key in list(self._fragments):
            self._give_up(key)


def _transport(protocol: int, host: bytes, to_host: bytes, data: bytes) -> Segment | None:
    if protocol == _UDP:
        port, to_port = struct.unpack_from(">HH", data)
        return Segment(Route(host, port, to_host, to_port, False), data[8:])
    if protocol != _TCP:
        return None
    port, to_port, sequence, words, flags = struct.unpack_from(">HHI4xBB", data)
    route, opens = Route(host, port, to_host, to_port, True), bool(flags & 2)
    return Segment(route, data[4 * (words >> 4) :], sequence + opens, opens)


class Reorderer:
    """One direction of a TCP connection: each byte once and in order, with None at each break."""

    def __init__(self) -> None:
        self._next: int | None = None
        self._early: dict[int, bytes] = {}

    def add(self, segment: Segment) -> list[bytes | None]:
        pieces: list[bytes | None] = []
        ahead = (segment.sequence - (self._next or 0) + 2**31) % 2**32 - 2**31
        if self._next is None or segment.opens or abs(ahead) > _WINDOW:
            pieces, self._next, ahead = self.close(), segment.sequence, 0
        if len(segment.data) > len(self._early.get(self._next + ahead, b"")):
            self._early[self._next + ahead] = segment.data
        return pieces + self._release(_MOST_EARLY_SEGMENTS)

    def close(self) -> list[bytes | None]:
        return [*self._release(0), None]

    def _release(self, most_waiting: int) -> list[bytes | None]:
        pieces: list[bytes | None] = []
        while self._early and self._next is not None:
            first = min(self._early)
            if first > self._next:
                waiting = sum(map(len, self._early.values()))
                if len(self._early) <= most_waiting and waiting <= _MOST_EARLY_BYTES:
                    break
                pieces.append(None)
                self._next = first
            fresh = self._early.pop(first)[self._next - first :]
            self._next += len(fresh)
            pieces.append(fresh)
        return pieces
