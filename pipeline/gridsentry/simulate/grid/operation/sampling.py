"""What instruments are given: samples taken before their stamps, through gains that drift."""

import numpy as np

from gridsentry.arrays import Floats, Ints, compiled
from gridsentry.grid.meters import ANGLES
from gridsentry.simulate.grid.devices import on_pmu
from gridsentry.simulate.grid.gauges import Gauges
from gridsentry.simulate.grid.operation.settings import Operation
from gridsentry.simulate.grid.switching import Switching
from gridsentry.simulate.processes import Spells
from gridsentry.site.folder import Site
from gridsentry.times import DAY, HOUR


class Sampler:
    """Gives each instrument the true value at its own sampling time, through a drifting gain.

    Each RTU samples a fixed time before the scan's stamp. PMUs are on time.
    """

    def __init__(
        self,
        site: Site,
        operation: Operation,
        switching: Switching,
        gauges: Gauges,
        random: np.random.Generator,
    ) -> None:
        self._operation, self._switching, self._gauges = operation, switching, gauges
        self._is_position = site.is_position
        clocks, gains = random.spawn(2)
        shares = dict(zip(site.devices, clocks.random(len(site.devices)), strict=True))
        early = operation.skew * ~on_pmu(site) * [shares[meter.device] for meter in site.meters]
        self._early, self._clock_of = np.unique(early.astype(np.int64), return_inverse=True)
        age = self._early[self._clock_of] + int(operation.report_lag) * ~site.is_status
        self._position_age, self._age_of = np.unique(age[site.is_position], return_inverse=True)
        self._drift = Spells(len(site.meters), DAY, gains, HOUR)
        self._drifts = ~site.is_position & [meter.kind not in ANGLES for meter in site.meters]
        # The end of the last piece, which this one's first samples may reach back into.
        self._moments, self._truth = np.zeros(0, np.int64), np.zeros((0, len(site.meters)))

    def moments(self, times: Ints) -> Ints:
        """When the grid must be solved for these scans: at each, and `skew` before it."""
        moments = np.union1d(times, times - int(self._operation.skew))
        return moments[moments > self._moments[-1]] if len(self._moments) else moments

    def sample(self, times: Ints, moments: Ints, truth: Floats) -> Floats:
        """(times, meters): what each instrument is given, from the truth at `moments(times)`."""
        if self._operation.skew:
            truth = self._sampled_early(times, moments, truth)
        if self._operation.skew or self._operation.report_lag:
            truth[:, self._is_position] = self._positions(times)
        if self._operation.gain_drift:
            truth *= 1 + self._operation.gain_drift * self._drifts * self._drift.at(times)
        return truth

    def _sampled_early(self, times: Ints, moments: Ints, truth: Floats) -> Floats:
        moments, truth = np.r_[self._moments, moments], np.vstack([self._truth, truth])
        kept = moments.searchsorted(times[-1] - self._operation.skew, "right") - 1
        self._moments, self._truth = moments[kept:], truth[kept:].copy()
        at = times[:, None] - self._early
        before, after = moments.searchsorted(at, "right") - 1, moments.searchsorted(at)
        share = (at - moments[before]) / np.maximum(moments[after] - moments[before], 1)
        # Switching takes no time, so an RTU sees all of it or none.
        epochs = self._switching.epochs(moments)
        across = epochs[before] != epochs[after]
        share[across] = self._switching.epochs(at[across]) == epochs[after[across]]
        return _between(truth, before, after, share, self._clock_of)

    def _positions(self, times: Ints) -> Floats:
        epochs = self._switching.epochs(times[:, None] - self._position_age)
        if not epochs.size:
            return np.zeros(epochs.shape)
        first, last = int(epochs.min()), int(epochs.max())
        table = [self._gauges.positions(self._switching.network(e)) for e in range(first, last + 1)]
        return np.take_along_axis(np.array(table), epochs[:, self._age_of] - first, axis=0)


@compiled
def _between(truth: Floats, before: Ints, after: Ints, share: Floats, clock_of: Ints) -> Floats:
    """Interpolate between rows of the truth. The three in the middle are (times, clocks)."""
    sampled = np.empty((len(share), len(clock_of)))
    for row in range(len(share)):
        for meter, clock in enumerate(clock_of):
            early, late = truth[before[row, clock], meter], truth[after[row, clock], meter]
            sampled[row, meter] = (1 - share[row, clock]) * early + share[row, clock] * late
    return sampled
