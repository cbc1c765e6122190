"""Joining a device's single scans, so that a worker that falls behind gets faster."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from gridsentry.engine.kafka.cluster import Message
from gridsentry.stages.concentrator import LATEST_TIME
from gridsentry.stages.records import Telemetry

_MOST_JOINED = 64

Bundle = tuple[list[Message], Any]


def bundled(messages: Sequence[Message], records: Sequence[Any]) -> list[Bundle]:
    """Of one topic, in the order of their last messages.

    A joined record is rejected only if each of its parts would be. The last message stays alone,
    since it takes two records to confirm a leap in time.
    """
    groups: list[list[int]] = []
    growing: dict[str, tuple[object, list[int]]] = {}
    for at, record in enumerate(records):
        if not isinstance(record, Telemetry):
            groups.append([at])
            continue
        single = len(record.times) == 1 and 0 <= record.times.item() <= LATEST_TIME
        form = (
            single and at + 1 < len(records) and (record.layout, record.meters, record.values.shape)
        )
        known, group = growing.get(record.device, (None, []))
        if form and form == known and len(group) < _MOST_JOINED:
            group.append(at)
        else:
            groups.append([at])
            growing[record.device] = (form, groups[-1])
    groups.sort(key=lambda group: group[-1])
    return [
        ([messages[at] for at in group], _joined([records[at] for at in group])) for group in groups
    ]


def _joined(records: list[Any]) -> Any:
    if len(records) == 1:
        return records[0]
    times = np.concatenate([record.times for record in records])
    return replace(records[0], times=times, values=np.concatenate([r.values for r in records]))
