"""A grid scenario's honest readings, a piece at a time, so that any length fits in memory."""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from gridsentry.arrays import Ints, Mask
from gridsentry.errors import InputError
from gridsentry.formats.cases import read_case
from gridsentry.formats.recording import Recording
from gridsentry.simulate.devices import Instruments, scenario_meters, schedule
from gridsentry.simulate.gauges import Gauges
from gridsentry.simulate.grid import RunningGrid, TrueGrid
from gridsentry.simulate.operation.scada import Scada
from gridsentry.simulate.scenario import Scenario
from gridsentry.simulate.switching import Switching
from gridsentry.times import DAY, from_datetime

_MOST_READINGS_A_PIECE = 4e6


class Player:
    """Plays its scenario once, with no attacks and with angles not yet wrapped.

    On an operated grid, the history is the same whatever comes after it.
    """

    def __init__(self, scenario: Scenario, most_readings: float = math.inf) -> None:
        self.scenario, self.case = scenario, read_case(scenario.case)
        case = self.case.network
        self.site = scenario.site_for(self.case, scenario_meters(scenario, case))
        rows = (scenario.history + scenario.duration) / scenario.shortest_gap
        if rows * len(self.site.meters) > most_readings:
            raise InputError(
                f"The scenario comes to over {most_readings:,.0f} readings. Shorten its history or"
                " duration, or lengthen the intervals."
            )
        # A new stream goes last, so that the older ones keep their draws.
        streams = np.random.default_rng(scenario.seed).spawn(8)
        lines, load, noise, self.attacks, self.delivery, switches, running, scada = streams

        def in_whole_scans(span: float) -> int:
            return round(math.ceil(span / scenario.pace) * scenario.pace)

        self.start = from_datetime(scenario.start)
        history_end = self.start - in_whole_scans(scenario.gap)
        self._first = history_end - in_whole_scans(scenario.history)
        self.end = self.start + int(scenario.duration)
        self._spans = [(self._first, history_end), (self.start, self.end)]

        wrong_by = scenario.errors.line * lines.standard_normal((3, case.branch_count))
        built = case.with_lines_scaled(np.exp(wrong_by))
        # The recording's first scan tells of the time just before it.
        resumed = self.start - int(scenario.operation.skew + scenario.operation.report_lag)
        running_in = [(self._first, self.end)]
        if resumed > history_end:
            running_in = [(self._first, history_end), (resumed, self.end)]
        switching = Switching(scenario, self.site, built, running_in, switches)
        scans = (times for times, _ in self._schedule())
        self._grid = RunningGrid(scenario, case, switching, scans, load, running)
        self.gauges = Gauges(self.site, scenario.operation)
        self.instruments = Instruments(self.site, scenario, noise)
        self._scada = Scada(self.site, scenario.operation, switching, self.gauges, scada)

    def pieces(self) -> Iterator[tuple[Recording, TrueGrid]]:
        """The history and then the recording, with the true grid at each scan's stamp."""
        for times, reads in self._schedule():
            moments = self._scada.moments(times)
            grid = self._grid.advance(moments)
            truth = self._scada.sample(times, moments, grid.values(self.site, gauges=self.gauges))
            readings = self.instruments.measure(truth, reads)
            self._scada.hold(readings)
            yield Recording(times, readings), grid[moments.searchsorted(times)]

    def _schedule(self) -> Iterator[tuple[Ints, Mask]]:
        scenario = self.scenario
        # A grid that stands still is one piece, since its noise is drawn device by device.
        cuts = [(self._first, self.end)]
        if scenario.is_operated:
            rows = max(_MOST_READINGS_A_PIECE // len(self.site.meters), 1)
            length = math.ceil(min(rows * scenario.shortest_gap, DAY))
            edges = ([*range(start, end, length), end] for start, end in self._spans)
            cuts = [cut for own in edges for cut in itertools.pairwise(own)]
        for start, end in cuts:
            times, reads = schedule(scenario, self.site, self._first, start, end)
            if len(times):
                yield times, reads
