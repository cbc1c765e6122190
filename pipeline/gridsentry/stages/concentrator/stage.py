"""The concentrator: lines telemetry up into frames, and alone decides to stop waiting."""

from gridsentry.arrays import Ints, any_of
from gridsentry.errors import did_you_mean, some_of
from gridsentry.site.plan import Plan
from gridsentry.stages.area.consensus import neighbours
from gridsentry.stages.concentrator.aligner import Aligner
from gridsentry.stages.concentrator.relay import Relay
from gridsentry.stages.records import (
    Arrival,
    Border,
    Clock,
    Frame,
    Mark,
    Record,
    Rejected,
    Telemetry,
    TelemetryBatch,
    borders_of,
)
from gridsentry.state import State
from gridsentry.times import DAY, NEVER

# Until the year 2200. A later stamp is in the wrong unit.
LATEST_TIME = 84_000 * DAY
# Each time opens a scan as wide as the lane, so a small record could otherwise fill the memory.
_MOST_VALUES_OPENED = 16_000_000

_Route = list[tuple[Aligner, Ints, Ints]]


def sources_of(plan: Plan, partition: int) -> list[str]:
    """The areas whose telemetry a partition needs and, under ADMM, its offers."""
    lanes = plan.lanes_on(partition)
    areas = {plan.site.meters[meter].area for lane in lanes for meter in lane.meters.tolist()}
    agrees = plan.settings.projection == "admm" and any(lane.scored.any() for lane in lanes)
    return sorted(areas) + [borders_of(partition)] * agrees


class Concentrator:
    """Stores `Arrival`s and `TelemetryBatch`s, and at each `Clock` gives out what is ready.

    A replay goes by the marks in its topics alone, so its frames never depend on timing.
    """

    def __init__(self, plan: Plan, partition: int, *, replay: bool = False) -> None:
        self._plan, self._partition, self._replay = plan, partition, replay
        lanes = plan.lanes_on(partition)
        self._aligners = [Aligner(plan, lane) for lane in lanes]
        self.sources, self.own_area = sources_of(plan, partition), lanes[0].area
        self._most_times = _MOST_VALUES_OPENED // max(len(lane.meters) for lane in lanes)
        self._routes: dict[str, _Route] = {}
        self._marks = {area: Mark(NEVER) for aligner in self._aligners for area in aligner.areas}
        self._relays = {
            lane.name: Relay(partition, lane.name, neighbours(plan, lane), int(plan.settings.wait))
            for lane in lanes
            if lane.scored.any() and plan.settings.projection == "admm"
        }

    def _route(self, meters: list[int]) -> _Route:
        routes = [(aligner, *aligner.columns_for(meters)) for aligner in self._aligners]
        return [route for route in routes if len(route[1])]

    @property
    def backlog(self) -> int:
        """How many values wait for a slower topic."""
        return sum(aligner.backlog for aligner in self._aligners)

    def step(self, record: Arrival | TelemetryBatch | Clock) -> list[Record]:
        if isinstance(record, Clock):
            return self._release(record)
        if isinstance(record, TelemetryBatch):
            for aligner in self._aligners:
                aligner.add_batch(record)
            return []
        item = record.record
        if isinstance(item, Border):
            return self._pass_on(item, record.clock)
        try:
            if isinstance(item, Telemetry):
                for aligner, source, target in self._checked_route(item, record.area):
                    aligner.add(item, source, target, record.clock)
            elif self._replay:
                self._marks[record.area] = item
            else:
                raise ValueError("a replay's mark has no place in live telemetry")
        except ValueError as fault:
            # Neighbours read this topic too; one rejection is enough.
            return [Rejected(str(fault))] if record.area == self.own_area else []
        return []

    def _pass_on(self, border: Border, clock: int) -> list[Record]:
        """A neighbour on another plan counts as absent."""
        relay = self._relays.get(border.lane) if border.plan == self._plan.id else None
        passed = relay.take(border, clock) if relay else []
        return [Frame(self._partition, (), (each,)) for each in passed]

    def _checked_route(self, record: Telemetry, area: str) -> _Route:
        device, sender = record.device, self._plan.site.senders.get(record.device)
        if sender is None:
            raise ValueError(f"meters.csv has no device {device[:80]!r}")
        if sender.area != area:
            raise ValueError(f"the device {device!r} does not belong to area {area}")
        if device not in self._routes:
            self._routes[device] = self._route(sender.meters.tolist())
        width, route = len(sender.ids), self._routes[device]
        if not route and area != self.own_area:
            return []
        if record.meters:
            width, route = len(record.meters), self._route(self._named(record))
        elif record.layout != sender.layout:
            raise ValueError(f"the layout is not that of {device!r} in meters.csv")
        times = record.times
        if record.values.shape != (len(times), width) or not len(times):
            raise ValueError(f"expected {width} values at each of one or more times")
        if len(times) > self._most_times:
            raise ValueError(f"the record has over {self._most_times:,} times; send it in parts")
        if any_of((times < 0) | (times > LATEST_TIME)):
            raise ValueError("a time is not in microseconds since 1970")
        return route

    def _named(self, record: Telemetry) -> list[int]:
        site = self._plan.site
        own = {site.ids[meter]: meter for meter in site.devices[record.device]}
        if foreign := [name[:80] for name in record.meters if name not in own]:
            hint = did_you_mean(foreign[0], own)
            raise ValueError(f"the device {record.device!r} has no meter {some_of(foreign)}.{hint}")
        return [own[name] for name in record.meters]

    def _release(self, clock: Clock) -> list[Record]:
        out: list[Record] = []
        for aligner in self._aligners:
            if self._replay:
                marks = self._marks.values()
                end = all(mark.end for mark in marks)
                blocks = aligner.release_to(Mark(min(mark.time for mark in marks), end))
            else:
                blocks, wrong = aligner.release_live(clock)
                out += [Rejected(reason) for reason in wrong]
            out += [Frame(self._partition, (block,)) for block in blocks]
        for relay in () if self._replay else self._relays.values():
            if absent := relay.give_up(clock.watermarks[borders_of(self._partition)]):
                out.append(Frame(self._partition, (), tuple(absent)))
        return out

    def snapshot(self) -> State:
        return {
            "plan": self._plan.id,
            "marks": {area: [mark.time, mark.end] for area, mark in self._marks.items()},
            "lanes": [aligner.snapshot() for aligner in self._aligners],
            "relays": {lane: relay.snapshot() for lane, relay in self._relays.items()},
        }

    def restore(self, state: State) -> None:
        if state["plan"] == self._plan.id:
            self._marks = {area: Mark(*mark) for area, mark in state["marks"].items()}
            for aligner, saved in zip(self._aligners, state["lanes"], strict=True):
                aligner.restore(saved)
            for lane, relay in self._relays.items():
                relay.restore(state["relays"][lane])
