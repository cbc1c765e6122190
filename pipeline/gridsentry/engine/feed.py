"""Turning a recording into its devices' telemetry."""

import math
import time
from collections.abc import Iterable, Iterator

import numpy as np

from gridsentry.arrays import Ints, any_of
from gridsentry.detect.base import Command
from gridsentry.engine.throttle import Throttle
from gridsentry.formats.recordings.recording import Readings, Recording
from gridsentry.site.folder import Site
from gridsentry.stages.records import Arrival, Mark, Telemetry
from gridsentry.times import SECOND

_MOST_VALUES_A_RECORD = 50_000
_MOST_VALUES_A_BATCH = 1_000_000
_MOST_ROWS_A_BATCH = 512
_MOST_SAMPLES_A_BATCH = 8192
_SHORTEST_SLEEP = 0.002
_LONGEST_SLEEP = 0.1


# Records, and the share of the readings that has been sent.
Batch = tuple[list[Arrival], float]


class Feed:
    """Plays a recording as batches of the records that its devices would send.

    While it waits, it gives an empty batch ten times a second, so that the caller keeps control.
    """

    def __init__(self, site: Site, readings: Readings) -> None:
        self._readings = readings
        self._devices = list(site.senders.items())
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

    def _record(self, device: int, part: Recording) -> list[Arrival]:
        name, (area, layout, _, meters) = self._devices[device]
        times, values = part.times, part.values.take(meters, axis=1)
        if name in self._throttles or any_of(np.isnan(values)):
            read = np.flatnonzero(~np.isnan(values).all(axis=1))
            if name in self._throttles:
                read = read[self._throttles[name].passes(times[read])]
            times, values = times[read], values[read]
        return [Arrival(area, Telemetry(name, times, values, layout))] if len(times) else []

    def _share(self, time: int) -> float:
        start, end = self._readings.start, self._readings.end
        return (time - start) % (end - start + 1) / max(end - start, 1)

    def replay(self, rows: int | None = None, speed: float = math.inf) -> Iterator[Batch]:
        """Yield batches in time order, with the marks that make a replay repeatable."""
        areas, rows = sorted({sender.area for _, sender in self._devices}), rows or self._rows
        clock, pieces = _Clock(self._readings.start, speed), self._readings.pieces()
        piece = next(pieces, None)
        while piece is not None:
            following, start = next(pieces, None), 0
            while start < len(piece.times):
                end = start + int((piece.times[start : start + rows] <= clock.now()).sum())
                if end == start:
                    clock.sleep_towards(piece.times[start])
                    yield [], self._share(int(piece.times[start]))
                    continue
                part, start = piece[start:end], end
                batch = [a for d in range(len(self._devices)) for a in self._record(d, part)]
                mark = Mark(part.end, following is None and end == len(piece.times))
                yield batch + [Arrival(area, mark) for area in areas], self._share(part.end)
            piece = following

    def live(self, speed: float = math.inf, delays: Ints | None = None) -> Iterator[Batch]:
        """As the devices would send it, `speed` times faster than real time.

        `delays` is (times, devices) in microseconds, for readings in one piece. A late record holds
        up its device's next.
        """
        clock = _Clock(self._readings.start, speed)
        for piece in self._readings.pieces():
            times, sent = piece.times, np.zeros(len(self._devices), np.int64)
            due = np.broadcast_to(times[:, None], (len(times), len(self._devices)))
            if delays is not None:
                due = np.asfortranarray(np.maximum.accumulate(due + delays))
            while (first := int(sent.min())) < len(times):
                ready = first + (due[first : first + self._rows] <= clock.now()).sum(axis=0)
                devices = np.flatnonzero(ready > sent).tolist()
                batch = [a for d in devices for a in self._record(d, piece[sent[d] : ready[d]])]
                sent = np.maximum(sent, ready)
                yield batch, self._share(int(times[max(int(sent.min()) - 1, 0)]))
                if not devices:
                    waiting = np.flatnonzero(sent < len(times))
                    clock.sleep_towards(due[sent[waiting], waiting].min())


class _Clock:
    """Event time, running from `start` at `speed` times real time."""

    def __init__(self, start: int, speed: float) -> None:
        self._start, self._speed, self._started = start, speed * SECOND, time.monotonic()

    def now(self) -> float:
        return self._start + max(time.monotonic() - self._started, 1e-9) * self._speed

    def sleep_towards(self, due: float) -> None:
        time.sleep(
            float(np.clip((due - self.now()) / self._speed, _SHORTEST_SLEEP, _LONGEST_SLEEP))
        )
