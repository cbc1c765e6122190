"""A table's times: written dates, plain numbers, and local clocks that repeat an hour."""

import re

import numpy as np
import pandas as pd

from gridsentry.arrays import Floats, Ints, Mask
from gridsentry.errors import InputError
from gridsentry.formats.recordings.reading import ReadOptions, Tally
from gridsentry.formats.recordings.tabular.dates import parse_stamp
from gridsentry.times import DAY, NEVER, SECOND, format_time

_TICKS = {"s": SECOND, "ms": 1e3, "us": 1.0, "ns": 1e-3, "days": DAY}
_SPELT = {"sec": "s", "secs": "s", "seconds": "s", "\u03bcs": "us", "milliseconds": "ms"}
# From 1990 to 2100: in seconds since 1970, and in a spreadsheet's days.
_EPOCH_RANGE, _SERIAL_RANGE = (6.3e8, 4.1e9), (32_874, 73_050)
_SERIAL_OF_1970 = 25_569
_FRAME_RATES = (1, 2, 5, 10, 12, 15, 20, 25, 30, 50, 60, 100, 120)
_ISO = r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d"


class Stamps:
    """Reads one file's times, batch by batch. A cell that is no time gives `NEVER`."""

    def __init__(self, label: str, options: ReadOptions, tally: Tally) -> None:
        self._label, self._options, self._tally = label, options, tally
        self._unit: str | None = options.time_unit
        # For each series and day with a repeated hour: how far into it the rows have got.
        self._reached: dict[tuple[object, int], int] = {}

    def read(
        self,
        column: pd.Series,
        heading: str,
        series: pd.Series | None = None,
        fractions: Ints | None = None,
    ) -> Ints:
        """`series` tells a long table's rows apart, since each goes through the hour twice."""
        times, zoned = self._as_written(column, heading)
        if fractions is not None:
            times = np.where(times > NEVER, times + fractions, NEVER)
        return self._in_utc(times, zoned, series)

    def _as_written(self, column: pd.Series, heading: str) -> tuple[Ints, Mask]:
        """The times, and which of them state their zone."""
        if pd.api.types.is_datetime64_any_dtype(column):
            times, zoned = _microseconds(pd.to_datetime(column, utc=True)), column.dt.tz is not None
            return times, np.full(len(times), zoned)
        codes, cells = pd.factorize(column, use_na_sentinel=False)
        text = pd.Series(cells, dtype=object).astype(str).str.strip()
        plain = np.full(len(text), np.nan)
        if (
            column.dtype.kind in "fiu"
            or text.head(9).str.fullmatch(r"[-+\u2212]?[\d.,]+([eE].*)?").any()
        ):
            plain = np.array(
                pd.to_numeric(
                    text.str.replace(",", ".").str.replace("\u2212", "-"), errors="coerce"
                ),
                float,
            )
        if np.isfinite(plain).any() and not _is_compact(plain):
            times, zoned = self._from_numbers(plain, heading), self._unit != "days"
            return times[codes], np.full(len(codes), zoned)
        times, stated = self._from_text(text.str.removesuffix(".0") if _is_compact(plain) else text)
        return times[codes], stated[codes]

    def _from_text(self, text: pd.Series) -> tuple[Ints, Mask]:
        times, zoned = np.full(len(text), NEVER), np.zeros(len(text), bool)
        if self._options.timezone is None and re.match(_ISO, text.iloc[0]):
            iso = text.where(text.str.len() >= 16)
            times = _microseconds(pd.to_datetime(iso, format="ISO8601", utc=True, errors="coerce"))
        for at in np.flatnonzero(times == NEVER).tolist():
            times[at], zoned[at] = parse_stamp(text.iloc[at], self._options.date_order) or (
                NEVER,
                False,
            )
        return times, zoned

    def _from_numbers(self, plain: Floats, heading: str) -> Ints:
        self._unit = self._unit or self._guess_unit(plain[np.isfinite(plain)], heading)
        ticks = (plain - _SERIAL_OF_1970 * (self._unit == "days")) * _TICKS[self._unit]
        # A spreadsheet keeps no more than milliseconds.
        ticks = np.round(ticks, -3 if self._unit == "days" else 0)
        return np.where(np.abs(ticks) < 2.0**57, ticks, NEVER).astype(np.int64)

    def _guess_unit(self, plain: Floats, heading: str) -> str:
        typical = float(np.median(plain))
        for unit in ("s", "ms", "us", "ns"):
            if _EPOCH_RANGE[0] <= typical * _TICKS[unit] / SECOND <= _EPOCH_RANGE[1]:
                return unit
        words = [_SPELT.get(word, word) for word in re.findall(r"[^\W_]+", heading.casefold())]
        stated = next((word for word in words if word in _TICKS), None)
        if stated is None and _SERIAL_RANGE[0] <= plain.min() and typical <= _SERIAL_RANGE[1]:
            step = float(np.median(np.diff(np.unique(plain)))) if len(plain) > 1 else 1.0
            if step >= 1 or any(abs(step * rate - 1) < 0.02 for rate in _FRAME_RATES):
                raise InputError(
                    f"{self._label}: times like {typical:g} may be seconds, or a spreadsheet's"
                    " days. Give --time-unit s or --time-unit days."
                )
            return "days"
        if stated != "days":
            unit = "seconds" if stated in (None, "s") else stated
            self._tally.note(
                f"{self._label}: its times are {unit} from no stated start, so from 1970."
            )
        return stated or "s"

    def _in_utc(self, times: Ints, zoned: Mask, series: pd.Series | None) -> Ints:
        local = np.flatnonzero(~zoned & (times > NEVER))
        if self._options.timezone is None or not len(local):
            return times
        clock, zone = (
            pd.DatetimeIndex(times[local].astype("datetime64[us]")),
            self._options.timezone,
        )
        one, other = (
            _microseconds(pd.Series(clock.tz_localize(zone, np.full(len(local), summer), "NaT")))
            for summer in (True, False)
        )
        if (one == NEVER).any():
            skipped = format_time(times[local][(one == NEVER).argmax()]).removesuffix("Z")
            raise InputError(
                f"{self._label}: clocks in {zone} never showed {skipped}. Check --timezone."
            )
        forwards = times[local[0]] <= times[local[-1]]
        first, second = np.sort([one, other], axis=0)[:: 1 if forwards else -1]
        for at in np.flatnonzero(one != other).tolist():
            row, reached = local[at], int(times[local[at]]) * (1 if forwards else -1)
            key = (None if series is None else series.iloc[row], int(times[row]) // DAY)
            if reached <= self._reached.get(key, NEVER):
                first[at] = second[at]
            self._reached[key] = max(reached, self._reached.get(key, NEVER))
        times[local] = first
        return times


def _is_compact(plain: Floats) -> bool:
    """True for dates written as one number, like 20190809000015, with or without the seconds."""
    known = plain[np.isfinite(plain)]
    return bool(len(known)) and any(1970 <= np.median(known) / size < 2100 for size in (1e8, 1e10))


def _microseconds(moments: pd.Series) -> Ints:
    ticks = moments.dt.tz_convert(None).to_numpy("datetime64[us]")
    return np.where(np.isnat(ticks), NEVER, ticks.astype(np.int64))
