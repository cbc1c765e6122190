"""Our frames and our readings, against Wireshark's dissector."""

import os
import re
import shutil
import struct
import subprocess

import numpy as np
import pytest

from gridsentry.formats.recordings.c37118 import read_capture
from gridsentry.formats.recordings.c37118.config import Analogue, Config, Phasor, Pmu
from gridsentry.formats.recordings.c37118.frames import Frame, Kind, Request
from tests.formats.recordings.captures import config, frame, ipv4, pcap, udp

READING = re.compile(
    r'Phasor #\d+: ".*",\s*(\S+?)[VA] ∠\s*(\S+)°'
    r"|[Aa]ctual frequency(?: value)?: ([-\d.]+)"
    r"|Rate of change of frequency: ([-\d.]+)"
    r'|Analog value #\d+: ".*", ([-\d.]+)'
    r"|Digital status word #\d+: 0x(\w+)"
)


def tshark(path, *arguments):
    if not shutil.which("tshark") and not os.environ.get("CI"):
        pytest.skip("tshark is not installed")
    command = ["tshark", "-n", "-r", path, *arguments]
    environment = os.environ | {"LC_ALL": "C.UTF-8"}
    done = subprocess.run(command, capture_output=True, check=True, env=environment)
    return done.stdout.decode(errors="replace")


def assert_same_readings(path):
    text, theirs = tshark(path, "-O", "synphasor"), []
    for *numbers, word in READING.findall(text):
        theirs += [float(number) for number in numbers if number]
        theirs += [int(word, 16) >> bit & 1 for bit in range(16)] if word else []
    ours = np.concatenate([sheet.values.ravel() for sheet in read_capture(path, [])])
    np.testing.assert_allclose(ours, theirs, rtol=1e-5, atol=6e-4)
    return text


@pytest.mark.parametrize("name", ["1PMU_TCP", "1PMU_UDP", "4in1PMU_TCP"])
def test_every_reading_of_the_field_captures(field_data, tmp_path, name):
    path = tmp_path / "written by tshark"
    tshark(field_data / f"c37118/C37.118_{name}.pcap", "-F", "pcapng", "-w", path)
    assert_same_readings(path)


def block(form):
    phasors = {0: (3000, -4000, -5, 12), 1: (50_000, -31_000, 13, 700)}.get(form & 3)
    body = struct.pack(">HhHh" if form & 1 else ">4h", *phasors) if phasors else b""
    body = body or struct.pack(">4f", 132_000.5, -2.5, 400.25, 1.5)
    body += struct.pack(">2f", 59.97, -0.25) if form & 8 else struct.pack(">2h", -30, -25)
    body += struct.pack(">f", 7.5) if form & 4 else struct.pack(">h", 75)
    return b"\0\0" + body + b"\x12\x34"


@pytest.mark.parametrize("kind", [Kind.CONFIG_2, Kind.CONFIG_3])
def test_our_frames_in_every_number_format(tmp_path, kind):
    pmus = []
    for form in range(16):
        scale = 1.0 if form & 2 else 2.5
        phasors = (Phasor("V1", False, scale), Phasor("I1", True, scale))
        digitals = tuple(f"bit {bit}" for bit in range(16))
        pmus.append(Pmu(f"Station {form}", form + 1, phasors, (Analogue("A1"),), digitals, form))
    frames = [Frame(Kind.COMMAND, 1, request.to_bytes(2)).to_bytes() for request in Request]
    frames += [config(Config(tuple(pmus), 50), kind), frame(b"".join(map(block, range(16))), 7)]
    path = tmp_path / "ours.pcap"
    path.write_bytes(pcap(ipv4(*udp(each)) for each in frames))
    text = assert_same_readings(path)
    assert text.count("Frame [correct]") + text.count(f"Frame {kind // 2 + 1} [correct]") == 8
    assert "Malformed" not in text
    for words in ("transmission off", "transmission on", "Fraction of second: 140", "50 frame"):
        assert words in text
    assert len(re.findall(r'"I1 *",\s*\S+A ', text)) == 16
