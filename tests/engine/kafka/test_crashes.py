from gridsentry.engine.feed import Feed
from gridsentry.engine.kafka.checkpoints import latest_checkpoint
from gridsentry.engine.kafka.cluster import Cluster, reading
from gridsentry.engine.kafka.processes import running_workers
from gridsentry.engine.kafka.streams import publish, read_alarms
from gridsentry.engine.kafka.topics import Topics
from gridsentry.engine.local import replay_locally
from gridsentry.site.folder import open_site
from gridsentry.site.plan import Plan
from tests.support import assert_same_alarms, bundled, started, wait_for


def test_a_replay_loses_nothing_when_workers_are_killed_in_mid_attack(broker, site):
    plan, recording = Plan(open_site(site)), bundled()[0].attacked
    cluster, topics = Cluster(broker), Topics(plan.settings)
    expected = list(replay_locally(plan, recording))
    batches = iter(Feed(plan.site, recording).replay(10))
    topics.create(cluster)

    def send(count):
        publish(cluster, topics, (batch for _, batch in zip(range(count), batches, strict=False)))

    def alarms():
        return list(read_alarms(cluster, topics))

    # Rows 120 to 240 are the first attack, and 480 to 600 the second.
    with running_workers(plan, cluster, topics, 2, replay=True) as workers:
        workers.wait_until_ready()
        send(18)
        assert wait_for(alarms)[-1].state != "cleared"
        send(2)
        workers.processes[0].kill()
        send(35)
        wait_for(lambda: sum(alarm.state == "raised" for alarm in alarms()) == 2)
        send(2)
        workers.processes[1].kill()
    with running_workers(plan, cluster, topics, 1, replay=True):
        send(1000)
        wait_for(lambda: len(alarms()) >= len(expected))
    assert_same_alarms(alarms(), expected)


def test_a_live_worker_goes_on_from_its_checkpoint_after_sigkill(broker, site, tmp_path):
    opened, recording = open_site(site), bundled()[0].attacked
    cluster, topics = Cluster(broker), Topics(opened.settings)
    worker = ("worker", site, "--broker", broker, "--name", "only")
    expected = list(replay_locally(Plan(opened), recording[:460]))

    def alarms():
        return list(read_alarms(cluster, topics))

    def has_saved_the_alarm():
        with reading(cluster, {topics.place("fusion-state"): 0}) as reader:
            saved = {message.key.decode(): message.value for message in reader.read(1.0)}
        checkpoint = latest_checkpoint("fusion", saved)
        return checkpoint and any(cause[2]["open"] for cause in checkpoint.stage["causes"])

    with started(tmp_path / "first", *worker) as process:
        publish(cluster, topics, Feed(opened, recording[:180]).live())
        (first,) = wait_for(alarms)
        wait_for(has_saved_the_alarm)
        process.kill()
    publish(cluster, topics, Feed(opened, recording[180:460]).live())
    with started(tmp_path / "second", *worker):
        wait_for(lambda: alarms()[-1].state == "cleared")
    assert [(a.state, a.episode) for a in alarms()] == [(a.state, first.episode) for a in expected]
    assert abs(alarms()[-1].time - expected[-1].time) <= 10 * 30_000_000
    # Starting over would have written the first alarm again.
    assert cluster.ends([topics.place("alarms")])[topics.place("alarms")] == len(expected)
