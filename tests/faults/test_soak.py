"""Faults under load, against an undisturbed run. `make soak` runs them at full length."""

from collections import defaultdict

import pytest

from gridsentry.engine.kafka.client.cluster import Cluster
from gridsentry.engine.kafka.client.reader import reading
from gridsentry.engine.kafka.consume.streams import read_topics
from gridsentry.engine.kafka.local.processes import running_workers
from gridsentry.engine.kafka.state.progress import read_progress
from gridsentry.engine.kafka.wire.codec import decode
from gridsentry.engine.kafka.wire.topics import Topics
from gridsentry.stages.alarm import Alarm
from gridsentry.stages.records import Mark
from gridsentry.times import SECOND
from tests.faults.chaos import Chaos, brokers
from tests.faults.every_family import DETECTORS, traffic
from tests.faults.publisher import KINDS, Publisher
from tests.support import assert_same_alarms, slow, wait_for

SHORT = [("kill_worker", 5)] * 3 + [("join_and_leave", 12), ("freeze_worker", 13)]
LONG = {
    1: [("kill_worker", 7)] * 50
    + [("join_and_leave", 15), ("freeze_worker", 20), ("kill_leader", 30)] * 2
    + [("kill_all_workers", 150)],
    3: [("kill_leader", 50)] * 2 + [("kill_worker", 5)] * 2,
}
# Live, an episode may start and end this far from where it does in a replay: ten scans of the grid.
_LEEWAY = SECOND


def every_record(cluster, topics):
    """On the alarms topic, with the repeats."""
    partition, records = topics.partition("alarms"), []
    end = cluster.spans([partition])[partition].stop
    with reading(cluster, {partition: 0}) as reader:
        while len(records) < end:
            records += [decode(message.value, Alarm, Mark) for message in reader.read(1.0)]
    return records


def without_repeats(records):
    firsts = {}
    for alarm in (record for record in records if isinstance(record, Alarm)):
        assert firsts.setdefault(alarm.id, alarm) == alarm
    return list(firsts.values())


def has_read_everything(cluster, topics):
    progress = read_progress(cluster, topics, ["fusion-0", "area-0"]).values()
    offsets = [
        ((topic, int(each.task[-1]) if topic.endswith("frames") else 0), offset)
        for each in progress
        for topic, offset in each.offsets.items()
    ]
    ends = cluster.spans(sorted({partition for partition, _ in offsets}))
    return offsets and all(offset == ends[partition].stop for partition, offset in offsets)


def episodes(alarms, load):
    """By detector and cause: the first suspect, and the times raised and cleared."""
    cleared = {
        a.episode: a.time for a in alarms if a.state == "cleared" and a.time <= load.end_of(a)
    }
    found = defaultdict(list)
    for a in sorted(alarms, key=lambda alarm: alarm.time):
        if a.state == "raised" and a.time <= load.end_of(a):
            suspect = a.suspects[0].id if a.suspects else ""
            found[a.detector, a.cause].append((suspect, a.time, cleared.get(a.episode, 0)))
    return found


def assert_same_episodes(found, expected):
    def unmatched(these, those):
        return [
            (*key, *one)
            for key, each in these.items()
            for one in each
            if sum(is_same_episode(one, other) for other in those.get(key, [])) != 1
        ]

    lost, invented = unmatched(expected, found), unmatched(found, expected)
    assert not lost + invented, f"\nlost: {lost}\ninvented: {invented}"


def is_same_episode(one, other):
    return one[0] == other[0] and one[1:] == pytest.approx(other[1:], abs=_LEEWAY, rel=0)


@pytest.mark.timeout(1800)
@pytest.mark.usefixtures("kafka_is_installed")
@pytest.mark.parametrize("nodes", [1, slow(3)])
@pytest.mark.parametrize("mode", ["replay", slow("live")])
def test_no_alarm_is_lost_or_invented(mode, nodes, request, tmp_path):
    seed, is_long = request.config.getoption("fault_seed"), request.config.getoption("soak")
    faults, replay = LONG[nodes] if is_long else SHORT, mode == "replay"
    load = traffic(sum(seconds for _, seconds in faults) + 5)
    expected = load.undisturbed()
    assert {alarm.detector for alarm in expected} >= set(DETECTORS) - {"transfer"}

    with brokers(tmp_path, nodes) as running:
        cluster = Cluster(",".join(node.address for node in running))
        topics = Topics(load.plan.settings)
        topics.create(cluster)
        layout = cluster.admin.list_topics(timeout=30).topics[topics.name("alarms")]
        assert len(layout.partitions[0].replicas) == nodes
        with running_workers(load.plan, cluster, topics, 0, replay=replay) as workers:
            chaos = Chaos(workers, running, cluster, topics, seed)
            workers.wait_until_ready()
            publisher = Publisher(cluster, topics, load, seed, replay=replay)
            publisher.start()
            chaos.run(faults)
            publisher.join()
            assert publisher.failure is None
            wait_for(lambda: has_read_everything(cluster, topics), 300)
            if not replay:
                # With all input stopped, each area's silence is still reported.
                wait_for(lambda: silent_areas(every_record(cluster, topics)) == set(topics.areas))
        records = every_record(cluster, topics)
        rejected = [r for batch in read_topics(cluster, topics, ["rejected"]) for r in batch]

    found = without_repeats(records)
    (tmp_path / "faults.txt").write_text("\n".join(chaos.history))
    (tmp_path / "alarms.txt").write_text("\n".join(str(alarm.to_json()) for alarm in found))
    if replay:
        assert_same_alarms(found, expected)
    else:
        assert_same_episodes(episodes(found, load), episodes(expected, load))
    assert publisher.spoilt.keys() == set(KINDS)
    refused = ("undecodable", "unknown schema", "empty", "no times", "foreign", "oversized")
    placed = {(record.topic, record.offset) for record in rejected if record.topic}
    assert len(placed) == sum(publisher.spoilt[kind] for kind in refused)
    repeats = sum(isinstance(record, Alarm) for record in records) - len(found)
    print(f"{dict(chaos.done)}, {publisher.spoilt.total()} bad records,", end=" ")
    print(f"{len(found)} alarms, {repeats} repeats")


def silent_areas(records):
    return {area for r in records if r.cause.startswith("area ") for area in r.areas}
