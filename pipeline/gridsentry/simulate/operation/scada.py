"""What SCADA does to readings: RTUs that sample early, gains that drift, and deadbands."""

import numpy as np

from gridsentry.arrays import Floats, Ints, Mask, compiled_in_place
from gridsentry.grid.meters import ANGLES
from gridsentry.simulate.gauges import Gauges
from gridsentry.simulate.operation.settings import Operation
from gridsentry.simulate.processes import Spells
from gridsentry.simulate.switching import Switching
from gridsentry.site.folder import Site
from gridsentry.times import DAY, HOUR


def on_pmu(site: Site) -> Mask:
    """The meters of each device that reads an angle."""
    pmus = {meter.device for meter in site.meters if meter.kind in ANGLES}
    return np.array([meter.device in pmus for meter in site.meters])


class Scada:
    """Each RTU samples a fixed time before the scan's stamp. PMUs are on time, with no deadband."""

    def __init__(
        self,
        site: Site,
        operation: Operation,
        switching: Switching,
        gauges: Gauges,
        random: np.random.Generator,
    ) -> None:
        self._operation, self._switching, self._gauges = operation, switching, gauges
        self._is_position, on_rtu = site.is_position, ~on_pmu(site)
        clocks, gains = random.spawn(2)
        early = dict(zip(site.devices, clocks.random(len(site.devices)), strict=True))
        self._early = (operation.skew * on_rtu * [early[m.device] for m in site.meters]).astype(int)
        self._position_age = self._early + int(operation.report_lag) * ~site.is_status
        self._drift = Spells(len(site.meters), DAY, gains, HOUR)
        self._drifts = ~site.is_position & [meter.kind not in ANGLES for meter in site.meters]
        sigma = np.array([meter.sigma for meter in site.meters])
        self._band = operation.deadband * sigma * (on_rtu & ~site.is_position)
        self._held = np.full(len(sigma), np.nan)
        # The end of the last piece, which this one's first samples may reach back into.
        self._moments, self._truth = np.zeros(0, np.int64), np.zeros((0, len(sigma)))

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
        sampled, epochs = np.empty((len(times), truth.shape[1])), self._switching.epochs(moments)
        for early in np.unique(self._early):
            at, columns = times - early, np.flatnonzero(self._early == early)
            before, after = moments.searchsorted(at, "right") - 1, moments.searchsorted(at)
            share = (at - moments[before]) / np.maximum(moments[after] - moments[before], 1)
            # Switching takes no time, so an RTU sees all of it or none.
            has_switched = self._switching.epochs(at) == epochs[after]
            share = np.where(epochs[before] == epochs[after], share, has_switched)[:, None]
            own = truth[:, columns]
            sampled[:, columns] = (1 - share) * own[before] + share * own[after]
        return sampled

    def _positions(self, times: Ints) -> Floats:
        epochs = self._switching.epochs(times[:, None] - self._position_age[self._is_position])
        if not epochs.size:
            return np.zeros(epochs.shape)
        first, last = int(epochs.min()), int(epochs.max())
        table = [self._gauges.positions(self._switching.network(e)) for e in range(first, last + 1)]
        return np.take_along_axis(np.array(table), epochs - first, axis=0)

    def hold(self, readings: Floats) -> None:
        """In place: a value is repeated until the reading has moved from it by the deadband."""
        if self._operation.deadband:
            _hold(readings, self._band, self._held)


@compiled_in_place
def _hold(readings: Floats, band: Floats, held: Floats) -> None:
    for row in range(len(readings)):
        for meter in range(len(band)):
            if abs(readings[row, meter] - held[meter]) < band[meter]:
                readings[row, meter] = held[meter]
            elif not np.isnan(readings[row, meter]):
                held[meter] = readings[row, meter]
