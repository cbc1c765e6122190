"""One site with every family of detectors, and the traffic that attacks them all at once."""

import heapq
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from gridsentry.engine.feed import Feed
from gridsentry.engine.local import LocalEngine
from gridsentry.formats.recordings.recording import Recording
from gridsentry.simulate.families import play, read_scenario
from gridsentry.site.fitting.history import fit_history
from gridsentry.site.plan import Plan
from gridsentry.stages.alarm import Alarm
from gridsentry.stages.records import Mark
from gridsentry.times import DAY, SECOND
from tests.support import attack, simulated

DETECTORS = ["signed", "transfer", "outage", "balance", "harmonic"]
TARGETS = ["P 2-3/1", "Q 13-14/1", "P 1-5/1", "P 6-12/1"]
_BATCHES_A_SECOND = 10


def _grid(seconds):
    """Ten scans a second, with an attack every ten seconds, and one line that opens unreported."""
    attacks = [
        attack(start=f"{start}s", duration="3s", meters=[TARGETS[at % 4]], sigmas=8)
        for at, start in enumerate(range(3, seconds - 16, 10))
    ]
    outage = {"kind": "open", "start": f"{seconds - 8}s", "line": "2-4/1"}
    timing = {"history": "150s", "duration": f"{seconds}s", "rtu": {"interval": "100ms"}}
    return simulated(areas=3, attack=attacks, event=[outage], **timing)


def _in_own_areas(simulation, prefix):
    def moved(meter):
        to_area = meter.to_area and prefix + meter.to_area
        return replace(meter, area=prefix + meter.area, to_area=to_area)

    return list(map(moved, simulation.site.meters))


def _widened(recording, first, width, shift=0):
    values = np.full((len(recording.times), width), np.nan)
    values[:, first : first + recording.values.shape[1]] = recording.values
    return Recording(recording.times + shift, values)


def _merged(recordings):
    times = np.unique(np.concatenate([each.times for each in recordings]))
    values = np.full((len(times), recordings[0].values.shape[1]), np.nan)
    for each in recordings:
        rows = times.searchsorted(each.times)
        values[rows] = np.fmax(values[rows], each.values)
    return Recording(times, values)


@dataclass
class Traffic:
    """`parts` has each family's areas and readings. All of them are played over `seconds`."""

    plan: Plan
    parts: list
    seconds: int

    def batches(self, *, replay):
        """Each batch with the second at which it is due."""

        def of_family(areas, readings):
            rows = max(1, round(len(readings.times) / self.seconds / _BATCHES_A_SECOND))
            for batch, done in Feed(self.plan.site, readings).replay(rows):
                own = [arrival for arrival in batch if arrival.area in areas]
                yield done * self.seconds, [a for a in own if replay or type(a.record) is not Mark]

        return heapq.merge(*(of_family(*part) for part in self.parts), key=lambda due: due[0])

    def undisturbed(self):
        engine = LocalEngine(self.plan, replay=True)
        written = []
        for areas, readings in self.parts:
            for batch, _ in Feed(self.plan.site, readings).replay():
                written += engine.run([arrival for arrival in batch if arrival.area in areas])
        return [record for record in written if isinstance(record, Alarm)]

    def end_of(self, alarm):
        """When the input ended for the family that this alarm is about."""
        ends = (r.end for areas, r in self.parts if set(alarm.areas) & areas)
        return next(ends, min(readings.end for _, readings in self.parts))


@cache
def traffic(seconds):
    plays = [_grid(seconds), play(read_scenario("agc")), play(read_scenario("waveform"))]
    groups = [_in_own_areas(each, prefix) for each, prefix in zip(plays, "gaw", strict=True)]
    meters = [meter for group in groups for meter in group]
    areas = sorted({meter.area for meter in meters})
    site = replace(plays[0].site, meters=meters).with_settings(areas=areas, detectors=DETECTORS)
    firsts = np.cumsum([0, *map(len, groups)])
    # A replay's fusion waits for the slowest, so the short waveforms come a day later.
    placed = list(zip(plays, groups, firsts, (0, 0, DAY + SECOND), strict=False))
    history = _merged([_widened(p.history, at, len(meters), by) for p, _, at, by in placed])
    parts = [
        ({meter.area for meter in group}, _widened(each.attacked, at, len(meters), by))
        for each, group, at, by in placed
    ]
    return Traffic(Plan(fit_history(site, history)), parts, seconds)
