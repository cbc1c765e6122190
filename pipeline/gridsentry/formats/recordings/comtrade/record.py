"""A whole record: scaled values at known times."""

import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

import numpy as np

from gridsentry.arrays import Floats, Ints, Mask
from gridsentry.errors import InputError, some_of
from gridsentry.formats.recordings.comtrade.ascii import read_ascii
from gridsentry.formats.recordings.comtrade.binary import read_binary
from gridsentry.formats.recordings.comtrade.channels import Channel, StatusChannel
from gridsentry.formats.recordings.comtrade.config import Config, parse_config
from gridsentry.formats.recordings.comtrade.files import open_record
from gridsentry.formats.recordings.comtrade.timing import sample_seconds
from gridsentry.times import SECOND

Side = Literal["primary", "secondary"]


@dataclass(frozen=True, eq=False)
class Comtrade:
    """A COMTRADE record (IEEE C37.111) as it was read: its channels, times and scaled values."""

    station: str
    device: str
    revision: int
    data_type: str
    # Microseconds since 1970: in UTC, or on the recorder's clock where `utc_offset` is None.
    start: int
    trigger: int
    utc_offset: int | None
    # The grid's nominal frequency in Hz, or 0.
    frequency: float
    # From `start`, for each sample.
    seconds: Floats
    channels: list[Channel]
    # Samples by channels, NaN where missing.
    values: Floats
    status_channels: list[StatusChannel]
    status: Mask
    # Whatever was guessed, mended or skipped.
    notes: list[str]

    @property
    def times(self) -> Ints:
        return self.start + np.rint(self.seconds * SECOND).astype(np.int64)


def read_comtrade(
    path: Path | str, *, side: Side | None = None, encoding: str | None = None
) -> Comtrade:
    """Read a .cff, or the pair that a .cfg or .dat belongs to.

    Values are on the side of the instrument transformers that the file gives, unless `side`
    names one. `encoding` is the configuration's, and is guessed where it is not Unicode.
    """
    if side not in (None, "primary", "secondary"):
        raise InputError(f"{side!r} is not a transformer's side. Choose primary or secondary.")
    notes: list[str] = []
    lines, data = open_record(Path(path), encoding, notes)
    config = parse_config(lines, notes)
    rows = (read_ascii if config.data_type == "ASCII" else read_binary)(data, config, notes)
    _check_count(len(rows.numbers), config, data.path, notes)
    channels = _on_side(config.channels, side, lines.path, notes) if side else config.channels
    return Comtrade(
        station=config.station,
        device=config.device,
        revision=config.revision,
        data_type=config.data_type,
        start=config.start,
        trigger=config.trigger,
        utc_offset=config.utc_offset,
        frequency=config.frequency,
        seconds=sample_seconds(rows, config, data.path, notes),
        channels=channels,
        values=_scale(rows.analogue, channels, data.path, notes),
        status_channels=config.status_channels,
        status=rows.status,
        notes=notes,
    )


def _check_count(count: int, config: Config, path: Path, notes: list[str]) -> None:
    if not count:
        raise InputError(f"{path}: it holds no samples. Copy or export the record again.")
    if 2 * count < config.samples:
        raise InputError(
            f"{path}: it holds {count:,} of {config.samples:,} declared samples, so it was cut "
            f"short. Copy it again; or, to read what is there, declare {count} in "
            f"{config.count_place}."
        )
    if count != config.samples:
        notes.append(
            f"{path}: it holds {count:,} samples where {config.samples:,} are declared; "
            "all were read."
        )


def _on_side(channels: list[Channel], side: Side, path: Path, notes: list[str]) -> list[Channel]:
    moved = []
    for channel in channels:
        if channel.side not in ("", side) and 0 < channel.ratio < math.inf:
            factor = channel.ratio if side == "primary" else 1 / channel.ratio
            gain, offset = channel.gain * factor, channel.offset * factor
            channel = replace(channel, gain=gain, offset=offset, side=side)
        moved.append(channel)
    if unmoved := [channel.name for channel in moved if channel.side != side]:
        notes.append(f"{path}: no ratio or side is stated for {some_of(unmoved)}: left as written.")
    return moved


def _scale(values: Floats, channels: list[Channel], path: Path, notes: list[str]) -> Floats:
    """Scale the stored numbers to values, in place, since a record can be large."""
    with np.errstate(over="ignore", invalid="ignore"):
        values *= [channel.gain for channel in channels]
        values += [channel.offset for channel in channels]
    missing = ~np.isfinite(values)
    if missing.any():
        values[missing] = np.nan
        names = [channels[i].name for i in np.flatnonzero(missing.any(axis=0))]
        notes.append(f"{path}: {missing.sum():,} values are missing, in {some_of(names)}.")
    return values
