"""The configuration: a .cfg file, or the first section of a .cff."""

from dataclasses import dataclass

from gridsentry.formats.recordings.comtrade.channels import Channel, StatusChannel, parse_channels
from gridsentry.formats.recordings.comtrade.dates import parse_moment, parse_offset
from gridsentry.formats.recordings.comtrade.lines import Lines

MOST_RATES = 999
MOST_SAMPLES = 9_999_999_999
BINARY_TYPES = {"BINARY": "<i2", "BINARY32": "<i4", "FLOAT32": "<f4"}


@dataclass(frozen=True)
class Config:
    """What a record's configuration says of its channels, its sampling and its data file."""

    station: str
    device: str
    revision: int
    channels: list[Channel]
    status_channels: list[StatusChannel]
    frequency: float
    # Each rate in Hz, with the number of its last sample. A rate of 0 leaves it to the stamps.
    rates: list[tuple[float, int]]
    # Where the number of samples is declared, for messages.
    count_place: str
    start: int
    trigger: int
    utc_offset: int | None
    data_type: str
    # Seconds in one unit of a sample's timestamp.
    tick: float

    @property
    def samples(self) -> int:
        return self.rates[-1][1]


def parse_config(lines: Lines, notes: list[str]) -> Config:
    station, device, revision = _identity(lines, notes)
    channels, status_channels = parse_channels(lines)
    frequency = _frequency(lines)
    rates = _rates(lines)
    count_place = lines.place
    start = parse_moment(lines, "the start time", revision == 1991, notes)
    trigger = parse_moment(lines, "the trigger time", revision == 1991, notes)
    data_type = _lone(lines, "the data type").upper()
    if data_type not in ("ASCII", *BINARY_TYPES):
        raise lines.expected("ASCII, BINARY, BINARY32 or FLOAT32", data_type)
    what = "the time multiplier"
    multiplier = lines.real(_lone(lines, what), what, blank=1.0) if lines else 1.0
    if multiplier <= 0:
        notes.append(f"{lines.place}: a time multiplier of {multiplier:g} was taken as 1.")
        multiplier = 1.0
    offset = parse_offset(lines.take("the time code")[0]) if lines else None
    if offset is None:
        notes.append(f"{lines.path}: it states no offset from UTC, so its times were taken as UTC.")
    return Config(
        station=station,
        device=device,
        revision=revision,
        channels=channels,
        status_channels=status_channels,
        frequency=frequency,
        rates=rates,
        count_place=count_place,
        start=start.time - (offset or 0),
        trigger=trigger.time - (offset or 0),
        utc_offset=offset,
        data_type=data_type,
        # Since 2013, dates written to the nanosecond mean that the stamps count nanoseconds.
        tick=multiplier * (1e-9 if revision == 2013 and start.decimals > 6 else 1e-6),
    )


def _identity(lines: Lines, notes: list[str]) -> tuple[str, str, int]:
    station, *rest = lines.take("the station's name")
    if len(rest) < 2:
        return station, "".join(rest), 1991
    year = rest[-1]
    if year in ("1991", "1999", "2013"):
        return station, ",".join(rest[:-1]), int(year)
    # 2001 is the IEC's edition of 1999, and some relays name a draft.
    revision = 2013 if year.isdecimal() and len(year) == 4 and int(year) > 2013 else 1999
    notes.append(f"{lines.place}: revision {year[:20]!r} was read as {revision}.")
    return station, ",".join(rest[:-1]), revision


def _lone(lines: Lines, what: str) -> str:
    fields = lines.take(what)
    if len(fields) > 1:
        raise lines.expected(what, ",".join(fields))
    return fields[0]


def _frequency(lines: Lines) -> float:
    # The line may be blank. Then the number of rates comes next, and a rate right after it.
    what = "the line frequency"
    if lines.follows_blank() and "," in lines.peek(1).rstrip(", "):
        return 0.0
    return max(lines.real(_lone(lines, what), what, blank=0.0), 0.0)


def _rates(lines: Lines) -> list[tuple[float, int]]:
    what = "the number of sample rates"
    count = lines.count(_lone(lines, what), what, MOST_RATES)
    if not count and "/" in lines.peek():
        return [(0.0, 0)]
    rates = []
    for _ in range(max(count, 1)):
        what = "a sample rate and its last sample, such as 1200,40"
        fields = lines.take(what, 2)
        rate = lines.real(fields[0], what, blank=0.0)
        if len(fields) > 2 or not (rate == 0 or 1e-6 <= rate <= 1e12):
            raise lines.expected(what, ",".join(fields))
        rates.append((rate, lines.count(fields[1], "the last sample's number", MOST_SAMPLES)))
    return rates
