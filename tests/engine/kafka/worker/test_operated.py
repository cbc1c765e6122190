"""A grid whose taps and banks move gives the same alarms through Kafka."""

import uuid

import pytest

from gridsentry.engine.feed import Feed
from gridsentry.engine.kafka.client.cluster import Cluster
from gridsentry.engine.kafka.client.tails import read_tails
from gridsentry.engine.kafka.consume.streams import publish, read_alarms
from gridsentry.engine.kafka.local.replay import replay_on_kafka
from gridsentry.engine.kafka.state.checkpoints import latest_checkpoint
from gridsentry.engine.kafka.wire.topics import Topics
from gridsentry.site.fit_file import write_fit
from gridsentry.site.folder import open_site
from gridsentry.site.plan import Plan
from tests.support import (
    alarms_of,
    assert_found_and_nothing_else,
    assert_same_alarms,
    attack,
    fitted_plan,
    simulated,
    started,
    wait_for,
)

MOVED_AT = 120


@pytest.fixture
def operated(tmp_path):
    """A tap moves and a bank switches after an hour, while a meter beside them is false."""
    simulation = simulated(
        operation={"all": True},
        history="2d",
        duration="4h",
        event=[
            {"kind": "tap-move", "start": "1h", "line": "4-9/1", "steps": 2},
            {"kind": "shunt-switch", "start": "1h", "duration": "1h", "bus": 9, "mvar": 0},
        ],
        attack=[
            attack(start="45min", duration="30min", meters=["Q 9-14/1"], sigmas=6),
            attack(start="150min", duration="30min", meters=["Q 9"], sigmas=8),
        ],
    )
    simulation.write(tmp_path)
    write_fit(tmp_path / "site/fit.npz", fitted_plan(simulation).site.fit)
    settings = tmp_path / "site/site.toml"
    settings.write_text(settings.read_text().replace("simulated", f"t{uuid.uuid4().hex[:8]}"))
    plan = Plan(open_site(tmp_path / "site"))
    expected = alarms_of(simulation, plan)
    assert_found_and_nothing_else(simulation, expected)
    return plan, simulation.attacked, expected


def test_a_replay_gives_the_local_alarms(broker, operated):
    plan, recording, expected = operated
    assert_same_alarms(list(replay_on_kafka(plan, recording, Cluster(broker), 2)), expected)


def test_a_worker_that_is_killed_just_after_a_tap_move_loses_nothing(broker, operated, tmp_path):
    plan, recording, expected = operated
    cluster, topics = Cluster(broker), Topics(plan.settings)
    worker = ("worker", plan.site.folder, "--broker", broker, "--name", "only")

    def alarms():
        return list(read_alarms(cluster, topics))

    def has_saved_the_move():
        places = [(topics.name("area-state"), partition) for partition in plan.partitions]
        tails = read_tails(cluster, places, lambda *_: True)
        saved = [
            latest_checkpoint(f"area-{p}", tails[at])
            for p, at in zip(plan.partitions, places, strict=True)
        ]
        lanes = [lane for each in saved if each for lane in each.stage["lanes"].values()]
        return sum(lane["progress"]["scans"] > MOVED_AT for lane in lanes) == len(plan.lanes)

    with started(tmp_path / "first", *worker) as process:
        publish(cluster, topics, Feed(plan.site, recording[: MOVED_AT + 2]).live())
        wait_for(has_saved_the_move)
        process.kill()
    publish(cluster, topics, Feed(plan.site, recording[MOVED_AT + 2 :]).live())
    with started(tmp_path / "second", *worker):
        wait_for(lambda: [alarm.state for alarm in alarms()].count("cleared") == 2)
    found = [(alarm.state, alarm.time, alarm.suspects[0].id) for alarm in alarms()]
    assert found == [(alarm.state, alarm.time, alarm.suspects[0].id) for alarm in expected]
