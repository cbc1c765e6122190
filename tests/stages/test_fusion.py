from collections import Counter

import pytest

from gridsentry.detect.base import SUM, Report, Suspect
from gridsentry.stages.alarm import Alarm
from gridsentry.stages.fusion import Fusion
from gridsentry.stages.records import Levels
from gridsentry.times import MINUTE
from tests.support import bundled, with_settings

METER = {"1/0": "P 1-2/1", "2/0": "P 13-14/1"}


class Bench:
    """Times are in minutes, and levels in thresholds."""

    def __init__(self, replay=False):
        self.plan = with_settings(bundled()[1], detectors=["signed"])
        self.fusion, self.sent = Fusion(self.plan, replay=replay), Counter()

    def levels(self, lane, time, level=None, meter=None, plan="a"):
        suspects = (Suspect(meter or METER[lane], 0, 20.0, 3.0, 1.0, "MW"),) if level else ()
        height = (level or 0) * self.plan.thresholds["signed"]
        reports = () if level is None else (Report("signed", SUM, time * MINUTE, height, suspects),)
        self.sent[lane] += len(reports)
        return Levels(plan, lane, self.sent[lane] - len(reports), reports, time * MINUTE)

    def tell(self, *arguments, **options):
        out = self.fusion.step(self.levels(*arguments, **options))
        self.alarms = [alarm for alarm in out if isinstance(alarm, Alarm)]
        return [(alarm.state, alarm.time // MINUTE) for alarm in self.alarms]


@pytest.fixture
def bench():
    return Bench()


def test_an_episodes_life(bench):
    assert bench.tell("1/0", 1, 0.6) == []
    assert bench.tell("2/0", 2, 0.4) == [("raised", 2)]
    (first,) = bench.alarms
    assert first.areas == ("1", "2")
    assert bench.tell("1/0", 3, 1.5) == []
    assert bench.tell("1/0", 4, 1.5, "P 2-3/1") == [("updated", 4)]
    assert bench.tell("1/0", 5, 0.2, "P 2-3/1") == []
    assert bench.tell("1/0", 6, 0) == [("cleared", 6)]
    (last,) = bench.alarms
    assert last.episode == first.episode
    assert last.id != first.id
    assert len(last.suspects) == 3


def test_a_repeated_report_changes_nothing(bench):
    up = bench.levels("1/0", 1, 1)
    assert len(bench.fusion.step(up)) == 1
    assert bench.tell("1/0", 2, 0) == [("cleared", 2)]
    assert bench.fusion.step(up) == []


@pytest.mark.parametrize(("late", "expected"), [(11, [("raised", 11)]), (9, []), (13, [])])
def test_a_late_report_is_judged_at_its_own_time(bench, late, expected):
    bench.tell("1/0", 10, 0.6)
    bench.tell("1/0", 12, 0)
    assert bench.tell("2/0", late, 0.6) == expected


def test_an_area_far_behind_has_its_own_episode(bench):
    assert bench.tell("1/0", 600, 1) == [("raised", 600)]
    assert bench.tell("2/0", 10, 1) == [("raised", 10)]
    assert bench.tell("2/0", 20, 0) == [("cleared", 20)]
    assert bench.tell("1/0", 610, 0) == [("cleared", 610)]


def test_a_late_echo_of_a_told_attack_is_not_raised_again(bench):
    bench.tell("1/0", 10, 1)
    bench.tell("1/0", 60, 0)
    assert bench.tell("2/0", 11, 1, METER["1/0"]) == []


def test_a_replay_waits_for_every_area():
    bench = Bench(replay=True)
    assert bench.tell("1/0", 5, 1) == bench.tell("1/0", 9) == bench.tell("2/0", 5) == []
    assert bench.tell("2/0", 6) == [("raised", 5)]


def test_a_lane_with_a_new_model_leaves_no_alarm_open(bench):
    bench.tell("1/0", 1, 1)
    assert bench.tell("1/0", 7, plan="b") == [("cleared", 7)]
