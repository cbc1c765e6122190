import logging
import re
import socket
import struct
from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest

from gridsentry.engine import pmu_link
from gridsentry.engine.pmus import is_pmu_address, live_pmus
from gridsentry.errors import InputError
from gridsentry.formats.recordings.c37118.config import Config, Phasor, Pmu
from gridsentry.formats.recordings.c37118.frames import Request
from gridsentry.simulate.pmu_server import HOST, PmuServer
from gridsentry.simulate.pmu_stream import PmuStream
from gridsentry.site.folder import open_site
from tests.formats.recordings.captures import config, frame
from tests.support import simulated, started, wait_for

pytestmark = pytest.mark.timeout(120)
ONE_PHASOR = Config((Pmu("PMU 6", 1, (Phasor("VM 6"),)),), 50)
ONE_PER_UNIT = 135_000 / 3**0.5


@pytest.fixture(scope="module")
def simulation():
    pmu = {"buses": [6, 10], "interval": "10s"}
    return simulated(case="case30", history="2min", duration="2min", pmu=pmu)


@pytest.fixture(autouse=True)
def hurried(monkeypatch, caplog):
    caplog.set_level(logging.INFO, "gridsentry")
    monkeypatch.setattr(pmu_link, "_FIRST_RETRY_SECONDS", 0.01)
    monkeypatch.setattr(pmu_link, "_POLL_SECONDS", 0.01)


def voltage(number, per_unit=1.0, status=0):
    return frame(struct.pack(">H4f", status, per_unit * ONE_PER_UNIT, 0.5, 60, 0), number)


def run_until(condition, batches, server=None):
    """The records that come before `condition` holds of them."""
    records = []
    while not condition(records):
        records += [arrival.record for arrival in next(batches)[0]]
        if server:
            server.serve(0)
    return records


def exchange(server, batches, *frames):
    """The magnitudes that these frames give."""
    run_until(lambda _: server.listeners, batches, server)
    for each in frames:
        server.send(each)
    records = run_until(lambda r: sum(len(x.times) for x in r) == len(frames), batches, server)
    return [value for record in records for value in record.values[:, 0]]


def assert_whole(site, recording, batches, server=None):
    total = sum(
        (~np.isnan(recording.values[:, m])).any(axis=1).sum() for m in site.devices.values()
    )
    records = run_until(lambda r: sum(len(x.times) for x in r) == total, batches, server)
    for device, meters in site.devices.items():
        expected = recording.values[:, meters]
        found = np.concatenate([record.values for record in records if record.device == device])
        np.testing.assert_allclose(found, expected[~np.isnan(expected).all(axis=1)], rtol=1e-6)
    return records


@pytest.mark.parametrize(("form", "option"), [("tcp_address", ""), ("udp_address", "?config=3")])
def test_a_scenario_arrives_as_it_was_simulated(simulation, caplog, form, option):
    site, recording = simulation.site, simulation.attacked
    source = PmuStream(site, recording.times)
    assert [pmu.station for pmu in source.config.pmus] == ["PMU 6", "PMU 10", ""]
    with (
        PmuServer(source.config, 7, ignored=[Request.HEADER]) as server,
        closing(live_pmus(site, [getattr(server, form) + option])) as batches,
    ):
        run_until(lambda _: server.listeners, batches, server)
        for _, each in source.frames(recording, 7):
            server.send(each)
        records = assert_whole(site, recording, batches, server)
        batches.close()
        while server.listeners:
            server.serve()
    assert {time for record in records for time in record.times} == set(recording.times)
    assert all(record.layout and not record.meters for record in records)
    assert f"{len(recording.times)} data frames read." in caplog.text


def test_part_of_a_device_in_volts_to_neutral_with_a_near_match(simulation, caplog):
    chosen = Config((Pmu("PMU 6", 1, (Phasor("VM 6"), Phasor("I 6-7/l", True))),), 50)
    with (
        PmuServer(chosen) as server,
        closing(live_pmus(simulation.site, [server.tcp_address])) as batches,
    ):
        run_until(lambda _: server.listeners, batches, server)
        server.send(frame(struct.pack(">H6f", 0, ONE_PER_UNIT, np.pi / 6, 1, 0, 60, 0)))
        (record,) = run_until(bool, batches, server)
    assert record.meters == ("VM 6", "VA 6")
    assert record.values[0] == pytest.approx([1, 30])
    assert "Did you mean 'PMU 6 I 6-7/1 magnitude'?" in caplog.text


@pytest.mark.parametrize(("before", "after"), [(0, 0x0400), (0x0400, 0)])
def test_frames_after_an_announced_change_wait_for_it(simulation, caplog, before, after):
    doubled = Config((Pmu("PMU 6", 1, (Phasor("VM 6", scale=2),)),), 50)
    with (
        PmuServer(ONE_PHASOR) as server,
        closing(live_pmus(simulation.site, [server.tcp_address + "?config=3"])) as batches,
    ):
        assert exchange(server, batches, voltage(0, 1, before)) == pytest.approx([1])
        server.config = doubled
        later = [voltage(number, 0.51, after) for number in (1, 2)]
        assert exchange(server, batches, *later) == pytest.approx([1.02, 1.02])
    assert "Changes of configuration: 1." in caplog.text


