"""When a lane's scans are complete, or have waited long enough."""

from dataclasses import asdict, dataclass

import numpy as np

from gridsentry.arrays import Ints, Mask
from gridsentry.errors import some_of
from gridsentry.site.lanes import Lane
from gridsentry.site.plan import Plan
from gridsentry.site.scan_buffer import ScanBuffer, Scans
from gridsentry.stages.records import Arrival, Block, Clock, Mark, Telemetry
from gridsentry.state import State
from gridsentry.times import FOREVER, MINUTE, NEVER, format_time

# Keeps a frame under Kafka's usual limit of 1 MB.
_MOST_VALUES_A_BLOCK = 100_000
# A meter that has missed this many scans is not waited for until it is heard again.
_ABSENT_AFTER = 2


@dataclass
class _Clocks:
    """Broker times: of the last closed scan's opening, and of the area's own last record."""

    closed_at: int = NEVER
    heard_at: int = NEVER
    told_silent: bool = False
    ended: bool = False


class Aligner:
    def __init__(self, plan: Plan, lane: Lane) -> None:
        self._lane, self._layout = lane, plan.layout(lane)
        self._stream = stream = plan.timing.streams[lane.stream]
        self._buffer = ScanBuffer(stream, plan.timing.interval_of[lane.meters])
        self._meters = [plan.site.meters[meter] for meter in lane.meters]
        area_of = np.array([meter.area for meter in self._meters])
        self.areas: dict[str, Mask] = {
            area: area_of == area for area in sorted(set(area_of.tolist()))
        }
        self._column = {meter: column for column, meter in enumerate(lane.meters.tolist())}
        self._watched = {m.device for m, w in zip(self._meters, lane.watched, strict=True) if w}
        self._wait = int(plan.settings.wait + stream.skew)
        self._silence = plan.silence(stream.interval)
        self._missed = np.zeros(len(lane.meters), np.int64)
        self._clocks = _Clocks()

    @property
    def backlog(self) -> int:
        return len(self._buffer) * len(self._meters)

    def columns_for(self, meters: list[int]) -> tuple[Ints, Ints]:
        """Which of these meters the lane reads, and its columns for them."""
        source = [place for place, meter in enumerate(meters) if meter in self._column]
        target = [self._column[meters[place]] for place in source]
        return np.array(source, np.int64), np.array(target, np.int64)

    def add(self, record: Telemetry, source: Ints, target: Ints, arrival: Arrival) -> None:
        self._buffer.add(record.times, record.values, source, target, arrival.clock)
        if record.device in self._watched:
            self._clocks.heard_at, self._clocks.told_silent = arrival.clock, False

    def release_to(self, mark: Mark) -> list[Block]:
        if self._clocks.ended or mark.time == NEVER:
            return []
        if mark.end:
            self._clocks.ended = True
            return self._blocks(self._buffer.close(FOREVER), mark.time, end=True)
        last = int(self._stream.scan_of(mark.time + 1)) - 1
        if last <= self._buffer.closed:
            return []
        return self._blocks(self._buffer.close(last), self._stream.end_of(last))

    def release_live(self, clock: Clock) -> tuple[list[Block], list[str]]:
        """What is ready, and why any scan was thrown away."""
        buffer = self._buffer
        blocks: list[Block] = []
        wrong: list[str] = []
        while len(buffer):
            scans, opened = buffer.open_scans()
            ready = self._ready(scans, opened, clock)
            count = int(ready.argmin()) if not ready.all() else len(scans)
            if not count:
                break
            if self._is_wrong_clock(int(scans[0]), int(opened[0])):
                wrong.append(self._discard(int(scans[0])))
                continue
            # Stop at a jump, so that the scan after it is judged in its turn.
            jumps = np.flatnonzero(np.diff(scans[:count]) * self._stream.tick > self._silence)
            count = int(jumps[0]) + 1 if len(jumps) else count
            last, behind = int(scans[count - 1]), buffer.reached < scans[count - 1]
            self._missed = np.where(behind, self._missed + 1, 0)
            self._clocks.closed_at = int(opened[count - 1])
            blocks += self._blocks(buffer.close(last), self._stream.end_of(last))
        return blocks + self._silence_notice(clock), wrong

    def _absent(self) -> Mask:
        # A late reading of a recent scan shows that the meter is back.
        lately = self._buffer.closed - self._wait / self._stream.tick - _ABSENT_AFTER
        heard: Mask = self._buffer.reached > lately
        return (self._missed >= _ABSENT_AFTER) & ~heard

    def _ready(self, scans: Ints, opened: Ints, clock: Clock) -> Mask:
        """A scan gives up on a reading only once that topic has been read past the wait."""
        reached, ready = self._buffer.reached, np.ones(len(scans), bool)
        if reached.min() >= scans[-1]:
            return ready
        absent = self._absent()
        for area, meters in self.areas.items():
            for group, wait in ((meters & ~absent, self._wait), (meters & absent, 0)):
                complete = scans <= reached.min(where=group, initial=FOREVER)
                ready &= complete | (opened + wait <= clock.read_through[area])
        return ready

    def _is_wrong_clock(self, scan: int, opened: int) -> bool:
        """Time may leap ahead of the broker's clock only if most meters agree."""
        expected = opened
        if self._buffer.closed > NEVER:
            expected += self._stream.end_of(self._buffer.closed) - self._clocks.closed_at
        if self._stream.end_of(scan) <= expected + self._silence + self._wait:
            return False
        reached = self._buffer.reached[~self._absent() & (self._buffer.reached < FOREVER)]
        return bool(2 * (reached >= scan).sum() <= len(reached))

    def _discard(self, scan: int) -> str:
        devices = sorted({self._meters[meter].device for meter in self._buffer.discard(scan)})
        time = format_time(int(self._stream.phase + scan * self._stream.tick))
        return f"the time {time} from {some_of(devices)} is far ahead of the other devices'"

    def _silence_notice(self, clock: Clock) -> list[Block]:
        clocks = self._clocks
        if not self._watched or clocks.told_silent:
            return []
        now = clock.read_through[self._lane.area]
        if clocks.heard_at == NEVER and now > NEVER:
            # Workers often start before their producers.
            clocks.heard_at = now + MINUTE
        if now < clocks.heard_at + self._silence + self._wait or len(self._buffer):
            return []
        clocks.told_silent = True
        return [Block(self._lane.name, self._layout, self._buffer.close(NEVER), NEVER, False, now)]

    def _blocks(self, scans: Scans, through: int, *, end: bool = False) -> list[Block]:
        size, count = max(1, _MOST_VALUES_A_BLOCK // len(self._meters)), len(scans.times)
        parts = [scans[start : start + size] for start in range(0, max(count, 1), size)]
        name, layout = self._lane.name, self._layout
        earlier = [Block(name, layout, part, int(part.times[-1])) for part in parts[:-1]]
        return [*earlier, Block(name, layout, parts[-1], through, end)]

    def snapshot(self) -> State:
        buffer, clocks = self._buffer.snapshot(), asdict(self._clocks)
        return {"buffer": buffer, "missed": self._missed.copy(), "clocks": clocks}

    def restore(self, state: State) -> None:
        self._buffer.restore(state["buffer"])
        self._missed, self._clocks = state["missed"].copy(), _Clocks(**state["clocks"])
