"""Small C37.118 streams, and the packets and files that carry them."""

import struct

import numpy as np

from gridsentry.formats.recordings.c37118 import read_capture
from gridsentry.formats.recordings.c37118.config import Config, Phasor, Pmu, config_frames
from gridsentry.formats.recordings.c37118.frames import Frame, Kind

START = 1_700_000_000
SIMPLE = Config((Pmu("North", 1, (Phasor("V1"),)),), 50)


def config(chosen=SIMPLE, kind=Kind.CONFIG_2, stream=1):
    return b"".join(frame.to_bytes() for frame in config_frames(chosen, kind, stream, START))


def frame(body, number=0, quality=0, stream=1):
    second, tick = divmod(number, 50)
    return Frame(Kind.DATA, stream, body, START + second, 20_000 * tick, quality).to_bytes()


def data(number, status=0, **rest):
    """A frame of SIMPLE whose magnitude is 100 plus its number."""
    return frame(struct.pack(">H4f", status, 100 + number, 0.5, 50, 0), number, **rest)


def tcp(payload, sequence, flags=0x18, port=4712):
    head = struct.pack(">HHIIBBH4x", port, 40000, sequence % 2**32, 1, 0x50, flags, 9999)
    return 6, head + payload


def udp(payload, port=4713):
    return 17, struct.pack(">HHH2x", port, 40000, len(payload) + 8) + payload


def ipv4(protocol, payload, host=1, offset=0, more=False):
    fields = (0x45, len(payload) + 20, 7, more << 13 | offset // 8, 64, protocol)
    hosts = bytes([127, 0, 0, host, 127, 0, 0, 99])
    return struct.pack(">BxHHHBB2x", *fields) + hosts + payload


def ipv6(protocol, payload, offset=0, more=False):
    if offset or more:
        protocol, payload = 44, struct.pack(">BxHI", protocol, offset | more, 7) + payload
    return struct.pack(">B3xHBB", 0x60, len(payload), protocol, 64) + (1).to_bytes(16) * 2 + payload


def pcap(packets, link=101, order="<", magic=0xA1B2C3D4):
    head = struct.pack(order + "IHH8xII", magic, 2, 4, 2**18, link)
    return head + b"".join(struct.pack(order + "4I", START, 0, len(p), len(p)) + p for p in packets)


def pcapng(packets, order="<"):
    def block(kind, body):
        body += bytes(-len(body) % 4)
        size = struct.pack(order + "I", len(body) + 12)
        return struct.pack(order + "I", kind) + size + body + size

    blocks = [block(0x0A0D0D0A, struct.pack(order + "IHHq", 0x1A2B3C4D, 1, 0, -1))]
    blocks += [block(1, struct.pack(order + "H6x", link)) for link in (1, 101)]
    blocks += [block(6, struct.pack(order + "I8xII", 1, len(p), len(p)) + p) for p in packets]
    return b"".join(blocks)


def read(folder, content):
    """Each channel's readings, and the notes as one text."""
    path, notes, channels = folder / "capture", [], {}
    path.write_bytes(content)
    for sheet in read_capture(path, notes):
        for name, column in zip(sheet.names, sheet.values.T, strict=True):
            channels[name] = np.append(channels.get(name, []), column)
    return channels, "\n".join(notes)