def test_a_change_that_only_the_frame_size_shows(simulation):
    with (
        PmuServer(ONE_PHASOR) as server,
        closing(live_pmus(simulation.site, [server.udp_address])) as batches,
    ):
        exchange(server, batches, voltage(0))
        server.config = Config((replace(ONE_PHASOR.pmus[0], form=7),), 50)
        shorter = frame(struct.pack(">H2f2h", 0, ONE_PER_UNIT, 0, 0, 0), 1)
        assert exchange(server, batches, shorter) == pytest.approx([1])


def test_a_relay_that_gives_only_its_first_configuration(simulation, monkeypatch):
    monkeypatch.setattr(pmu_link, "_ASK_AGAIN_SECONDS", 0.05)
    with (
        PmuServer(ONE_PHASOR, ignored=[Request.CONFIG_2, Request.CONFIG_3]) as server,
        closing(live_pmus(simulation.site, [server.tcp_address])) as batches,
    ):
        assert exchange(server, batches, voltage(0)) == pytest.approx([1])


def test_a_pmu_that_is_down_at_first_and_again_later(simulation, caplog):
    def delays():
        return re.findall(r"Trying again in (\S+) s", caplog.text)

    with socket.socket() as reserved:
        reserved.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        reserved.bind((HOST, 0))
        port = reserved.getsockname()[1]
        with closing(live_pmus(simulation.site, [f"c37118://{HOST}:{port}/1"])) as batches:
            for number in range(2):
                run_until(lambda _: len(delays()) >= 3, batches)
                assert delays()[:3] == ["0.01", "0.02", "0.04"]
                with PmuServer(ONE_PHASOR, port=port) as server:
                    assert exchange(server, batches, voltage(number)) == pytest.approx([1])
                    caplog.clear()
    assert "2 data frames read." in caplog.text


def test_a_wrong_id_is_told_of(simulation, caplog, monkeypatch):
    monkeypatch.setattr(pmu_link, "_SILENCE_SECONDS", 0.1)
    with (
        PmuServer(ONE_PHASOR) as server,
        closing(live_pmus(simulation.site, [server.tcp_address + "9"])) as batches,
    ):
        assert not run_until(lambda _: "is the id right?" in caplog.text, batches, server)


def test_a_pmu_that_sends_unasked(simulation):
    with socket.socket(type=socket.SOCK_DGRAM) as probe:
        probe.bind((HOST, 0))
        place = probe.getsockname()
    with (
        socket.socket(type=socket.SOCK_DGRAM) as pmu,
        closing(
            live_pmus(simulation.site, [f"c37118+udp://{HOST}:{place[1]}/1?listen"])
        ) as batches,
    ):
        while not (batch := next(batches)[0]):
            for datagram in (config(ONE_PHASOR)[:30], config(ONE_PHASOR)[30:], voltage(0)):
                pmu.sendto(datagram, place)
    assert batch[0].record.values[0, 0] == pytest.approx(1)


def test_a_current_that_is_mapped_to_a_voltage_meter(simulation):
    with (
        PmuServer(Config((Pmu("PMU 6", 1, (Phasor("VM 6", True),)),), 50)) as server,
        closing(live_pmus(simulation.site, [server.tcp_address])) as batches,
        pytest.raises(InputError, match="is in A, which is no unit of a 'v' meter"),
    ):
        exchange(server, batches, voltage(0))


@pytest.mark.parametrize(
    "rest",
    [
        "://",
        "://H",
        "://H/x",
        "://H:99999/1",
        "://H/70000",
        "+x://H:1/1",
        "://H/1?listen",
        "://[/1",
    ],
)
def test_malformed_addresses(rest):
    text = "c37118" + rest.replace("H", HOST)
    assert is_pmu_address(text)
    assert not is_pmu_address("c37118.pcap")
    with pytest.raises(InputError, match="Write c37118://HOST:PORT/ID"):
        pmu_link.parse_address(text)


def test_the_command_serves_the_site_that_simulate_writes(tmp_path):
    """The 14-bus case has no base voltages, so its phasors go as analogues."""
    scenario, log = tmp_path / "small.toml", tmp_path / "log"
    scenario.write_text(
        'case = "case14"\nhistory = "2min"\nduration = "2min"\n[rtu]\ninterval = "30s"\n'
        '[pmu]\nbuses = [2]\ninterval = "30s"\n'
    )
    simulation = simulated(history="2min", duration="2min", pmu={"buses": [2], "interval": "30s"})
    simulation.write(tmp_path)
    site = open_site(tmp_path / "site")
    with started(log, "pmu", scenario, "--port", 0, "--speed", "max") as process:
        address = wait_for(lambda: re.search(r"(c37118://\S+)\s", log.read_text()))[1]
        with closing(live_pmus(site, [address])) as batches:
            assert_whole(site, simulation.attacked, batches)
        assert process.wait() == 0
