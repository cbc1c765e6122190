"""Turning a recording into its devices' telemetry."""

import math
import time
from collections.abc import Iterable, Iterator

import numpy as np

from gridsentry.arrays import Ints
from gridsentry.detect.base import Command
from gridsentry.engine.throttle import Throttle
from gridsentry.formats.recording import Recording
from gridsentry.site.folder import Site
from gridsentry.stages.concentrator import device_layout
from gridsentry.stages.records import Arrival, Mark, Telemetry
from gridsentry.times import SECOND

_MOST_VALUES_A_RECORD = 50_000
_MOST_VALUES_A_BATCH = 1_000_000
_MOST_ROWS_A_BATCH = 512
_MOST_SAMPLES_A_BATCH = 8192
_SHORTEST_SLEEP = 0.002
_LONGEST_SLEEP = 0.1


class Feed:
    """Batches of records, each with the share of the recording that has been sent."""

    def __init__(self, site: Site, recording: Recording) -> None:
        self._site, self._recording = site, recording
        self._devices = [
            (name, site.meters[meters[0]].area, device_layout(site, name), np.array(meters))
            for name, meters in site.devices.items()
        ]
        widest = max(map(len, site.devices.values()))
        most = min(_MOST_VALUES_A_RECORD // widest, _MOST_VALUES_A_BATCH // len(site.meters))
        self._rows = int(np.clip(most, 1, _MOST_ROWS_A_BATCH))
        self._throttles = {
            name: Throttle()
            for name, meters in site.devices.items()
            if all(site.meters[meter].kind == "wave" for meter in meters)
        }
        if len(self._throttles) == len(self._devices):
            self._rows = int(np.clip(most, 1, _MOST_SAMPLES_A_BATCH))

    @property
    def takes_commands(self) -> bool:
        return bool(self._throttles)

    def obey(self, records: Iterable[object]) -> None:
        """Apply the commands among these records to the batches still to come."""
        for record in records:
            if isinstance(record, Command) and record.device in self._throttles:
                self._throttles[record.device].obey(record)

    def _record(self, device: int, start: int, end: int) -> list[Arrival]:
        name, area, layout, meters = self._devices[device]
        values = self._recording.values[start:end].take(meters, axis=1)
        read = np.flatnonzero(~np.isnan(values).all(axis=1))
        if name in self._throttles:
            read = read[self._throttles[name].passes(self._recording.times[start + read])]
        if not len(read):
            return []
        return [
            Arrival(
                area, Telemetry(name, self._recording.times[start:end][read], values[read], layout)
            )
        ]

    def replay(self, rows: int | None = None) -> Iterator[tuple[list[Arrival], float]]:
        """All of it at once, with the marks that make a replay repeatable."""
        times, rows = self._recording.times, rows or self._rows
        areas = sorted({area for _, area, _, _ in self._devices})
        for start in range(0, len(times), rows):
            end = min(start + rows, len(times))
            batch = [a for d in range(len(self._devices)) for a in self._record(d, start, end)]
            mark = Mark(int(times[end - 1]), end == len(times))
            yield batch + [Arrival(area, mark) for area in areas], end / len(times)

    def live(
        self, speed: float = math.inf, delays: Ints | None = None
    ) -> Iterator[tuple[list[Arrival], float]]:
        """As the devices would send it, `speed` times faster than real time.

        `delays` is (times, devices), in microseconds. A late record holds up its device's next.
        An empty batch comes at least ten times a second, so that the caller keeps control.
        """
        times = self._recording.times
        due = np.broadcast_to(times[:, None], (len(times), len(self._devices)))
        if delays is not None:
            due = np.asfortranarray(np.maximum.accumulate(due + delays))
        sent, started = np.zeros(len(self._devices), np.int64), time.monotonic()
        while (first := int(sent.min())) < len(times):
            elapsed = max(time.monotonic() - started, 1e-9)
            now = times[0] + elapsed * speed * SECOND
            ready = first + (due[first : first + self._rows] <= now).sum(axis=0)
            devices = np.flatnonzero(ready > sent).tolist()
            batch = [a for d in devices for a in self._record(d, sent[d], ready[d])]
            sent = np.maximum(sent, ready)
            yield batch, int(sent.min()) / len(times)
            if not devices:
                waiting = np.flatnonzero(sent < len(times))
                wait = (due[sent[waiting], waiting].min() - now) / speed / SECOND
                time.sleep(float(np.clip(wait, _SHORTEST_SLEEP, _LONGEST_SLEEP)))
