"""Taking the alarms to one destination, in order, and committing each once it is there."""

import logging
import random
import threading
import time
from collections.abc import Callable, Collection
from contextlib import suppress

from gridsentry.alerts.forward.destination import DeliveryError, Destination
from gridsentry.alerts.forward.selection import Filter, Selection
from gridsentry.engine.kafka.consume.committing import CommittedOffset, CommittingReader, Entry
from gridsentry.errors import UnreachableError, printable
from gridsentry.stages.alarm import Alarm
from gridsentry.times import SECOND, format_duration

# The first and the longest wait, in seconds.
_AFTER_FAILURE = (0.5, 30.0)
_AFTER_REFUSAL = (5.0, 300.0)
_LONGEST_RETRY_AFTER = 3600.0
_POLL_SECONDS = 0.2
_log = logging.getLogger("gridsentry")


class _StoppedError(Exception):
    pass


def back_off(error: DeliveryError, earlier_failures: int) -> float:
    """Seconds to wait: exponential, with jitter so that many senders do not return at once."""
    first, longest = _AFTER_REFUSAL if error.refused else _AFTER_FAILURE
    own = min(first * 2.0 ** min(earlier_failures, 16), longest) * random.uniform(0.8, 1.0)
    return max(own, min(error.retry_after, _LONGEST_RETRY_AFTER))


class Forwarder:
    """Delivers the alarm topic to one destination, in order and at least once.

    An alarm's offset is committed only after its delivery. The commit's note holds the filter's
    fingerprint and the offset since which that filter has applied, so that a restart can tell which
    episodes the destination was told of.
    """

    def __init__(
        self,
        name: str,
        destination: Destination,
        reader: CommittingReader,
        wanted: Filter,
        skip: Collection[str],
        stop: threading.Event,
    ) -> None:
        self._name = f"{name} ({destination.label})"
        self._destination, self._reader, self._stop = destination, reader, stop
        self._filter, self._selection, self._skip = wanted, Selection(wanted), skip
        self._to_commit: CommittedOffset | None = None
        self._next_reminder = 0.0

    def run(self, span: range) -> None:
        """Forward until stopped. `span` has the offsets that the topic held at the start."""
        with suppress(_StoppedError):
            note = self._resume(span)
            while True:
                self._remind()
                if (entry := self._read()) is None:
                    self._commit()
                    continue
                sent = self._deliver(entry)
                # Do not commit an unreadable record: our own settings may be the cause.
                if not entry.fault:
                    self._to_commit = CommittedOffset(entry.offset + 1, note)
                if sent:
                    self._commit()
        self._commit(last=True)

    def _resume(self, span: range) -> str:
        """Reread up to the committed offset, to learn the delivered ids and the open episodes.

        Returns the note for later commits.
        """
        offset, note = self._committed() or CommittedOffset(span.start, "")
        if offset < span.start:
            _log.error("%s: %d records expired undelivered.", self._name, span.start - offset)
        if not span.start <= offset <= span.stop:
            offset = span.start
        fingerprint, _, since = note.partition(" ")
        same_filter = fingerprint == self._filter.fingerprint and since.isdecimal()
        changed = min(int(since), offset) if same_filter else offset
        reached = span.start
        while reached < offset:
            if entry := self._read():
                reached = entry.offset + 1
                if entry.offset >= offset:
                    self._deliver(entry)
                elif entry.alarm:
                    self._selection.admit(entry.alarm, under_another_filter=entry.offset < changed)
        self._to_commit = CommittedOffset(reached, f"{self._filter.fingerprint} {changed}")
        _log.info("%s: forwarding from offset %d.", self._name, offset)
        return self._to_commit.note

    def _committed(self) -> CommittedOffset | None:
        while True:
            try:
                return self._reader.committed()
            except UnreachableError as error:
                _log.warning("%s: %s. Trying again.", self._name, error)
                self._pause(5.0)

    def _read(self) -> Entry | None:
        if self._stop.is_set():
            raise _StoppedError
        return self._reader.read(_POLL_SECONDS)

    def _deliver(self, entry: Entry) -> bool:
        """Send the entry's alarm if it is wanted, and return True if it was sent."""
        alarm = entry.alarm
        if entry.fault:
            _log.error("%s: skipped offset %d: %s.", self._name, entry.offset, entry.fault)
        if alarm is None or not self._selection.admit(alarm):
            return False
        if alarm.id in self._skip:
            _log.warning("%s: skipped %s, as asked.", self._name, _described(alarm))
            return False
        way_out = f" Later alarms wait; --skip {printable(alarm.id)} would pass over this one."
        self._retry(lambda: self._destination.send(alarm), _described(alarm), way_out)
        _log.info("%s: delivered %s.", self._name, _described(alarm))
        return True

    def _remind(self) -> None:
        interval = self._destination.reminder_seconds
        if interval is None or time.monotonic() < self._next_reminder:
            return
        if alarms := [each for each in self._selection.open_alarms if each.id not in self._skip]:
            self._retry(lambda: self._destination.remind(alarms), "the open episodes")
        self._next_reminder = time.monotonic() + interval

    def _retry(self, attempt: Callable[[], None], what: str, way_out: str = "") -> None:
        failures = 0
        while error := _failure_of(attempt):
            wait, failures = back_off(error, failures), failures + 1
            rest = f"{what}: {error}. Trying again in {format_duration(wait * SECOND)}."
            if error.refused:
                _log.error("%s: refused %s%s", self._name, rest, way_out)
            else:
                _log.warning("%s: could not deliver %s", self._name, rest)
            self._pause(wait)

    def _pause(self, seconds: float) -> None:
        deadline = time.monotonic() + seconds
        self._commit()
        if self._stop.wait(max(deadline - time.monotonic(), 0.0)):
            raise _StoppedError

    def _commit(self, *, last: bool = False) -> None:
        if self._to_commit:
            self._reader.commit(self._to_commit, last=last)


def _failure_of(attempt: Callable[[], None]) -> DeliveryError | None:
    try:
        attempt()
    except DeliveryError as error:
        return error
    except OSError as error:
        return DeliveryError(error.strerror or str(error))
    return None


def _described(alarm: Alarm) -> str:
    return printable(f"alarm {alarm.id} ({alarm.kind}, {alarm.state})")
