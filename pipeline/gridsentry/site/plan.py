"""A site made ready to run: its lanes, their detectors, and the thresholds."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from gridsentry.arrays import Ints
from gridsentry.detect.base import Detector
from gridsentry.detect.registry import STATISTICS
from gridsentry.detect.residual.calibration import Calibration
from gridsentry.detect.residual.detector import ResidualDetector, Rule
from gridsentry.detect.residual.signed import SignedSettings
from gridsentry.detect.residual.source import AreaModel
from gridsentry.detect.residual.thresholds import (
    FalseAlarmCurve,
    Pool,
    gaussian_pools,
    simulate_curve,
)
from gridsentry.errors import InputError
from gridsentry.grid.powerflow import at_base_case
from gridsentry.site.folder import FIT_FILE, Site
from gridsentry.site.lanes import Lane, area_model, lay_lanes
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
    chosen = site.statistic_settings(detector).model_dump(exclude_defaults=True)
    return f"{detector} {digest(sorted(chosen.items()))}"


def simulated_scans(readings: float, meters: int) -> int:
    return int(np.clip(readings / meters, 8_000, 2_000_000))


class Plan:
    """`timing` serves only a site with no fit. A replay takes it from the recording."""

    def __init__(self, site: Site, timing: Timing | None = None) -> None:
        self.site, self.settings, self.given_timing = site, site.settings, timing
        stated = self.settings.scan_interval
        self.timing_is_known = bool(site.fit or timing or stated)
        assumed = timing or Timing.uniform(stated or FASTEST_INTERVAL, len(site.meters))
        self.timing = site.fit.timing if site.fit else assumed
        self.lanes = lay_lanes(site, self.timing)
        self.partitions = sorted({lane.partition for lane in self.lanes})
        self._areas: dict[str, AreaModel] = {}
        # Stages with the same id can take over each other's state.
        self.id = digest(
            site.basis,
            site.fit and site.fit.id,
            self.timing.streams,
            list(site.devices.items()),
            self.settings.model_dump_json(exclude={"name", "wait"}, exclude_defaults=True),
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
        if site.fit:
            return site.fit.calibration
        return Calibration.neutral(at_base_case(site.network), len(site.meters))

    def area(self, lane: Lane) -> AreaModel:
        if lane.name not in self._areas:
            area, fit = area_model(self.site, lane, self.calibration), self.site.fit
            if fit and lane.name in fit.conditioning:
                learned = fit.conditioning[lane.name]
                area = replace(area, conditioning=learned, loading=fit.loading[lane.name])
            self._areas[lane.name] = area
        return self._areas[lane.name]

    @cached_property
    def scoring_lanes(self) -> list[Lane]:
        return [lane for lane in self.lanes if lane.scored.any()]

    @cached_property
    def period_in_scans(self) -> float:
        """Each detector's share of the site's false-alarm period."""
        shared = self.settings.false_alarm_period * len(self.settings.detectors)
        return max(shared / self.timing.streams[0].interval, 1.0)

    @cached_property
    def gaussian_pools(self) -> list[Pool]:
        areas = [(n.stream, self.area(n), n.meters[n.modelled]) for n in self.scoring_lanes]
        meters = len(self.site.meters)
        return gaussian_pools(areas, meters, int(np.clip(2e7 / meters, 256, 4096)))

    def curve(self, detector: str) -> FalseAlarmCurve:
        site, meters = self.site, len(self.site.meters)
        if site.fit is None:
            scans = simulated_scans(_QUICK_READINGS, meters)
            settings = site.statistic_settings(detector)
            return simulate_curve(
                STATISTICS[detector], settings, self.gaussian_pools, meters, scans
            )
        if curve_key(site, detector) not in site.fit.curves:
            raise InputError(
                f"{site.folder / FIT_FILE}: it has no threshold for these [{detector}] settings."
                " Run `gridsentry fit` again."
            )
        return site.fit.curves[curve_key(site, detector)]

    @cached_property
    def thresholds(self) -> dict[str, float]:
        period = self.period_in_scans
        return {name: self.curve(name).threshold(period) for name in self.settings.detectors}

    def detectors(self, lane: Lane) -> list[tuple[Detector, Ints]]:
        """Fresh detectors for a lane, each with the lane's columns that it reads."""
        if not lane.scored.any():
            return []
        site = self.site
        rules = {
            name: Rule(STATISTICS[name], site.statistic_settings(name), threshold)
            for name, threshold in self.thresholds.items()
        }
        naming = site.statistic_settings("signed")
        assert isinstance(naming, SignedSettings)
        after = max(self.settings.set_aside_after_scans * self.interval(lane), _LEAST_SET_ASIDE)
        residual = ResidualDetector(self.area(lane), rules, naming, len(site.meters), after)
        return [(residual, np.flatnonzero(lane.modelled))]
