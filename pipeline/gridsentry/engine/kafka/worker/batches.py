"""Decoding a telemetry topic's messages, with runs of small records joined into batches.

A live device sends one scan a record. Making arrays for each, and stepping every concentrator on
it, would cost more than decoding it.
"""

import itertools
import struct
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from gridsentry.arrays import Ints
from gridsentry.engine.kafka.client.cluster import Message
from gridsentry.engine.kafka.wire.codec import UndecodableError, decode_fields, record_from_fields
from gridsentry.site.folder import Site
from gridsentry.stages.concentrator.validation import InvalidTelemetryError, validated_meters
from gridsentry.stages.records import Mark, Rejected, Telemetry, TelemetryBatch

# A record with more times than this is cheaper to take alone.
_MOST_TIMES = 8


class _SmallRecord(NamedTuple):
    """A valid record whose values are still bytes."""

    times: tuple[int, ...]
    meters: Ints
    values: bytes


def decode_in_batches(
    site: Site, area: str, messages: Sequence[Message]
) -> Iterator[tuple[Sequence[Message], TelemetryBatch | Telemetry | Mark | Rejected]]:
    """Yield, in order, runs of one area's messages with what they hold. Each is decoded once.

    A run of small, valid records gives one `TelemetryBatch`. Any other message is a run of its own.
    """
    pairs = [(message, _decode(site, area, message)) for message in messages]
    for is_small, group in itertools.groupby(pairs, lambda pair: isinstance(pair[1], _SmallRecord)):
        run, records = zip(*group, strict=True)
        if is_small:
            yield run, _batch(run, records)
        else:
            yield from (([message], record) for message, record in zip(run, records, strict=True))


def _decode(site: Site, area: str, message: Message) -> _SmallRecord | Telemetry | Mark | Rejected:
    try:
        kind, fields = decode_fields(message.value, Telemetry, Mark)
        small = _small_record(site, area, fields) if kind is Telemetry else None
        return small or record_from_fields(kind, fields)
    except UndecodableError as error:
        return Rejected(str(error))


def _small_record(site: Site, area: str, fields: dict[str, Any]) -> _SmallRecord | None:
    """None for a record that is long, partial or invalid. The concentrator deals with those."""
    device, stamps, values = fields["device"], fields["times"], fields["values"]
    if len(stamps) > 8 * _MOST_TIMES or len(stamps) % 8 or len(values) % 8:
        return None
    times = struct.unpack(f"<{len(stamps) // 8}q", stamps)
    try:
        meters = validated_meters(
            site,
            area,
            device,
            layout=fields["layout"],
            names=fields["meters"],
            times=times,
            value_count=len(values) // 8,
        )
    except InvalidTelemetryError:
        return None
    return _SmallRecord(times, meters, values) if meters is site.senders[device].meters else None


def _batch(messages: Sequence[Message], records: Sequence[_SmallRecord]) -> TelemetryBatch:
    record_of_row = [at for at, record in enumerate(records) for _ in record.times]
    meters = [records[at].meters for at in record_of_row]
    return TelemetryBatch(
        np.array(record_of_row, np.int64),
        np.array([time for record in records for time in record.times], np.int64),
        np.array([messages[at].clock for at in record_of_row], np.int64),
        np.array([0, *itertools.accumulate(map(len, meters))], np.int64),
        np.concatenate(meters),
        np.frombuffer(bytearray().join([record.values for record in records]), "<f8"),
    )
