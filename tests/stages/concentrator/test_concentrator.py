from collections import Counter
from dataclasses import replace
from functools import cache
from itertools import islice

import numpy as np
import pytest

from gridsentry.engine.feed import Feed
from gridsentry.engine.kafka.wire.codec import encode
from gridsentry.engine.local import LocalEngine
from gridsentry.formats.recordings.recording import Recording, Retimed
from gridsentry.site.plan import Plan
from gridsentry.site.scan_buffer import FRESH, MISSING, ScanBuffer
from gridsentry.site.timing import Stream, learn_timing
from gridsentry.stages.area.stage import AreaStage
from gridsentry.stages.concentrator.stage import Concentrator
from gridsentry.stages.records import Arrival, Clock, Frame, Levels, Mark, Rejected, Telemetry
from gridsentry.times import DAY, SECOND
from tests.support import bundled, simulated

START = 1_700_000_000 * SECOND


@cache
def plan():
    return Plan(simulated(history="1min", duration="1min", site={"scan_interval": "1s"}).site)


class Bench:
    """Area 1's concentrator, with a clock that is moved by hand. Times are in seconds."""

    def __init__(self):
        self.site, self.stage = plan().site, Concentrator(plan(), 1)
        self.devices = list(self.site.devices)
        self.own = self.site.meters[0].device

    def record(self, device, time):
        values = np.ones((1, len(self.site.devices[device])))
        times = np.array([START + round(time * SECOND)])
        return Telemetry(device, times, values, self.site.senders[device].layout)

    def send(self, time, devices=None, but=None, clock=None):
        for device in devices or self.devices:
            if device != but:
                area = self.site.meters[self.site.devices[device][0]].area
                at = START + round((time if clock is None else clock) * SECOND)
                assert self.stage.step(Arrival(area, self.record(device, time), at)) == []

    def tick(self, clock, own=None):
        clocks = {"1": clock if own is None else own, "2": clock}
        return self.stage.step(Clock({a: START + round(c * SECOND) for a, c in clocks.items()}))

    def scans(self, clock, own=None):
        """Each released scan's time, and whether it is complete."""
        blocks = [block for frame in self.tick(clock, own) for block in frame.blocks]
        return [
            ((time - START) / SECOND, bool((marks == FRESH).all()))
            for block in blocks
            for time, marks in zip(block.scans.times, block.scans.marks, strict=True)
        ]


@pytest.fixture
def bench():
    return Bench()


def test_a_complete_scan_goes_at_once(bench):
    bench.send(0)
    assert bench.scans(0) == [(0, True)]


def test_a_late_device_is_waited_for(bench):
    bench.send(0, but=bench.own)
    assert bench.scans(1.9) == []
    bench.send(0, [bench.own], clock=1.95)
    assert bench.scans(1.95) == [(0, True)]


def test_after_the_wait_its_readings_are_marked_missing_and_never_zero(bench):
    bench.send(0, but=bench.own)
    (frame,) = bench.tick(2)
    scans = frame.blocks[0].scans
    assert (scans.marks == MISSING).sum() == len(bench.site.devices[bench.own])
    assert np.isnan(scans.values[scans.marks == MISSING]).all()
    bench.send(0, [bench.own], clock=2.5)
    assert bench.scans(5) == []


def test_a_backlog_is_not_silence(bench):
    bench.send(0, but=bench.own)
    assert bench.tick(1000, own=0.5) == []


def test_a_device_that_has_moved_on_is_not_waited_for(bench):
    bench.send(0, but=bench.own)
    bench.send(1)
    assert bench.scans(1) == [(0, False), (1, True)]


def test_a_dead_device_stops_delaying_scans_until_it_is_back(bench):
    for time in range(10):
        bench.send(time, but=bench.own)
        released = bench.scans(time)
    assert released == [(9, False)]
    bench.send(9, [bench.own], clock=9.1)
    bench.send(10, but=bench.own)
    assert bench.scans(10) == []


def test_one_stamp_a_year_ahead_is_rejected_and_blinds_nothing(bench):
    bench.send(0)
    bench.send(365 * DAY / SECOND, [bench.own], clock=0.5)
    assert bench.scans(0.5) == [(0, True)]
    (rejected,) = bench.tick(3)
    assert "far ahead" in rejected.reason
    bench.send(4)
    assert bench.scans(4) == [(4, True)]


def test_a_first_stamp_a_year_ahead_blinds_nothing(bench):
    bench.send(365 * DAY / SECOND, [bench.own], clock=-10)
    assert bench.scans(-10) == []
    bench.tick(-5)
    bench.send(0)
    assert bench.scans(0) == [(0, True)]


def test_a_whole_area_on_a_wrong_clock_is_silent_and_comes_back(bench):
    bench.send(0)
    bench.tick(0)
    written = []
    for time in range(1, 20):
        bench.send(365 * DAY / SECOND + time, clock=time)
        written += bench.tick(time)
    (frame,) = [record for record in written if not isinstance(record, Rejected)]
    assert frame.blocks[0].silent_at
    bench.send(20)
    assert bench.tick(20)[0].blocks[0].scans.times == [START + 20 * SECOND]


def test_a_gap_in_a_recording_is_no_wrong_clock(bench):
    bench.send(0)
    bench.send(3600, clock=0.1)
    assert bench.scans(0.1) == [(0, True), (3600, True)]


def test_a_silence_that_is_over_is_not_raised_when_it_is_told_again(bench):
    area = AreaStage(plan(), 1)
    bench.send(0)
    area.step(*bench.tick(0))
    (notice,) = bench.tick(13)
    bench.send(1, clock=14)
    area.step(*bench.tick(14))
    assert area.step(notice) == []


