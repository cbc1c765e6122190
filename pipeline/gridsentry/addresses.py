"""Network addresses as users write them."""

import ipaddress
import re
import socket
from typing import NamedTuple

from gridsentry.errors import InputError

LOOPBACK = "127.0.0.1"

_ADDRESS = re.compile(r"(?:(\[[0-9a-fA-F:.]+\]|[\w.-]+):)?([0-9]{1,5})")


class Address(NamedTuple):
    """A host and a port."""

    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    @property
    def family(self) -> socket.AddressFamily:
        return socket.AF_INET6 if ":" in self.host else socket.AF_INET

    @property
    def is_loopback(self) -> bool:
        try:
            return ipaddress.ip_address(self.host).is_loopback
        except ValueError:
            return self.host == "localhost"


def parse_address(text: str, flag: str, example: str = "localhost:9092") -> Address:
    """The address of a server to connect to."""
    match = _ADDRESS.fullmatch(text)
    if not match or not match[1] or not 0 < int(match[2]) < 65536:
        raise InputError(f"{flag}: {text!r} is not HOST:PORT, such as {example}.")
    return Address(match[1].strip("[]"), int(match[2]))


def parse_listen(text: str) -> Address:
    """An address to listen on. A port alone is on loopback, and port 0 is any free one."""
    match = _ADDRESS.fullmatch(text)
    if not match or int(match[2]) >= 65536:
        raise InputError(f"--listen: {text!r} is not PORT or HOST:PORT, such as 127.0.0.1:8080.")
    return Address((match[1] or LOOPBACK).strip("[]"), int(match[2]))
