"""Adaptive sampling, with the loop closed through a real broker."""

import uuid

import numpy as np
import pytest

from gridsentry.detect.base import Command, Estimate
from gridsentry.engine.kafka.client.cluster import Cluster
from gridsentry.engine.kafka.client.reader import reading
from gridsentry.engine.kafka.consume.streams import read_alarms, read_topics
from gridsentry.engine.kafka.local.processes import running_workers
from gridsentry.engine.kafka.wire.codec import decode
from gridsentry.engine.kafka.wire.topics import Topics
from gridsentry.engine.local import replay_locally
from gridsentry.formats.recordings.recording import Recording
from gridsentry.simulate.families import play, read_scenario
from gridsentry.site.plan import Plan
from gridsentry.stages.records import Telemetry
from gridsentry.times import SECOND
from tests.support import assert_same_alarms, cli, json_lines, wait_for

RATE = 15_360
SCENARIO = f"""
family = "waveform"
history = "1ms"
duration = "12s"
voltage = {{ rate = {RATE} }}
site = {{ harmonic = {{ adaptive = true }} }}
attack = [
    {{ kind = "denial", start = "7s", duration = "50ms" }},
    {{ kind = "random", start = "9s", duration = "50ms" }},
    {{ kind = "injection", start = "11s", duration = "50ms" }},
]
"""


def on_the_topic(cluster, partition):
    records, count = [], cluster.spans([partition])[partition].stop
    with reading(cluster, {partition: 0}) as reader:
        while len(records) < count:
            records += [decode(message.value, Telemetry) for message in reader.read(0.1)]
    times, values = zip(*((record.times, record.values) for record in records), strict=True)
    return Recording(np.concatenate(times), np.concatenate(values))


@pytest.mark.slow
def test_the_meter_obeys_and_the_engines_agree_on_what_it_sent(broker, tmp_path):
    file = tmp_path / f"t{uuid.uuid4().hex[:8]}.toml"
    file.write_text(SCENARIO)
    plan, cluster = Plan(play(read_scenario(file)).site), Cluster(broker)
    topics = Topics(plan.settings)
    topics.create(cluster)
    with running_workers(plan, cluster, topics, 1) as workers:
        workers.wait_until_ready()
        truths = json_lines(cli("simulate", file, "--broker", broker, "--json"))
        sent = on_the_topic(cluster, topics.partition("telemetry", "1"))
        expected = list(replay_locally(plan, sent))

        def heard():
            return [a for a in read_alarms(cluster, topics) if a.detector == "harmonic"]

        wait_for(lambda: len(heard()) >= len(expected))
        assert_same_alarms(heard(), expected)

    seconds = (sent.times - sent.times[0]) / SECOND
    assert 0.12 < ((seconds >= 3) & (seconds < 7)).sum() / (4 * RATE) <= 0.15
    raised = [(a.time - sent.times[0]) / SECOND for a in expected if a.state == "raised"]
    assert len(raised) == len(truths)
    np.testing.assert_allclose(raised, [7.005, 9.005, 11.005], atol=0.005)
    batches = read_topics(cluster, topics, ["commands", "estimates"])
    records = [record for batch in batches for record in batch]
    assert {r.stride for r in records if isinstance(r, Command)} == set(range(1, 9))
    amplitudes = np.vstack([r.amplitude for r in records if isinstance(r, Estimate)])
    np.testing.assert_allclose(amplitudes, 1, atol=0.03)
