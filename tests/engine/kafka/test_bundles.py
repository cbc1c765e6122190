import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from gridsentry.engine.kafka.bundles import bundled
from gridsentry.engine.kafka.cluster import Message
from gridsentry.stages.records import Mark, Telemetry

KINDS = st.tuples(
    st.sampled_from("abc"), st.sampled_from(["one"] * 4 + ["two", "wide", "bad", "mark"])
)


def record(number, device, kind):
    times = np.array({"two": [number, number], "bad": [-number - 1]}.get(kind, [number]))
    values = np.full((len(times), 3 if kind == "wide" else 2), float(number))
    return Mark(number) if kind == "mark" else Telemetry(device, times, values, "layout")


def rows(records, device):
    own = (each for each in records if getattr(each, "device", "") == device)
    return [(t, *row) for each in own for t, row in zip(each.times, each.values, strict=True)]


@given(st.lists(KINDS, min_size=1, max_size=40))
def test_each_device_keeps_its_rows_in_order_and_a_bad_time_spoils_no_other(kinds):
    records = [record(number, *kind) for number, kind in enumerate(kinds)]
    messages = [Message("topic", 0, number, b"") for number in range(len(records))]
    bundles = bundled(messages, records)
    assert sorted(m.offset for parts, _ in bundles for m in parts) == list(range(len(records)))
    lasts = [parts[-1].offset for parts, _ in bundles]
    assert lasts == sorted(lasts)
    for device in "abc":
        assert rows([joined for _, joined in bundles], device) == rows(records, device)
    assert all(joined.times.min() >= 0 for parts, joined in bundles if len(parts) > 1)


def test_a_backlog_of_single_scans_becomes_a_record_a_device():
    records = [record(number, "ab"[number % 2], "one") for number in range(21)]
    messages = [Message("topic", 0, number, b"") for number in range(21)]
    assert [len(joined.times) for _, joined in bundled(messages, records)] == [10, 10, 1]
