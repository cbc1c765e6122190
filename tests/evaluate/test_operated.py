from dataclasses import replace

import pandas as pd
import pytest

from gridsentry.detect.base import Suspect
from gridsentry.engine.local import replay_locally
from gridsentry.evaluate.experiments import EXPERIMENTS
from gridsentry.evaluate.operated.episodes import episodes_in, time_open
from gridsentry.evaluate.operated.experiment import tables
from gridsentry.evaluate.operated.study import Study
from gridsentry.evaluate.operated.trials import Answer, Trial
from gridsentry.evaluate.results import Run
from gridsentry.simulate.grid.run import simulate
from gridsentry.simulate.simulation import Truth
from gridsentry.stages.alarm import Alarm

SMALL = Study("case14", history=1, days=1, runs=0, noises=("full",))


def alarm(episode, state, time, *suspects, kind="false-data", severity="critical", cause="sum"):
    named = tuple(Suspect(name, time) for name in suspects)
    return Alarm(
        "", episode, state, kind, "signed", severity, time, 0, (), named, "", "", cause, 1, 1
    )


def test_a_quick_run_writes_its_tables(tmp_path):
    for result in EXPERIMENTS["operated"](Run(quick=True)):
        result.write(tmp_path)
        result.shown()
    totals, detectors, episodes, attacks = (
        pd.read_csv(tmp_path / f"operated{name}.csv")
        for name in ("", "-detectors", "-episodes", "-attacks")
    )
    assert totals.noise.tolist() == ["deadbanded", "full"]
    assert totals.false_alarms.sum() == (episodes.counted_as == "false alarm").sum()
    assert detectors.episodes.sum() == len(episodes)
    assert set(detectors.detector) >= {"signed", "transfer", "outage"}
    assert len(attacks) == 2 * 8
    assert (attacks.found_low < attacks.found_high).all()
    assert (tmp_path / "operated-attacks.png").read_bytes().startswith(b"\x89PNG")


def test_its_episodes_are_those_of_a_plain_replay_whatever_is_tried_after_them():
    jumpy = {"site": {"false_alarm_period": "1h"}, "operation": {"all": False, "skew": "4s"}}
    study = replace(SMALL, days=2, runs=1, gap=30, **jumpy)
    found = study.run()["full"]
    alarms = list(replay_locally(found.plan, simulate(study.scenario).attacked))
    expected = episodes_in(alarms, found.end)
    assert expected
    assert [(e.alarm.id, e.end) for e in found.episodes] == [(e.alarm.id, e.end) for e in expected]


def test_a_grid_that_stands_still_is_quiet_and_its_attacks_are_named_and_cleared():
    study = replace(SMALL, runs=3, operation={"all": False})
    findings = study.run()
    totals, _, episodes, _ = tables(study, findings)
    assert totals.table.loc[0, ["false_alarms", "share_in_alarm"]].tolist() == [0, 0]
    assert episodes.shown().empty
    for answer in findings["full"].answers["5 MW on a flow"]:
        assert 1 <= answer.found <= answer.named <= 10
        assert 0 < answer.cleared <= 60


def test_notices_and_a_stale_fit_are_counted_apart_and_overlaps_once():
    alarms = [
        alarm("a", "raised", 10),
        alarm("b", "raised", 20, kind="outage", severity="warning"),
        alarm("a", "updated", 25),
        alarm("a", "cleared", 30),
        alarm("b", "cleared", 40),
        alarm("c", "raised", 50, kind="data-quality", severity="info"),
        alarm("d", "raised", 60, kind="data-quality", severity="warning", cause="stale fit"),
        alarm("e", "raised", 90, kind="data-quality", severity="warning", cause="device RTU 1"),
        alarm("f", "raised", 100),
        alarm("e", "cleared", 120),
    ]
    episodes = episodes_in(alarms, 100)
    false = "false alarm"
    assert [each.counted_as for each in episodes] == [false, false, "notice", "stale fit", false]
    assert time_open([each for each in episodes if each.counted_as == false]) == 30 + 10


@pytest.mark.parametrize(
    ("alarms", "honest", "expected"),
    [
        ([], [], (None, None, None)),
        ([("raised", 102, "P"), ("cleared", 165)], [], (3, 3, 6)),
        ([("raised", 102, "Q"), ("updated", 110, "P", "Q")], [], (3, 11, None)),
        ([("raised", 102, "Q"), ("cleared", 120)], [], (3, None, 0)),
        ([("raised", 102, "Q")], [("raised", 102, "Q")], (None, None, None)),
        ([("updated", 102, "Q")], [], (None, None, None)),
        ([("raised", 170, "P")], [], (None, None, None)),
    ],
)
def test_an_answer_counts_scans_and_earns_nothing_from_a_false_alarm(alarms, honest, expected):
    attacked, honest = ([alarm("a", *each) for each in some] for some in (alarms, honest))
    trial = Trial("", Truth("offset", 100, 159, ["P"], []), attacked)
    assert trial.answer(honest, 1) == Answer(["P"], *expected)
