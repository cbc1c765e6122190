"""Alarms as RFC 5424 messages with a CEF body, over UDP, TCP or TLS.

Syslog has no acknowledgement, and a write to a connection whose peer has gone succeeds. So each
message has a connection of its own, and counts as delivered when that has closed in good order.
"""

import os
import re
import socket
import ssl
import time
from contextlib import suppress
from datetime import UTC, datetime

from gridsentry.addresses import parse_address
from gridsentry.alerts.forward.cef import cef_line
from gridsentry.alerts.forward.destination import Destination
from gridsentry.errors import InputError
from gridsentry.stages.alarm import CLEARED, Alarm

_LOCAL0 = 16
_SEVERITIES = {"critical": 2, "warning": 4, "info": 6}
_NOTICE = 5
_CONNECT_SECONDS = 10.0
_CLOSE_SECONDS = 3.0
_BOUNCE_SECONDS = 0.05


class Syslog(Destination):
    """Sends each alarm to a syslog receiver, such as a SIEM."""

    def __init__(self, address: str, tls: ssl.SSLContext) -> None:
        scheme, _, rest = address.rpartition("://")
        self._scheme, self._tls = scheme.lower() or "udp", tls
        try:
            self._address = parse_address(rest.removesuffix("/"), "--syslog")
            self._address.host.encode("idna")
            if self._scheme not in ("udp", "tcp", "tls"):
                raise ValueError
        except (InputError, ValueError):
            raise InputError(
                "--syslog: give udp://HOST:PORT, tcp://HOST:PORT or tls://HOST:PORT."
            ) from None
        label = f"{self._scheme}://{self._address}".lower()
        super().__init__(label, label)

    def send(self, alarm: Alarm) -> None:
        message = syslog_message(alarm)
        if self._scheme == "udp":
            self._send_datagram(message)
        else:
            self._send_frame(b"%d %b" % (len(message), message))

    def _send_datagram(self, message: bytes) -> None:
        """To the first of the host's addresses that does not bounce it."""
        *others, last = socket.getaddrinfo(*self._address, type=socket.SOCK_DGRAM)
        for family, *_, address in others:
            with suppress(OSError):
                return _send_to(family, address, message)
        return _send_to(last[0], last[-1], message)

    def _send_frame(self, frame: bytes) -> None:
        link = socket.create_connection(self._address, _CONNECT_SECONDS)
        if self._scheme == "tls":
            link = self._tls.wrap_socket(link, server_hostname=self._address.host)
        with link:
            if hasattr(socket, "TCP_USER_TIMEOUT"):
                # Bytes that the peer never acknowledges then fail before our wait is over.
                link.setsockopt(socket.SOL_TCP, socket.TCP_USER_TIMEOUT, int(_CLOSE_SECONDS * 700))
            link.sendall(frame)
            _close_in_order(link)


def syslog_message(alarm: Alarm) -> bytes:
    """With no byte-order mark, since readers of CEF look for "CEF:" at the body's start."""
    severity = _NOTICE if alarm.state == CLEARED else _SEVERITIES.get(alarm.severity, 4)
    header = [
        f"<{8 * _LOCAL0 + severity}>1",
        datetime.now(UTC).isoformat(timespec="milliseconds"),
        _token(socket.gethostname(), 255),
        "gridsentry",
        str(os.getpid()),
        _token(alarm.state, 32),
    ]
    return " ".join([*header, "-", cef_line(alarm)]).encode()


def _token(text: str, most: int) -> str:
    return re.sub(r"[^!-~]", "_", text)[:most] or "-"


def _send_to(family: int, address: tuple[object, ...], message: bytes) -> None:
    with socket.socket(family, socket.SOCK_DGRAM) as link:
        link.settimeout(_BOUNCE_SECONDS)
        link.connect(address)
        link.send(message)
        # A nearby host that has no listener says so, and that fails this read.
        with suppress(TimeoutError):
            link.recv(1)


def _close_in_order(link: socket.socket) -> None:
    """Fails if the peer resets the connection, as it does when it closes with our bytes unread."""
    link.settimeout(_CLOSE_SECONDS)
    if isinstance(link, ssl.SSLSocket):
        # In TLS 1.3, this is where the refusal of our certificate comes to light.
        with suppress(TimeoutError, ssl.SSLEOFError, ssl.SSLZeroReturnError):
            link.unwrap()
    link.shutdown(socket.SHUT_WR)
    # The peer's close may have crossed our message, so its end of stream proves nothing yet.
    deadline = time.monotonic() + _CLOSE_SECONDS
    while _is_connected(link) and time.monotonic() < deadline:
        time.sleep(0.005)
    if code := link.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR):
        raise OSError(code, os.strerror(code))


def _is_connected(link: socket.socket) -> bool:
    try:
        link.getpeername()
    except OSError:
        return False
    return True
