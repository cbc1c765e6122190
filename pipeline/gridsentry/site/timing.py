"""Streams: meters that report at a like rate, and the scans into which their readings fall."""

from dataclasses import dataclass

import numpy as np

from gridsentry.arrays import Floats, Ints, Mask
from gridsentry.formats.recording import Recording

# Meters up to this many times slower than the fastest of a stream share it.
_WIDEST_STREAM = 8
_ROWS_SAMPLED = 50_000


@dataclass(frozen=True)
class Stream:
    """Scan number n is due at `phase + n * interval`, and its stamps span `skew`. Microseconds."""

    interval: float
    phase: float = 0.0
    skew: float = 0.0

    def scan_of(self, times: Ints | int) -> Ints:
        return np.floor((times - self.phase) / self.interval + 0.5).astype(np.int64)

    def end_of(self, scan: int) -> int:
        """The last time that belongs to a scan."""
        return int(np.ceil(self.phase + (scan + 0.5) * self.interval)) - 1


@dataclass(frozen=True, eq=False)
class Timing:
    """Streams, fastest first. For each meter: its own stream, and how often it reports.

    A stream's scans also hold the meters of the faster ones. A status may come at any time, and
    has an interval of 0.
    """

    streams: list[Stream]
    stream_of: Ints
    interval_of: Floats

    @classmethod
    def uniform(cls, interval: float, is_status: Mask) -> "Timing":
        return cls(
            [Stream(interval)],
            np.zeros(len(is_status), np.int64),
            np.where(is_status, 0.0, interval),
        )


def learn_timing(
    recording: Recording, is_status: Mask, interval: float | None = None
) -> Timing | None:
    """None when no meter has two readings. A given `interval` makes one stream of them all."""
    times, values = recording.times[:_ROWS_SAMPLED], recording.values[:_ROWS_SAMPLED]
    own = np.array([_own_interval(times, column) for column in values.T])
    own[is_status] = np.nan
    if np.isnan(own).all():
        return None
    own = np.where(np.isnan(own), np.nanmedian(own), own)
    stream_of, streams = np.where(is_status, 0, -1), list[Stream]()
    while (left := stream_of < 0).any():
        members = left if interval else left & (own <= _WIDEST_STREAM * own[left].min())
        stream_of[members] = len(streams)
        # The slow end sets the pace, so that nearly every meter is fresh in every scan.
        pace = interval or _rounded(float(np.quantile(own[members], 0.9, method="lower")))
        paced = members & (own > 0.75 * pace) if (own[members] > 0.75 * pace).any() else members
        streams.append(_stream(pace, np.repeat(times, np.isfinite(values[:, paced]).sum(axis=1))))
    return Timing(streams, stream_of, own * ~is_status)


def _stream(interval: float, stamps: Ints) -> Stream:
    """Put the border between two scans in the widest gap between the stamps."""
    within = np.unique(np.mod(stamps[:: max(1, len(stamps) // 200_000)], interval))
    if not len(within):
        return Stream(interval)
    gaps = np.diff(within, append=within[0] + interval)
    phase = within[gaps.argmax()] + (gaps.max() - interval) / 2
    return Stream(interval, float(np.rint(phase)), float(np.rint(interval - gaps.max())))


def _own_interval(times: Ints, column: Floats) -> float:
    present = np.isfinite(column)
    times, column = times[present], column[present]
    if len(times) < 2:
        return np.nan
    # An export may repeat a slow meter's value on every row, so the changes tell its rate.
    changed = times[1:][np.diff(column) != 0]
    gaps = np.diff(changed if len(changed) > 20 else times)
    if len(changed) > 20 and np.quantile(gaps, 0.05) < 1.5 * np.median(np.diff(times)):
        gaps = np.diff(times)
    usual = float(np.median(gaps))
    return float(gaps[np.abs(gaps - usual) <= 0.5 * usual].mean()) if len(gaps) > 2 else usual


def _rounded(interval: float) -> float:
    """Rounded stamps give 33,333 for a thirtieth of a second, which would drift off the scans."""
    seconds = interval / 1e6
    for exact in (round(seconds), 1 / max(round(1 / seconds), 1), round(seconds, 1)):
        if abs(exact - seconds) < 0.005 * seconds:
            return 1e6 * exact
    return interval