def test_silence_is_told_once_and_does_not_move_event_time(bench):
    area = AreaStage(plan(), 1)
    bench.send(0)
    area.step(*bench.tick(0))
    assert bench.tick(11) == []
    (levels,) = area.step(*bench.tick(13))
    assert [(r.cause, r.level, r.time) for r in levels.reports if r.detector == "silence"] == [
        ("area 1/0", 1, START + 10 * SECOND)
    ]
    assert bench.tick(100) == []
    bench.send(1, clock=101)
    (levels,) = (each for each in area.step(*bench.tick(101)) if isinstance(each, Levels))
    assert ("area 1/0", 0) in [(report.cause, report.level) for report in levels.reports]
    assert levels.scans == 2


def test_the_area_stage_drops_what_a_restarted_concentrator_repeats(bench):
    area, again = AreaStage(plan(), 1), Bench()
    bench.send(0, but=bench.own)
    area.step(*bench.tick(2))
    for time in range(12):
        again.send(time + 0.1)
    assert [r.scans for r in area.step(*again.tick(12)) if isinstance(r, Levels)] == [12]


def test_a_frame_of_another_layout_is_rejected(bench):
    bench.send(0)
    block = replace(bench.tick(0)[0].blocks[0], layout="other")
    assert isinstance(AreaStage(plan(), 1).step(Frame(1, (block,)))[0], Rejected)


def test_meters_can_be_named_in_any_order(bench):
    ids = [bench.site.ids[meter] for meter in bench.site.devices[bench.own]]
    record = replace(bench.record(bench.own, 0), layout="", meters=tuple(ids[::-1]))
    record.values[0, -1] = 42
    bench.stage.step(Arrival("1", record, START))
    bench.send(0, but=bench.own)
    assert bench.tick(2)[0].blocks[0].scans.values[0, 0] == 42


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"device": "stranger"}, "no device 'stranger'"),
        ({"device": "RTU 14"}, "does not belong to area 1"),
        ({"layout": "0"}, "the layout is not that of"),
        ({"meters": ("V 14",)}, "has no meter V 14"),
        ({"values": np.ones((1, 1))}, "values at each"),
        ({"times": np.array([START * 1000])}, "not in microseconds"),
        ({"times": np.arange(10**6), "meters": ("V 1",), "values": np.ones((10**6, 1))}, "parts"),
    ],
)
def test_bad_telemetry_is_rejected_with_its_reason(bench, change, reason):
    (rejected,) = bench.stage.step(Arrival("1", replace(bench.record(bench.own, 0), **change)))
    assert reason in rejected.reason
    assert bench.tick(5) == []


def test_a_mark_cannot_end_live_detection(bench):
    assert "no place" in bench.stage.step(Arrival("1", Mark(START, end=True)))[0].reason


def test_stamps_far_ahead_are_dropped_while_a_late_device_keeps_a_scan_open(bench):
    wrong, late = [d for d in bench.devices if bench.site.senders[d].area == "1"][:2]
    others, written = [d for d in bench.devices if d not in (wrong, late)], []
    bench.send(0)
    for time in range(1, 40):
        bench.send(time, others)
        bench.send(time - 1, [late], clock=time)
        bench.send(365 * DAY / SECOND + time, [wrong], clock=time)
        written += bench.tick(time)
    assert sum(isinstance(record, Rejected) for record in written) > 30
    assert len(bench.stage.snapshot()["lanes"][0]["buffer"]["scans"]) < 8


def test_slow_meters_are_waited_for_though_fast_ones_open_their_scans():
    made = simulated(
        history="3min",
        duration="1min",
        rtu={"interval": "10s"},
        pmu={"buses": [2], "interval": "1s"},
    )
    mixed = Plan(made.site, learn_timing(made.history, made.site.meters))
    engines = LocalEngine(mixed), LocalEngine(mixed, replay=True)
    fresh = Counter()
    for batch, _ in Feed(made.site, made.history).replay(1):
        live = [each for each in batch if isinstance(each.record, Telemetry)]
        for engine, arrivals in zip(engines, (live, batch), strict=True):
            for frame in engine.run(arrivals, batch[-1].record.time):
                for block in frame.blocks if isinstance(frame, Frame) else ():
                    fresh[engine, block.lane] += (block.scans.marks == FRESH).sum()
    slow = next(lane.name for lane in mixed.scoring_lanes if lane.stream == 1)
    assert fresh[engines[0], slow] >= 0.9 * fresh[engines[1], slow] > 0


def test_a_narrow_lanes_backlog_is_cut_into_frames_that_kafka_takes():
    made, waves = bundled("waveform")
    engine = LocalEngine(waves, replay=True)
    twice = Recording.joined(list(islice(Retimed(made.attacked, loop=True).pieces(), 2)))
    batches = Feed(made.site, twice).replay()
    frames = [r for r in engine.run([a for b, _ in batches for a in b]) if isinstance(r, Frame)]
    assert 800_000 < max(len(encode(frame)) for frame in frames) < 1_000_000


@pytest.mark.parametrize("closed_first", [False, True])
def test_a_status_ends_as_its_latest_says_however_they_come(closed_first):
    buffer, one = ScanBuffer(Stream(30 * SECOND), np.array([0.0, 30 * SECOND])), np.arange(1)
    buffer.add(np.array([0]), np.ones((1, 1)), one, one + 1)
    if closed_first:
        buffer.close(0)
    for second, status in ((3, 0.0), (4, 1.0), (3, 0.0)):
        buffer.add(np.array([second * SECOND]), np.array([[status]]), one, one)
    buffer.add(np.array([30 * SECOND]), np.ones((1, 1)), one, one + 1)
    assert buffer.close(1).values[0, 0] == 1
