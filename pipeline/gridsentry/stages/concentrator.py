"""The concentrator: lines telemetry up into frames, and alone decides to stop waiting."""

from gridsentry.arrays import Ints
from gridsentry.errors import did_you_mean, some_of
from gridsentry.site.folder import Site
from gridsentry.site.plan import Plan
from gridsentry.stages.aligner import Aligner
from gridsentry.stages.consensus import neighbours
from gridsentry.stages.records import (
    Arrival,
    Border,
    Clock,
    Frame,
    Mark,
    Record,
    Rejected,
    Telemetry,
    borders_of,
)
from gridsentry.stages.relay import Relay
from gridsentry.state import State, digest
from gridsentry.times import DAY, NEVER

# Until the year 2200. A later stamp is in the wrong unit.
_LATEST_TIME = 84_000 * DAY


def device_layout(site: Site, device: str) -> str:
    return digest(*(site.ids[meter] for meter in site.devices[device]))


class Concentrator:
    """Takes `Arrival`s, which it only stores, and `Clock`s, at which it gives out what is ready.

    A replay goes by the marks in its topics alone, so its frames never depend on timing.
    """

    def __init__(self, plan: Plan, partition: int, *, replay: bool = False) -> None:
        site = plan.site
        self._plan, self._partition, self._replay = plan, partition, replay
        self._aligners = [Aligner(plan, lane) for lane in plan.lanes_on(partition)]
        self.areas = sorted({area for aligner in self._aligners for area in aligner.areas})
        self.own_area = plan.lanes_on(partition)[0].area
        self._layouts = {device: device_layout(site, device) for device in site.devices}
        self._routes = {device: self._route(meters) for device, meters in site.devices.items()}
        self._marks = dict.fromkeys(self.areas, Mark(NEVER))
        self._relays = {
            lane.name: Relay(partition, lane.name, neighbours(plan, lane), int(plan.settings.wait))
            for lane in plan.lanes_on(partition)
            if lane.scored.any() and plan.settings.projection == "admm"
        }
        self.sources = self.areas + [borders_of(partition)] * bool(self._relays)

    def _route(self, meters: list[int]) -> list[tuple[Aligner, Ints, Ints]]:
        routes = [(aligner, *aligner.columns_for(meters)) for aligner in self._aligners]
        return [route for route in routes if len(route[1])]

    @property
    def backlog(self) -> int:
        """How many values wait for a slower topic."""
        return sum(aligner.backlog for aligner in self._aligners)

    def step(self, record: Arrival | Clock) -> list[Record]:
        if isinstance(record, Clock):
            return self._release(record)
        if isinstance(border := record.record, Border):
            relay = self._relays.get(border.lane)
            passed = relay.take(border, record.clock) if relay else []
            return [Frame(self._partition, (), (each,)) for each in passed]
        try:
            self._take(record)
        except ValueError as fault:
            # Neighbours read this topic too; one rejection is enough.
            return [Rejected(str(fault))] if record.area == self.own_area else []
        return []

    def _take(self, arrival: Arrival) -> None:
        record = arrival.record
        if isinstance(record, Mark):
            if not self._replay:
                raise ValueError("a replay's mark has no place in live telemetry")
            self._marks[arrival.area] = record
            return
        assert isinstance(record, Telemetry)
        for aligner, source, target in self._checked_route(record, arrival.area):
            aligner.add(record, source, target, arrival)

    def _checked_route(self, record: Telemetry, area: str) -> list[tuple[Aligner, Ints, Ints]]:
        site, device = self._plan.site, record.device
        if device not in site.devices:
            raise ValueError(f"meters.csv has no device {device[:80]!r}")
        meters = site.devices[device]
        if site.meters[meters[0]].area != area:
            raise ValueError(f"the device {device!r} does not belong to area {area}")
        route = self._routes[device]
        if record.meters:
            own = {site.ids[meter]: meter for meter in meters}
            if foreign := [name[:80] for name in record.meters if name not in own]:
                hint = did_you_mean(foreign[0], own)
                raise ValueError(f"the device {device!r} has no meter {some_of(foreign)}.{hint}")
            meters = [own[name] for name in record.meters]
            route = self._route(meters)
        elif record.layout != self._layouts[device]:
            raise ValueError(f"the layout is not that of {device!r} in meters.csv")
        if record.values.shape != (len(record.times), len(meters)) or not len(record.times):
            raise ValueError(f"expected {len(meters)} values at each of one or more times")
        if record.times.min() < 0 or record.times.max() > _LATEST_TIME:
            raise ValueError("a time is not in microseconds since 1970")
        return route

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
            if absent := relay.give_up(clock.read_through[borders_of(self._partition)]):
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
