"""Lost input, damaged and large checkpoints, and a changed site."""

import pytest
from confluent_kafka import Producer, TopicPartition

from gridsentry.engine.feed import Feed
from gridsentry.engine.kafka.client.cluster import Cluster
from gridsentry.engine.kafka.client.tails import read_tails
from gridsentry.engine.kafka.client.writer import Writer
from gridsentry.engine.kafka.consume.streams import publish, read_alarms
from gridsentry.engine.kafka.local.processes import running_workers, stop_processes
from gridsentry.engine.kafka.state.checkpoints import Checkpoint
from gridsentry.engine.kafka.state.progress import read_progress
from gridsentry.engine.kafka.wire.codec import encode
from gridsentry.engine.kafka.wire.topics import Topics
from gridsentry.engine.local import replay_locally
from gridsentry.site.folder import open_site
from gridsentry.site.plan import Plan
from gridsentry.stages.records import Mark
from tests.support import assert_same_alarms, bundled, raised, slow, wait_for, with_settings


class Bench:
    """Rows 120 to 240 of the recording are the first attack, and 480 to 600 the second."""

    def __init__(self, broker, site):
        self.plan, self.recording = Plan(open_site(site)), bundled()[0].attacked
        self.cluster, self.topics = Cluster(broker), Topics(self.plan.settings)
        self.topics.create(self.cluster)
        self.homes = [(self.topics.name("area-state"), 1), self.topics.partition("fusion-state")]

    def workers(self, count=1, **options):
        return running_workers(self.plan, self.cluster, self.topics, count, **options)

    def send(self, start, stop):
        publish(self.cluster, self.topics, Feed(self.plan.site, self.recording[start:stop]).live())

    def alarms(self):
        return list(read_alarms(self.cluster, self.topics))

    def wait_for_row(self, row, plans=None):
        def is_there():
            progress = read_progress(self.cluster, self.topics, ["area-1", "area-2", "fusion-0"])
            times = [each.last_scan for task, each in progress.items() if task.startswith("area")]
            running = {each.plan for each in progress.values()}
            return times == [self.recording.times[row - 1]] * 2 and plans in (None, running)

        wait_for(is_there)

    def saved(self):
        return read_tails(self.cluster, self.homes, lambda *_: False)

    def open_episodes(self):
        alarms = self.alarms()
        return {a.episode for a in alarms} - {a.episode for a in alarms if a.state == "cleared"}


@pytest.fixture
def bench(broker, site):
    return Bench(broker, site)


def test_lost_input_and_damaged_checkpoints_are_alarms_and_detection_goes_on(bench):
    with bench.workers():
        bench.send(0, 180)
        wait_for(bench.alarms)
        bench.wait_for_row(180)
    bench.send(180, 190)
    lost = bench.topics.name("telemetry", "2")
    for answer in bench.cluster.admin.delete_records([TopicPartition(lost, 0, -1)]).values():
        answer.result()
    writer = Writer(bench.cluster)
    for home, saved in bench.saved().items():
        for key, value in saved.items():
            writer.send(home, key, value[:-40] if key.startswith(("area", "fusion")) else value)
    writer.flush()

    with bench.workers():
        bench.send(190, 540)
        wait_for(lambda: raised(bench.alarms())[-1].time > bench.recording.times[480])
        bench.wait_for_row(540)
        bench.send(540, 800)
        wait_for(lambda: not bench.open_episodes())
    faults = [a for a in raised(bench.alarms(), "data-quality") if a.detector == "pipeline"]
    assert sorted((alarm.cause, alarm.areas) for alarm in faults) == [
        ("checkpoint area-1", ("1",)),
        ("checkpoint fusion-0", ()),
        (f"lost {lost}", ("2",)),
    ]
    assert "deleted before they were read" in max(faults, key=lambda a: a.cause).summary


@pytest.mark.slow
def test_a_checkpoint_of_several_megabytes_is_taken_up(bench):
    """With no marks, a replay's concentrator must hold all the readings."""
    batches = [batch for batch, _ in Feed(bench.plan.site, bench.recording).replay()]
    readings = [a for batch in batches for a in batch if not isinstance(a.record, Mark)]
    with bench.workers(replay=True) as workers:
        publish(bench.cluster, bench.topics, [(readings, 0)])
        wait_for(lambda: any(key.endswith("/2") for key in bench.saved()[bench.homes[0]]))
        workers.processes[0].kill()
    publish(bench.cluster, bench.topics, [([a for a in batches[-1] if a not in readings], 0)])
    expected = list(replay_locally(bench.plan, bench.recording))
    with bench.workers(replay=True):
        wait_for(lambda: len(bench.alarms()) >= len(expected))
    assert_same_alarms(bench.alarms(), expected)


def test_recovery_reads_only_the_end_of_a_long_state_topic(bench):
    writer, home, seen = Writer(bench.cluster), bench.homes[1], []
    for number in range(200):
        writer.send(home, f"old-{number}", b"")
    for key, value in Checkpoint(1, {}, {}).to_records("task").items():
        writer.send(home, key, value)
    for number in range(10):
        writer.send(home, f"new-{number}", b"")
    writer.flush()

    def enough(_, latest):
        seen.append(len(latest))
        return "task/1/0" in latest

    assert "task/1/0" in read_tails(bench.cluster, [home], enough)[home]
    assert seen == [4, 16]


@pytest.mark.parametrize(
    ("rows_after_each_swap", "detectors"),
    [([(160, 220)], ["signed"]), slow([(160, 190), (190, 220)], ["signed", "rao"])],
    ids=["one worker", "two workers"],
)
def test_a_changed_site_is_rolled_out_in_mid_attack_and_leaves_nothing_open(
    bench, rows_after_each_swap, detectors
):
    changed = with_settings(bench.plan, false_alarm_period=1e15, detectors=detectors)
    assert changed.thresholds["signed"] > bench.plan.thresholds["signed"]
    with bench.workers(len(rows_after_each_swap)) as workers:
        workers.wait_until_ready()
        bench.send(0, 160)
        wait_for(bench.alarms)
        workers.plan = changed
        for old, rows in zip(list(workers.processes), rows_after_each_swap, strict=True):
            workers.start()
            stop_processes([old])
            workers.wait_until_ready()
            bench.send(*rows)
            bench.wait_for_row(rows[1])
        wait_for(bench.open_episodes)
        bench.send(220, 460)
        bench.wait_for_row(460, {changed.id})
        wait_for(lambda: not bench.open_episodes())
    alarms = raised(bench.alarms())
    assert {alarm.suspects[0].id for alarm in alarms} == {"P 2-3/1"}
    assert {alarm.detector for alarm in alarms} == set(detectors)


def test_a_transactional_producer_neither_stalls_a_scan_nor_looks_like_loss(bench):
    producer = Producer(
        {**bench.cluster.client_settings, "transactional.id": bench.topics.name("t")}
    )
    producer.init_transactions(60)
    for rows in (slice(0, 5), slice(5, 6)):
        ((batch, _), *_) = Feed(bench.plan.site, bench.recording[rows]).live()
        producer.begin_transaction()
        # The last scan lacks a device, so it leaves only when the topic is read to its end.
        for arrival in batch[rows.start > 0 :]:
            producer.produce(bench.topics.name("telemetry", arrival.area), encode(arrival.record))
        producer.commit_transaction(60)
    with bench.workers():
        bench.wait_for_row(6)
    assert bench.alarms() == []
