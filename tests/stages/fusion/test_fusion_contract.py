"""The stages' contract, for fusion, on far more episodes than a recording would give it."""

import json
from collections import Counter
from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from gridsentry.detect.base import OUTAGE, SUM, Report, Suspect
from gridsentry.engine.kafka.wire.codec import decode, encode
from gridsentry.stages.alarm import Alarm
from gridsentry.stages.fusion.stage import Fusion
from gridsentry.stages.records import Incident, Levels
from gridsentry.state import pack, unpack
from gridsentry.times import MINUTE
from tests.support import bundled, with_settings

LANES = ("1/0", "2/0")
live_and_replayed = pytest.mark.parametrize("replay", [False, True])


@cache
def plan():
    return with_settings(bundled()[1], detectors=["signed"])


def reports_at(minute, lane, rng):
    """A level that wanders about the threshold, and outages of lines that never come again."""
    time, ids = minute * MINUTE, plan().site.ids
    level = rng.choice([0, 0, 0.3, 0.7, 1.4]) * plan().thresholds["signed"]
    suspect = Suspect(ids[rng.integers(len(ids))], time - MINUTE, rng.uniform(1, 40), 3, 1, "MW")
    reports = [Report("signed", SUM, time, float(level), (suspect,) if level else ())]
    if minute % 5 in (1, 3):
        line, is_out = f"{lane}-{minute // 5:04}", minute % 5 == 1
        suspects = (Suspect(line, time),) if is_out else ()
        reports.append(Report("outage", f"line {line}", time, float(is_out), suspects, OUTAGE))
    return reports


def records(minutes, minutes_a_record=1, *, troubled=False):
    """With `troubled`, there are repeats, lost records, new runs and incidents too."""
    rngs = {lane: np.random.default_rng(at) for at, lane in enumerate(LANES)}
    sent, made = Counter(), []
    for start in range(0, minutes, minutes_a_record):
        span = range(start, min(start + minutes_a_record, minutes))
        run = start // 40 if troubled else 0
        for lane, rng in rngs.items():
            reports = tuple(report for minute in span for report in reports_at(minute, lane, rng))
            levels = Levels("a", lane, sent[lane, run], reports, span[-1] * MINUTE, run=run)
            made.append(replace(levels, end=span.stop == minutes))
            sent[lane, run] += len(reports)
        if troubled and start % 17 == 7:
            made += [made[-5], Incident("1", f"lost {start:04}", "Records were lost", 0)]
        if troubled and start % 23 == 11:
            made.pop()
    return made


def run(inputs, replay=True, restarting=False):
    fusion, written = Fusion(plan(), replay=replay), []
    for record in inputs:
        written += fusion.step(record)
        if restarting:
            saved, fusion = pack(fusion.snapshot()), Fusion(plan(), replay=replay)
            fusion.restore(unpack(saved))
    return written


def alarms_in(written):
    alarms = [record for record in written if isinstance(record, Alarm)]
    assert {alarm.state for alarm in alarms} == {"raised", "updated", "cleared"}
    return alarms


@pytest.mark.parametrize("minutes_a_record", [7, 200])
def test_any_cut_into_records_gives_a_replay_the_same_alarms(minutes_a_record):
    assert alarms_in(run(records(200, minutes_a_record))) == alarms_in(run(records(200)))


def test_any_order_of_the_lanes_gives_a_replay_the_same_alarms():
    one_lane_first = sorted(records(200), key=lambda levels: levels.lane, reverse=True)
    assert alarms_in(run(one_lane_first)) == alarms_in(run(records(200)))


@live_and_replayed
def test_a_restore_at_any_point_writes_the_same_bytes(replay):
    inputs = records(70, troubled=True)
    plain = run(inputs, replay)
    assert {alarm.detector for alarm in alarms_in(plain)} == {"signed", "outage", "pipeline"}
    assert list(map(encode, run(inputs, replay, restarting=True))) == list(map(encode, plain))


def test_every_record_survives_the_codec():
    inputs = records(70, troubled=True)
    for record in inputs + run(inputs):
        assert decode(encode(record), type(record)) == record


@live_and_replayed
def test_input_and_snapshots_are_left_untouched_and_state_stays_bounded(replay):
    inputs, fusion, taken = records(2000, troubled=True), Fusion(plan(), replay=replay), []
    sent = list(map(encode, inputs))
    for number, record in enumerate(inputs):
        fusion.step(record)
        if number % 200 == 0:
            taken.append((state := fusion.snapshot(), pack(state)))
    assert list(map(encode, inputs)) == sent
    assert all(pack(state) == saved for state, saved in taken)
    sizes = [len(saved) for _, saved in taken]
    assert max(sizes[10:]) <= 1.1 * max(sizes[:10])


@live_and_replayed
def test_one_huge_level_hides_no_later_alarm(replay):
    inputs = records(200)
    spoilt, first = list(inputs), inputs[20].reports[0]
    spoilt[20] = replace(inputs[20], reports=(replace(first, level=1e300), *inputs[20].reports[1:]))
    found, expected = alarms_in(run(spoilt, replay)), alarms_in(run(inputs, replay))
    assert all(json.dumps(alarm.to_json(), allow_nan=False) for alarm in found)
    assert found != expected
    assert found[-100:] == expected[-100:]
