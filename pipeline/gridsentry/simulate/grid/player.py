"""A grid scenario's honest readings, a piece at a time, so that any length fits in memory."""

import copy
import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from gridsentry.arrays import Floats, Ints, Mask
from gridsentry.errors import InputError
from gridsentry.formats.cases.case import read_case
from gridsentry.formats.recordings.recording import Recording
from gridsentry.simulate.grid.devices import Instruments, scenario_meters, schedule
from gridsentry.simulate.grid.gauges import Gauges
from gridsentry.simulate.grid.operation.sampling import Sampler
from gridsentry.simulate.grid.operation.settings import Operation
from gridsentry.simulate.grid.scenario import Scenario
from gridsentry.simulate.grid.switching import Switching
from gridsentry.simulate.grid.true_grid import RunningGrid, TrueGrid
from gridsentry.times import DAY, from_datetime

_MOST_READINGS_A_PIECE = 4e6


@dataclass(frozen=True, eq=False)
class Piece:
    """A stretch of the true grid, before any instrument has read it.

    `reads` is (times, devices). `sampled` is what each meter is given, per unit.
    """

    times: Ints
    reads: Mask
    sampled: Floats
    grid: TrueGrid

    @classmethod
    def joined(cls, parts: Sequence["Piece"]) -> "Piece":
        return cls(
            np.concatenate([part.times for part in parts]),
            np.concatenate([part.reads for part in parts]),
            np.concatenate([part.sampled for part in parts]),
            TrueGrid.joined([part.grid for part in parts]),
        )

    def __getitem__(self, rows: slice) -> "Piece":
        return Piece(self.times[rows], self.reads[rows], self.sampled[rows], self.grid[rows])

    def read_by(self, instruments: Instruments) -> Recording:
        """Its angles are not yet wrapped."""
        return Recording(self.times, instruments.measure(self.sampled, self.reads))


class Player:
    """Plays its scenario once, with no attacks.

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
        lines, load, self._noise, self.attacks, self.delivery, switches, running, clocks = streams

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
        self._sampler = Sampler(self.site, scenario.operation, switching, self.gauges, clocks)

    def instruments(self, operation: Operation | None = None) -> Instruments:
        """A new set, always with the same gains. `operation` sets its noise and deadband."""
        operation = operation or self.scenario.operation
        return Instruments(self.site, self.scenario.errors, operation, copy.deepcopy(self._noise))

    def pieces(self) -> Iterator[Piece]:
        """The history and then the recording, with the true grid at each scan's stamp."""
        for times, reads in self._schedule():
            moments = self._sampler.moments(times)
            grid = self._grid.advance(moments)
            truth = grid.values(self.site, gauges=self.gauges)
            sampled = self._sampler.sample(times, moments, truth)
            yield Piece(times, reads, sampled, grid[moments.searchsorted(times)])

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
