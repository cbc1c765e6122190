"""A PMU on loopback that speaks IEEE C37.118.2 over TCP and UDP."""

import select
import socket
import time
from collections import Counter
from collections.abc import Iterable
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from typing import Self

from gridsentry.errors import InputError
from gridsentry.formats.recordings.c37118.config import Config, config_frames
from gridsentry.formats.recordings.c37118.frames import Frame, Kind, Request, Splitter

HOST = "127.0.0.1"
_MOST_CLIENTS = 64
_MOST_UNSENT_BYTES = 2**24
_POLL_SECONDS = 0.05
_CONFIGS: dict[int, Kind] = {
    Request.CONFIG_1: Kind.CONFIG_1,
    Request.CONFIG_2: Kind.CONFIG_2,
    Request.CONFIG_3: Kind.CONFIG_3,
}
_Peer = socket.socket | tuple[str, int]


@dataclass
class _Client:
    """One connected client, and the bytes that it is still to be sent."""

    splitter: Splitter = field(default_factory=lambda: Splitter(Counter()))
    unsent: bytearray = field(default_factory=bytearray)
    wants_data: bool = False


class PmuServer:
    """Serves C37.118 frames to clients on loopback.

    It works only within `serve` and `send`. Like a real relay, it may leave some requests
    `ignored`, and it says nothing to one that bears another id.
    """

    def __init__(
        self, config: Config, stream: int = 1, port: int = 0, ignored: Iterable[Request] = ()
    ) -> None:
        self.config, self.stream, self._ignored = config, stream, set(ignored)
        self._clients: dict[_Peer, _Client] = {}
        try:
            with ExitStack() as opened:
                self._tcp = opened.enter_context(socket.create_server((HOST, port)))
                self._udp = opened.enter_context(socket.socket(type=socket.SOCK_DGRAM))
                self._udp.bind((HOST, port))
                opened.pop_all()
        except OSError as error:
            raise InputError(f"Port {port}: {error.strerror}. Choose another.") from None
        self.tcp_address = f"c37118://{HOST}:{self._tcp.getsockname()[1]}/{stream}"
        self.udp_address = f"c37118+udp://{HOST}:{self._udp.getsockname()[1]}/{stream}"

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for peer in list(self._clients):
            self._drop(peer)
        self._tcp.close()
        self._udp.close()

    @property
    def listeners(self) -> int:
        """How many clients have asked for data."""
        return sum(client.wants_data for client in self._clients.values())

    def serve(self, seconds: float = _POLL_SECONDS) -> None:
        """Answer requests for this long."""
        deadline = time.monotonic() + seconds
        while True:
            connections = [peer for peer in self._clients if isinstance(peer, socket.socket)]
            behind = [peer for peer in connections if self._clients[peer].unsent]
            left = max(0.0, deadline - time.monotonic())
            readable, writable, _ = select.select(
                [self._tcp, self._udp, *connections], behind, [], left
            )
            for peer in writable:
                self._write(peer, b"")
            for ready in readable:
                with suppress(ConnectionError):
                    self._read(ready)
            if time.monotonic() >= deadline:
                return

    def send(self, data: bytes) -> None:
        for peer in [peer for peer, client in self._clients.items() if client.wants_data]:
            self._write(peer, data)

    def finish(self) -> None:
        """Wait until slow clients have taken all that was sent."""
        while any(client.unsent for client in self._clients.values()):
            self.serve()

    def _read(self, ready: socket.socket) -> None:
        if ready is self._tcp:
            connection, _ = ready.accept()
            connection.setblocking(False)
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            self._admit(connection)
        elif ready is self._udp:
            data, sender = ready.recvfrom(2**16)
            self._answer(sender, self._admit(sender).splitter.feed(data, last=True))
        elif ready in self._clients:
            data = b""
            with suppress(OSError):
                data = ready.recv(2**16)
            if data:
                self._answer(ready, self._clients[ready].splitter.feed(data))
            else:
                self._drop(ready)

    def _admit(self, peer: _Peer) -> _Client:
        # A UDP client never says that it has gone, so the oldest makes room.
        if peer not in self._clients and len(self._clients) == _MOST_CLIENTS:
            self._drop(next(iter(self._clients)))
        return self._clients.setdefault(peer, _Client())

    def _drop(self, peer: _Peer) -> None:
        del self._clients[peer]
        if isinstance(peer, socket.socket):
            peer.close()

    def _answer(self, peer: _Peer, frames: list[Frame]) -> None:
        for frame in frames:
            request, now = int.from_bytes(frame.body[:2]), int(time.time())
            is_ours = (frame.kind, frame.stream) == (Kind.COMMAND, self.stream)
            if not is_ours or request in self._ignored or peer not in self._clients:
                continue
            if request in (Request.START, Request.STOP):
                self._clients[peer].wants_data = request == Request.START
            elif request == Request.HEADER:
                header = Frame(Kind.HEADER, self.stream, b"GridSentry simulated PMU", now)
                self._write(peer, header.to_bytes())
            elif request in _CONFIGS:
                for part in config_frames(self.config, _CONFIGS[request], self.stream, now):
                    self._write(peer, part.to_bytes())

    def _write(self, peer: _Peer, data: bytes) -> None:
        if peer not in self._clients:
            return
        unsent = self._clients[peer].unsent
        try:
            if isinstance(peer, socket.socket):
                unsent += data
                del unsent[: peer.send(unsent)]
            else:
                self._udp.sendto(data, peer)
        except BlockingIOError:
            if len(unsent) > _MOST_UNSENT_BYTES:
                self._drop(peer)
        except OSError:
            self._drop(peer)
