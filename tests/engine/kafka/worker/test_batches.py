from dataclasses import replace
from functools import cache

import fastavro
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from gridsentry.engine.kafka.client.cluster import Message
from gridsentry.engine.kafka.wire.codec import encode
from gridsentry.engine.kafka.worker.batches import decode_in_batches
from gridsentry.site.plan import Plan
from gridsentry.stages.concentrator.stage import Concentrator
from gridsentry.stages.records import Arrival, Mark, Rejected, Telemetry, TelemetryBatch
from gridsentry.state import pack
from gridsentry.times import SECOND
from tests.support import simulated

FORMS = {
    "plain": lambda record, ids: record,
    "named": lambda record, ids: replace(record, layout="", meters=ids),
    "reordered": lambda record, ids: replace(record, meters=ids[::-1]),
    "empty": lambda record, ids: replace(record, values=record.values * np.nan),
    "two times": lambda record, ids: replace(
        record, times=record.times + np.arange(2) * SECOND, values=record.values.repeat(2, 0)
    ),
    "some meters": lambda record, ids: replace(record, meters=ids[1:], values=record.values[:, 1:]),
    "unknown meter": lambda record, ids: replace(record, meters=("nothing", *ids[1:])),
    "no times": lambda record, ids: replace(
        record, times=record.times[:0], values=record.values[:0]
    ),
    "long": lambda record, ids: replace(
        record, times=record.times + np.arange(9) * SECOND, values=record.values.repeat(9, 0)
    ),
    "narrow": lambda record, ids: replace(record, values=record.values[:, 1:]),
    "stale layout": lambda record, ids: replace(record, layout="other"),
    "before 1970": lambda record, ids: replace(record, times=-record.times),
    "nanoseconds": lambda record, ids: replace(record, times=1000 * record.times),
    "stranger": lambda record, ids: replace(record, device="nobody"),
    "mark": lambda record, ids: Mark(5),
}
SENT = st.tuples(st.integers(0, 13), st.integers(0, 6), st.sampled_from(["plain"] * 20 + [*FORMS]))


@cache
def plan():
    return Plan(simulated(history="1min", duration="1min", site={"scan_interval": "1s"}).site)


def record_of(device, second, form):
    site, name = plan().site, list(plan().site.devices)[device]
    ids = tuple(site.ids[meter] for meter in site.devices[name])
    values = np.random.default_rng([device, second]).random((1, len(ids)))
    times = np.array([(1_700_000_000 + second) * SECOND])
    return FORMS[form](Telemetry(name, times, values, site.senders[name].layout), ids)


def packed(records):
    messages = [Message("topic", 0, at, encode(r), 1000 + at) for at, r in enumerate(records)]
    return list(decode_in_batches(plan().site, "1", messages))


@given(st.lists(SENT, min_size=1, max_size=60), st.sampled_from([1, 2]))
def test_batches_leave_a_concentrator_just_as_the_records_would(sent, partition):
    records = [record_of(*each) for each in sent]
    arrivals = [Arrival("1", record, 1000 + at) for at, record in enumerate(records)]
    ends = []
    for inputs in (
        arrivals,
        [
            item if isinstance(item, TelemetryBatch) else Arrival("1", item, run[0].clock)
            for run, item in packed(records)
        ],
    ):
        stage = Concentrator(plan(), partition)
        rejections = [out for each in inputs for out in stage.step(each)]
        ends.append((rejections, pack(stage.snapshot())))
    assert ends[0] == ends[1]


def test_small_records_are_packed_up_to_any_other_record():
    forms = ["plain", "named", "plain", "narrow", "plain", "plain"]
    runs = packed([record_of(0, second, form) for second, form in enumerate(forms)])
    assert [(len(run), type(item)) for run, item in runs] == [
        (3, TelemetryBatch),
        (1, Telemetry),
        (2, TelemetryBatch),
    ]


def test_a_message_is_decoded_once_whatever_becomes_of_it(monkeypatch):
    values = [encode(record_of(0, 0, form)) for form in FORMS]
    messages = [
        Message("topic", 0, at, value) for at, value in enumerate([*values, values[0][:-9]])
    ]
    read, calls = fastavro.schemaless_reader, []
    monkeypatch.setattr(fastavro, "schemaless_reader", lambda *a: calls.append(a) or read(*a))
    runs = list(decode_in_batches(plan().site, "1", messages))
    assert [message for run, _ in runs for message in run] == messages
    assert len(calls) == len(messages)
    assert isinstance(runs[-1][1], Rejected)
