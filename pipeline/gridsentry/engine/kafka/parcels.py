"""Packing devices' single scans together, so that a record costs little more than decoding it."""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from gridsentry.arrays import Ints
from gridsentry.engine.kafka.cluster import Message
from gridsentry.engine.kafka.codec import UndecodableError, decode_fields
from gridsentry.site.folder import Site
from gridsentry.stages.concentrator import LATEST_TIME, device_layout
from gridsentry.stages.records import Parcel, Telemetry


class _Device(NamedTuple):
    area: str
    layout: str
    ids: list[str]
    meters: Ints


class _Scan(NamedTuple):
    time: int
    meters: Ints
    values: bytes


class Packer:
    """It packs only what a concentrator is sure to accept."""

    def __init__(self, site: Site) -> None:
        self._devices = {
            name: _Device(
                site.meters[meters[0]].area,
                device_layout(site, name),
                [site.ids[meter] for meter in meters],
                np.array(meters),
            )
            for name, meters in site.devices.items()
        }

    def pack(
        self, area: str, messages: Sequence[Message]
    ) -> Iterator[tuple[Sequence[Message], Parcel | None]]:
        """Runs of one topic's messages, in order. Any other message comes alone, with no parcel."""
        scans = [(message, self._scan_in(message, area)) for message in messages]
        for packable, pairs in itertools.groupby(scans, lambda pair: pair[1] is not None):
            run, found = zip(*pairs, strict=True)
            if packable:
                yield run, _parcel(run, found)
            else:
                yield from (([message], None) for message in run)

    def _scan_in(self, message: Message, area: str) -> _Scan | None:
        try:
            fields = decode_fields(message.value, Telemetry)[1]
        except UndecodableError:
            return None
        device, stamp, values = (
            self._devices.get(fields["device"]),
            fields["times"],
            fields["values"],
        )
        if device is None or device.area != area or len(stamp) != 8:
            return None
        time, named = int.from_bytes(stamp, "little"), fields["meters"]
        is_whole = named == device.ids if named else fields["layout"] == device.layout
        if is_whole and len(values) == 8 * len(device.ids) and time <= LATEST_TIME:
            return _Scan(time, device.meters, values)
        return None


def _parcel(messages: Sequence[Message], scans: Sequence[_Scan]) -> Parcel:
    times, meters, values = zip(*scans, strict=True)
    return Parcel(
        np.array(times, np.int64),
        np.array([message.clock for message in messages], np.int64),
        np.array([0, *itertools.accumulate(map(len, meters))], np.int64),
        np.concatenate(meters),
        np.frombuffer(bytearray().join(values), "<f8"),
    )
