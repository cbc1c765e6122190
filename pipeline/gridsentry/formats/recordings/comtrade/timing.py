"""When each sample was taken, from the declared rates and the rows' own stamps."""

from pathlib import Path

import numpy as np

from gridsentry.arrays import Floats, Mask
from gridsentry.errors import InputError, some_of
from gridsentry.formats.recordings.comtrade.config import Config
from gridsentry.formats.recordings.comtrade.rows import Rows

MOST_SECONDS = 1e9


def sample_seconds(rows: Rows, config: Config, path: Path, notes: list[str]) -> Floats:
    """Seconds from the first sample, never falling."""
    with np.errstate(over="ignore", invalid="ignore"):
        if all(rate for rate, _ in config.rates):
            seconds = _from_rates(rows, config, path, notes)
        else:
            seconds = _from_stamps(rows.stamps * config.tick, path, notes)
    if not seconds[-1] < MOST_SECONDS:
        raise InputError(f"{path}: it spans over 30 years. Correct the rates or the timestamps.")
    return seconds


def _from_rates(rows: Rows, config: Config, path: Path, notes: list[str]) -> Floats:
    """Rates are exact where stamps are rounded, so stamps only tell where recording paused."""
    advances = _advances(rows.numbers, path, notes)
    rates, ends = np.array(config.rates).T
    stretch = np.searchsorted(ends[:-1], 1 + np.cumsum(np.append(0, advances)))
    steps = advances / rates[stretch[1:]]

    stamped = np.diff(rows.stamps) * config.tick
    known = ~np.isnan(stamped)
    slack = np.maximum(steps / 2, config.tick)
    differs = np.abs(stamped - steps) > slack
    if np.any(stamped[known]) and not _mostly(~differs[known]):
        notes.append(f"{path}: its timestamps disagree with its sample rate; the rate was used.")
    elif np.any(stamped[known]):
        # At a change of rate, recorders differ on which rate the step between belongs to.
        seam = (np.diff(stretch) > 0) & (stamped > 0) & differs
        paused = seam & (stamped > 1.5 / rates[stretch[:-1]]) & (stamped > steps)
        steps = np.where(seam, stamped, steps)
        if paused.any():
            notes.append(
                f"{path}: recording pauses after {_rows(paused)}, for {steps[paused].sum():.6g} s "
                "in all, as its timestamps show."
            )
        if (differs & ~seam).any():
            notes.append(
                f"{path}: its timestamps jump after {_rows(differs & ~seam)}; the rate was used."
            )
    # Summing only what departs from the first rate keeps rounding errors from piling up.
    departures = np.cumsum(np.append(0.0, steps - advances / rates[0]))
    seconds: Floats = np.cumsum(np.append(0.0, advances)) / rates[0] + departures
    return np.maximum.accumulate(seconds)


def _advances(numbers: Floats, path: Path, notes: list[str]) -> Floats:
    """The sample periods from each row to the next."""
    advances = np.diff(numbers)
    if not (np.all((advances >= 1) & (advances % 1 == 0)) and _mostly(advances == 1)):
        notes.append(f"{path}: its sample numbers do not count up, so rows were taken in order.")
        advances = np.ones(len(advances))
    elif lost := advances.sum() - len(advances):
        notes.append(f"{path}: its sample numbers skip {lost:,.0f} samples, which leaves a gap.")
    return advances


def _from_stamps(stamps: Floats, path: Path, notes: list[str]) -> Floats:
    known = np.flatnonzero(~np.isnan(stamps))
    if len(stamps) == 1:
        return np.zeros(1)
    if len(known) < 2 or np.isnan(stamps[[0, -1]]).any() or not np.ptp(stamps[known]):
        raise InputError(
            f"{path}: it has no sample rate, and its timestamps do not span its rows. "
            "Write the rate into the configuration."
        )
    if len(falls := np.flatnonzero(np.diff(stamps[known]) < 0)):
        raise InputError(
            f"{path}, row {known[falls[0] + 1] + 1:,}: the timestamp goes back, and there is no "
            "sample rate. Correct it, or write the rate into the configuration."
        )
    if blank := len(stamps) - len(known):
        notes.append(f"{path}: {blank:,} blank timestamps were placed between their neighbours.")
    seconds: Floats = np.interp(np.arange(len(stamps)), known, stamps[known] - stamps[0])
    return seconds


def _mostly(holds: Mask) -> bool:
    return 2 * int(holds.sum()) >= len(holds)


def _rows(marked: Mask) -> str:
    rows = (np.flatnonzero(marked) + 1).tolist()
    return f"{'row' if len(rows) == 1 else 'rows'} {some_of(rows)}"
