"""A site made ready to run: its lanes, their models, and the thresholds."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np

from gridsentry.arrays import Floats, Ints
from gridsentry.detect.base import Detector
from gridsentry.detect.registry import STANDALONE, STATISTICS
from gridsentry.detect.residual.detector import ResidualDetector, Rule
from gridsentry.detect.residual.estimate.agreed import residual_source
from gridsentry.detect.residual.estimate.source import Agreement, Residuals, ResidualSource
from gridsentry.detect.residual.identify.suspects import Suspects
from gridsentry.detect.residual.learn.calibration import Calibration
from gridsentry.detect.residual.learn.thresholds import (
    FalseAlarmCurve,
    OnShare,
    Pool,
    Trial,
    simulate_curves,
)
from gridsentry.detect.residual.model.area import AreaModel
from gridsentry.detect.residual.statistics.transfer import Transfer
from gridsentry.detect.standalone import Setup, Unit
from gridsentry.detect.trigger import exact
from gridsentry.errors import InputError
from gridsentry.formats.recordings.recording import Recording
from gridsentry.grid.areas import Places
from gridsentry.grid.estimation.estimator import Estimator
from gridsentry.grid.estimation.model import KINDS_READ
from gridsentry.grid.estimation.powerflow import at_base_case
from gridsentry.grid.network import Network
from gridsentry.grid.settings import stated_equipment, with_usual_levels
from gridsentry.site.folder import FIT_FILE, METERS_FILE, SETTINGS_FILE, Site
from gridsentry.site.lanes import Lane, area_model, firm_meters, lay_lanes, stream_for
from gridsentry.site.timing import Timing
from gridsentry.state import digest
from gridsentry.times import SECOND

# With no fit and no stated interval, only equal stamps line up, and the threshold errs high.
FASTEST_INTERVAL = SECOND / 60
_LEAST_SILENCE = 2 * SECOND
_LEAST_SET_ASIDE = 60 * SECOND
# Readings simulated for a threshold when there is no fit, and so at every start.
_QUICK_READINGS = 1e8


def curve_key(site: Site, detector: str) -> str:
    """A curve holds only for the settings that it was simulated with."""
    chosen = site.detector_settings(detector).model_dump(exclude_defaults=True)
    return f"{detector} {digest(sorted(chosen.items()))}"


def unit_key(site: Site, detector: str, unit: Unit) -> str:
    """What was learned holds only for the same meters and settings."""
    return f"{curve_key(site, detector)} {digest(*unit.meters)}"


def _simulated_scans(readings: float, meters: int) -> int:
    return int(max(readings / max(meters, 400), 8_000))


def _check_meters_allow(site: Site, detector: str) -> None:
    read = KINDS_READ[site.settings.model]
    allowed = (
        site.units[detector] if detector in STANDALONE else any(m.kind in read for m in site.meters)
    )
    if not allowed:
        raise InputError(
            f"{site.folder / METERS_FILE}: the detector {detector!r} cannot run on these meters."
            " Turn it off, or add the meters that its page in the manual names."
        )


class Plan:
    """`timing` serves only a site with no fit. A replay takes it from the recording."""

    def __init__(self, site: Site, timing: Timing | None = None) -> None:
        self.site, self.settings, self.given_timing = site, site.settings, timing
        stated = self.settings.scan_interval
        self.timing_is_known = bool(site.fit or timing or stated)
        assumed = timing or Timing.uniform(stated or FASTEST_INTERVAL, site.meters)
        self.timing = site.fit.timing if site.fit else assumed
        for name in self.settings.detectors:
            _check_meters_allow(site, name)
        self.lanes = lay_lanes(site, self.timing)
        self.scoring_lanes = [lane for lane in self.lanes if lane.scored.any()]
        self.partitions = sorted({lane.partition for lane in self.lanes})
        self._areas: dict[str, AreaModel] = {}
        self._firm: dict[int, Places] = {}
        self._quick_curves: dict[str, FalseAlarmCurve] = {}
        # Stages with the same id can take over each other's state.
        self.id = digest(
            site.basis,
            site.fit and site.fit.id,
            self.timing.streams,
            list(site.devices.items()),
            self.settings.model_dump_json(
                exclude={"name", "wait", "recordings"}, exclude_defaults=True
            ),
        )

    def lanes_on(self, partition: int) -> list[Lane]:
        return [lane for lane in self.lanes if lane.partition == partition]

    def layout(self, lane: Lane) -> str:
        return digest(*(self.site.ids[meter] for meter in lane.meters))

    def interval(self, lane: Lane) -> float:
        return self.timing.streams[lane.stream].interval

    def silence(self, interval: float) -> int:
        """How long something that reports at this interval may say nothing."""
        if not self.timing_is_known:
            return 300 * SECOND
        return int(max(self.settings.silent_after_scans * interval, _LEAST_SILENCE))

    @cached_property
    def calibration(self) -> Calibration:
        site = self.site
        if site.fit and site.fit.calibration:
            return site.fit.calibration
        neutral = Calibration.neutral(at_base_case(site.network), len(site.meters), site.passive)
        stated = stated_equipment(site.network, site.meters) if self.settings.model == "ac" else []
        return replace(neutral, equipment=[with_usual_levels(site.network, e) for e in stated])

    @cached_property
    def _network(self) -> Network:
        """Calibrated. The areas share it, or each would hold a copy of the whole grid."""
        return self.calibration.applied_to(self.site.network)

    def firm_meters(self, stream: int) -> Places:
        if stream not in self._firm:
            self._firm[stream] = firm_meters(self.site, self.timing, stream, self.calibration)
        return self._firm[stream]

    @cached_property
    def central_lanes(self) -> list[Lane]:
        """For each stream, the lane that would hold every meter."""
        return [n for n in lay_lanes(self.site, self.timing, "central") if n.scored.any()]

    def area(self, lane: Lane) -> AreaModel:
        if lane.name not in self._areas:
            area = area_model(self.site, lane, self.calibration, self.firm_meters(lane.stream))
            area = replace(
                area,
                network=self._network,
                heating=self.calibration.heating,
                interval=self.interval(lane),
            )
            if lane.area and self.settings.projection == "admm":
                area = replace(area, whole=self.area(self.central_lanes[lane.stream]))
            if self.site.fit and (learned := self.site.fit.lanes.get(lane.name)):
                known = (learned.conditioning, learned.loading, learned.watched)
                area = replace(area, conditioning=known[0], loading=known[1], watched=known[2])
            self._areas[lane.name] = area
        return self._areas[lane.name]

    def residuals(self, lane: Lane, scans: Recording, area: AreaModel | None = None) -> Residuals:
        """Of a whole history. Under ADMM, the central estimate stands for the agreed one."""
        area, values = area or self.area(lane), scans.values.take(lane.meters[lane.inputs], axis=1)
        agreed = None
        if area.whole:
            central = self.central_lanes[lane.stream]
            found = ResidualSource(area.whole).update(
                scans.times, scans.values.take(central.meters[central.inputs], axis=1)
            )
            states = found.estimates.states[:, area.whole.model.states_of(area.model.nodes)]
            agreed = Agreement(states, np.ones(len(area.meters), bool))
        return residual_source(area).update(scans.times, values, agreed)

    @cached_property
    def statistics(self) -> list[str]:
        return [name for name in self.settings.detectors if name in STATISTICS]

    @cached_property
    def period_in_scans(self) -> float:
        """Each statistic's share of the site's false-alarm period."""
        shared = self.settings.false_alarm_period * len(self.statistics)
        return max(shared / self.timing.streams[0].interval, 1.0)

    def steady_readings(self) -> Floats:
        """What each meter would read, without noise, at the typical operating point."""
        lane, readings = self.central_lanes[-1], np.full(len(self.site.meters), np.nan)
        area, read = self.area(lane), lane.meters[lane.modelled]
        model = area.model
        true = model.values(model.state_of(area.network.buses.voltage)[None])[0]
        if area.equipment:
            # The typical voltages belong to other tap positions than the case's, so they miss the
            # zero injections until they are estimated again.
            wanted = np.where(model.is_setting, np.nan, true * model.is_read)
            true = Estimator(model, tolerance=0.01).estimate(wanted[None]).fitted[0]
        per_unit = [self.site.meters[meter].per_unit for meter in read]
        readings[read] = (true[: len(read)] * area.gain + area.offset) / per_unit
        return readings

    def gaussian_pools(self) -> list[Pool]:
        sigma = np.array([meter.sigma for meter in self.site.meters])
        shape = (int(np.clip(1e7 / len(sigma), 256, 4096)), len(sigma))
        noisy = np.random.default_rng(0).normal(self.steady_readings(), sigma, shape)
        scans = Recording(np.arange(len(noisy)), noisy)
        areas = [(lane, replace(self.area(lane), heating=None)) for lane in self.scoring_lanes]
        return [
            Pool.of(lane.stream, self.residuals(lane, scans, area), area.scored).standardised()
            for lane, area in areas
        ]

    def simulate_curves(
        self, pools: list[Pool], readings: Mapping[str, float], progress: OnShare = lambda _: None
    ) -> dict[str, FalseAlarmCurve]:
        """For each of these statistics, from about so many readings."""
        site, meters = self.site, len(self.site.meters)
        trials = [
            Trial(STATISTICS[name], site.detector_settings(name), _simulated_scans(count, meters))
            for name, count in readings.items()
        ]
        return dict(zip(readings, simulate_curves(trials, pools, meters, progress), strict=True))

    def curve(self, detector: str) -> FalseAlarmCurve:
        site = self.site
        if site.fit is None:
            if detector not in self._quick_curves:
                wanted = dict.fromkeys([detector, *self.statistics], _QUICK_READINGS)
                self._quick_curves |= self.simulate_curves(self.gaussian_pools(), wanted)
            return self._quick_curves[detector]
        if curve_key(site, detector) not in site.fit.curves:
            raise InputError(
                f"{site.folder / FIT_FILE}: it has no threshold for these [{detector}] settings."
                " Run `gridsentry fit` again."
            )
        return site.fit.curves[curve_key(site, detector)]

    def own_threshold(self, detector: str) -> float | None:
        """One that the detector's settings fix, in the place of the false-alarm period."""
        settings, where = self.site.detector_settings(detector), self.site.folder / SETTINGS_FILE
        areas = (self.area(lane) for lane in self.scoring_lanes)
        try:
            own = settings.own_threshold(lambda: sum(a.variance[a.scored].sum() for a in areas))
        except ValueError as fault:
            raise InputError(f"{where}: [{detector}]: {fault}.") from None
        if own is not None and len(self.scoring_lanes) > 1:
            raise InputError(
                f'{where}: [{detector}]: a deadline needs projection = "central" and one stream.'
            )
        return None if own is None else exact(own, settings.step)

    @cached_property
    def thresholds(self) -> dict[str, float]:
        return {
            name: self.own_threshold(name) or self.curve(name).threshold(self.period_in_scans)
            for name in self.statistics
        }

    def setup(self, detector: str, unit: Unit) -> Setup:
        site, interval = self.site, self.timing.streams[stream_for(unit, self.timing)].interval
        meters, period = [site.meters[m] for m in unit.meters], self.settings.false_alarm_period
        settings = site.detector_settings(detector)
        return Setup(site.network, meters, interval, period, settings, site_meters=site.meters)

    def detectors(self, lane: Lane) -> list[tuple[Detector, Ints]]:
        """Fresh detectors for a lane, each with the lane's columns that it reads."""
        made: list[tuple[Detector, Ints]] = []
        if lane.scored.any():
            made.append((self._residual_detector(lane), lane.inputs))
        for name, place in lane.units:
            unit, fit = self.site.units[name][place], self.site.fit
            learned = fit.learned.get(unit_key(self.site, name, unit)) if fit else None
            detector = STANDALONE[name](self.setup(name, unit), learned)
            made.append((detector, lane.meters.searchsorted(unit.meters)))
        return made

    def _residual_detector(self, lane: Lane) -> ResidualDetector:
        site, area, transfer = self.site, self.area(lane), None
        rules = {
            name: Rule(STATISTICS[name], site.detector_settings(name), threshold)
            for name, threshold in self.thresholds.items()
        }
        if "transfer" in self.settings.detectors and site.fit and lane.name in site.fit.lanes:
            habits = site.fit.lanes[lane.name].habits
            transfer = Transfer(area, habits, site.detector_settings("transfer"))
        after = max(self.settings.set_aside_after_scans * self.interval(lane), _LEAST_SET_ASIDE)
        suspects = Suspects(area, site.detector_settings("signed"), len(site.meters), after)
        return ResidualDetector(suspects, rules, transfer)
