"""Packing devices' small records together, so that each costs little more than decoding it."""

import itertools
import struct
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from gridsentry.arrays import Ints
from gridsentry.engine.kafka.client.cluster import Message
from gridsentry.engine.kafka.wire.codec import UndecodableError, decode_fields
from gridsentry.site.folder import Site
from gridsentry.stages.concentrator.stage import LATEST_TIME
from gridsentry.stages.records import Telemetry, TelemetryBatch

# A longer record is cheaper to take whole.
_MOST_TIMES = 8
_MOST_OTHER_BYTES = 500


class _Part(NamedTuple):
    times: tuple[int, ...]
    meters: Ints
    values: bytes


class Batcher:
    """It packs only what a concentrator is sure to accept."""

    def __init__(self, site: Site) -> None:
        self._devices = site.senders
        self._most_bytes = max(
            _MOST_OTHER_BYTES + sum(8 * _MOST_TIMES + len(name) + 2 for name in sender.ids)
            for sender in site.senders.values()
        )

    def pack(
        self, area: str, messages: Sequence[Message]
    ) -> Iterator[tuple[Sequence[Message], TelemetryBatch | None]]:
        """Runs of one topic's messages, in order. Any other message comes alone, with no batch."""
        parts = [(message, self._part_in(message, area)) for message in messages]
        for packable, pairs in itertools.groupby(parts, lambda pair: pair[1] is not None):
            run, found = zip(*pairs, strict=True)
            if packable:
                yield run, _batch(run, found)
            else:
                yield from (([message], None) for message in run)

    def _part_in(self, message: Message, area: str) -> _Part | None:
        if len(message.value or b"") > self._most_bytes:
            return None
        try:
            fields = decode_fields(message.value, Telemetry)[1]
        except UndecodableError:
            return None
        device, stamps = self._devices.get(fields["device"]), fields["times"]
        count, stray = divmod(len(stamps), 8)
        if device is None or device.area != area or stray or not 0 < count <= _MOST_TIMES:
            return None
        times, named, values = (
            struct.unpack(f"<{count}Q", stamps),
            fields["meters"],
            fields["values"],
        )
        is_whole = named == device.ids if named else fields["layout"] == device.layout
        if is_whole and len(values) == len(stamps) * len(device.ids) and max(times) <= LATEST_TIME:
            return _Part(times, device.meters, values)
        return None


def _batch(messages: Sequence[Message], parts: Sequence[_Part]) -> TelemetryBatch:
    records = [at for at, part in enumerate(parts) for _ in part.times]
    meters = [parts[at].meters for at in records]
    return TelemetryBatch(
        np.array(records, np.int64),
        np.array([time for part in parts for time in part.times], np.int64),
        np.array([messages[at].clock for at in records], np.int64),
        np.array([0, *itertools.accumulate(map(len, meters))], np.int64),
        np.concatenate(meters),
        np.frombuffer(bytearray().join([part.values for part in parts]), "<f8"),
    )
