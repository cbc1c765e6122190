"""What passes between stages. Times are microseconds since 1970 in UTC."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from gridsentry.arrays import Floats, Ints
from gridsentry.detect.base import Command, Estimate, Report, Trace
from gridsentry.site.scan_buffer import Scans
from gridsentry.stages.alarm import Alarm
from gridsentry.state import State


@dataclass(frozen=True, eq=False)
class Telemetry:
    """A device's readings, (times, meters), in the meters' units.

    The columns are `meters` or, when that is empty, all the device's, whose ids hash to `layout`.
    """

    device: str
    times: Ints
    values: Floats
    layout: str = ""
    meters: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class TelemetryBatch:
    """The rows of checked `Telemetry` records, end to end. It is on no topic.

    Row k is of the record `records[k]`, which came at `clocks[k]`. Its `values`, and which of the
    site's `meters` they are of, lie from `starts[k]` to `starts[k + 1]`.
    """

    records: Ints
    times: Ints
    clocks: Ints
    starts: Ints
    meters: Ints
    values: Floats


@dataclass(frozen=True)
class Mark:
    """In a replay: the topic now holds every record up to this time, or every one there is."""

    time: int
    end: bool = False


def borders_of(partition: int) -> str:
    """The source of a partition's ADMM offers, under a name that no area can have."""
    return f"borders/{partition}"


@dataclass(frozen=True)
class Arrival:
    """A record as read from an area's telemetry or from `borders_of`, with the broker's clock."""

    area: str
    record: "Telemetry | Mark | Border"
    clock: int = 0


@dataclass(frozen=True)
class Clock:
    """For each area's topic, the broker's time up to which it has been read."""

    watermarks: Mapping[str, int]


@dataclass(frozen=True, eq=False)
class Block:
    """Scans of one lane. No later block holds a scan at or before `through`.

    `silent_at` is the clock at which the area was found to have stopped sending.
    """

    lane: str
    layout: str
    scans: Scans
    through: int
    end: bool = False
    silent_at: int | None = None

    def to_state(self) -> State:
        return {**vars(self), "scans": dict(vars(self.scans))}

    @classmethod
    def from_state(cls, state: State) -> "Block":
        return cls(**{**state, "scans": Scans(**state["scans"])})


@dataclass(frozen=True, eq=False)
class Border:
    """ADMM's offers from one lane to another: a row of shared states for each scan and round.

    The sender has made its first offer for every scan number up to `begun` that it has, and its
    last up to `settled`. If `absent`, the concentrator has given up on it as far as `begun`.
    """

    partition: int
    lane: str
    sender: str
    begun: int
    settled: int
    absent: bool = False
    scans: Ints = field(default_factory=lambda: np.zeros(0, np.int64))
    rounds: Ints = field(default_factory=lambda: np.zeros(0, np.int64))
    offers: Floats = field(default_factory=lambda: np.zeros((0, 0)))
    plan: str = ""


@dataclass(frozen=True)
class Frame:
    partition: int
    blocks: tuple[Block, ...]
    borders: tuple[Border, ...] = ()


@dataclass(frozen=True)
class Levels:
    """A lane's reports, numbered from `sequence`. With none, it is a heartbeat.

    The numbers start again with each `plan` and `run`. `thresholds` are that plan's, by detector.
    """

    plan: str
    lane: str
    sequence: int
    reports: tuple[Report, ...]
    through: int
    scans: int = 0
    end: bool = False
    run: int = 0
    thresholds: dict[str, float] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Window:
    """Each meter's standardised residual, and its share of missing readings, over a span."""

    lane: str
    start: int
    end: int
    scans: int
    meters: tuple[str, ...]
    mean: Floats
    spread: Floats
    missing: Floats


@dataclass(frozen=True)
class Rejected:
    """Where a record came from, and its bytes, are known only to the engine that read it."""

    reason: str
    topic: str = ""
    partition: int = -1
    offset: int = -1
    value: bytes = b""


@dataclass(frozen=True)
class Incident:
    """A fault of the pipeline's own, such as lost input. Fusion makes an alarm of it."""

    area: str
    cause: str
    summary: str
    clock: int


@dataclass(frozen=True)
class Progress:
    """How far a task has got. Only an area stage has a `last_scan` and a `missing` share."""

    task: str
    area: str
    worker: str
    plan: str
    clock: int
    offsets: dict[str, int]
    last_scan: int | None = None
    missing: float | None = None


@dataclass(frozen=True)
class Acknowledgement:
    episode: str
    time: int
    operator: str
    note: str


Record = (
    Telemetry
    | Mark
    | Border
    | Frame
    | Levels
    | Window
    | Estimate
    | Command
    | Alarm
    | Rejected
    | Incident
    | Progress
    | Trace
    | Acknowledgement
)


class Stage(Protocol):
    def step(self, record: Any) -> Sequence[Record]: ...

    def snapshot(self) -> State:
        """All that decides later results. Later steps do not change it."""

    def restore(self, state: State) -> None:
        """On a new stage. What was saved under another plan is used only where that is safe."""
