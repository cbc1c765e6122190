"""Learning a site's timing, calibration and thresholds from clean history."""

import hashlib
from collections.abc import Callable
from dataclasses import asdict, replace

import numpy as np

from gridsentry.detect.registry import STANDALONE, STATISTICS
from gridsentry.detect.residual.calibration import (
    GAUSS_NEWTON_STEPS,
    Calibration,
    buses_with_injection,
    calibrate,
)
from gridsentry.detect.residual.conditioning import learn_conditioning
from gridsentry.detect.residual.thresholds import (
    FalseAlarmCurve,
    Pool,
    area_levels,
)
from gridsentry.detect.residual.transfer import learn_habits, watchable_buses
from gridsentry.errors import InputError, some_of
from gridsentry.formats.recording import Recording
from gridsentry.grid.areas import Places
from gridsentry.grid.meters import Meter
from gridsentry.site.fit_file import Fit, LaneFit
from gridsentry.site.folder import Site
from gridsentry.site.lanes import area_model, stream_for
from gridsentry.site.mistakes import find_mistakes
from gridsentry.site.plan import Plan, curve_key, unit_key
from gridsentry.site.scan_buffer import line_up
from gridsentry.site.screening import screen_history
from gridsentry.site.timing import learn_timing
from gridsentry.state import State, digest, pack

# Told what is being done, and the share of the whole that is finished.
Progress = Callable[[str, float], None]

LEAST_SCANS = 60
# With fewer scans than this, thresholds come from Gaussian noise and not from the history.
ENOUGH_SCANS = 1000
_MOST_VALUES = 3e7
_MOST_SCANS = 40_000
_SIMULATED_READINGS = 4e8


def fit_history(site: Site, history: Recording, progress: Progress = lambda *_: None) -> Site:
    """The site with a new fit, not yet saved, and notes on what looked wrong."""
    timing = learn_timing(history, site.meters, site.stated_interval)
    streams = range(len(timing.streams) if timing else 0)
    scans = [line_up(history, timing, stream) for stream in streams if timing]
    count = min((len(part.times) for part in scans), default=1)
    if timing is None or count < LEAST_SCANS:
        raise InputError(
            f"The history has {count} scans, and a fit needs at least {LEAST_SCANS}."
            " Give a day or more of clean readings."
        )
    notes: list[str] = []
    plan = Plan(replace(site, fit=None), timing)
    fit = Fit("", site.basis, timing, None, {}, {}, _learn_units(plan, scans, notes))
    if plan.scoring_lanes:
        fit = _with_residuals(plan, fit, [_thinned(part, site) for part in scans], notes, progress)
    content = hashlib.sha256(pack(asdict(fit))).hexdigest()
    return replace(site, fit=replace(fit, id=digest(content)), notes=notes)


def _learn_units(plan: Plan, scans: list[Recording], notes: list[str]) -> dict[str, State]:
    """For the detectors that are off too, so that any can be turned on with no new fit."""
    site, learned = plan.site, {}
    for name, units in site.units.items():
        for unit in units:
            part = scans[stream_for(unit, plan.timing)]
            try:
                found = STANDALONE[name].learn(
                    plan.setup(name, unit), part.times, part.values[:, unit.meters]
                )
            except ValueError as fault:
                notes += [f"{name} has no fit: {fault}."] * (name in site.settings.detectors)
                continue
            if found is not None:
                learned[unit_key(site, name, unit)] = found
    return learned


def _with_residuals(
    unfitted: Plan, fit: Fit, scans: list[Recording], notes: list[str], progress: Progress
) -> Fit:
    site, count = unfitted.site, len(scans[unfitted.central_lanes[-1].stream].times)
    if count < ENOUGH_SCANS:
        notes.append(f"The history has only {count} scans. A day or more makes a safer fit.")
    _leave_out_mistakes(unfitted, scans, notes)
    fit = _learn(unfitted, fit, scans, progress)
    progress("Looking for bad data in the history", 0.6)
    if spoilt := screen_history(Plan(replace(site, fit=fit)), scans):
        notes.append(
            f"The history does not look clean: {some_of(spoilt)}. Those readings were left out"
            " of the fit."
        )
        fit = _learn(unfitted, fit, scans, progress)
    plan = Plan(replace(site, fit=fit))
    if len(loaded := site.network.buses.number[site.passive & ~plan.calibration.passive]):
        notes.append(
            f"The case has no load or generator at bus {some_of(loaded.tolist())}, but the history"
            " shows an injection there, so it is not held to zero."
        )
    return replace(fit, curves=_curves(plan, scans, progress))


def _leave_out_mistakes(unfitted: Plan, scans: list[Recording], notes: list[str]) -> None:
    lane = unfitted.central_lanes[-1]
    area, meters = (
        area_model(unfitted.site, lane, unfitted.calibration, Places.of(unfitted.site.network, [])),
        lane.meters[lane.modelled],
    )
    wrong, found = find_mistakes(area, scans[lane.stream].values[:, lane.meters[lane.inputs]])
    if wrong.mean() > 0.2:
        raise InputError("\n".join([*found, "Correct meters.csv, and fit again."]))
    notes += [
        f"{note} The fit left that out, and it will alarm until meters.csv is right."
        for note in found
    ]
    for part in scans:
        part.values[:, meters[wrong]] = np.nan


def _thinned(scans: Recording, site: Site) -> Recording:
    """Evenly spread runs of scans, where the whole history would be too much."""
    most = int(min(_MOST_SCANS, _MOST_VALUES / scans.values.shape[1]))
    if len(scans.times) <= most:
        return scans
    run = max(most // 96, 30)
    starts = np.linspace(0, len(scans.times) - run, max(most // run, 2)).astype(np.int64)
    kept = np.isin(np.arange(len(scans.times)), starts[:, None] + np.arange(run))
    return scans.rows(kept, np.flatnonzero(site.is_position))


def _learn(unfitted: Plan, fit: Fit, scans: list[Recording], progress: Progress) -> Fit:
    """The calibration, and each lane's part."""
    fit = replace(fit, calibration=_calibration(unfitted, scans, progress), lanes={})
    plan, lanes = Plan(replace(unfitted.site, fit=fit)), {}
    progress("Learning each meter's noise", 0.5)
    for lane in plan.scoring_lanes:
        area = replace(plan.area(lane), watched=watchable_buses(plan.area(lane)))
        residuals = plan.residuals(lane, scans[lane.stream], area)
        estimates, equations = residuals.estimates, area.model.equations
        if estimates.solved.mean() < 0.5:
            raise _no_state_fits(f"area {lane.area}" if lane.area else "the grid")
        loading = area.loading_of(estimates.fitted[estimates.solved])
        lanes[lane.name] = LaneFit(
            learn_conditioning(estimates, equations),
            (float(loading.min()), float(loading.max())),
            area.watched,
            learn_habits(residuals, plan.interval(lane)),
        )
    return replace(fit, lanes=lanes)


def _no_state_fits(where: str) -> InputError:
    return InputError(
        f"No state of {where} fits the history. Check that it belongs to this case, and the units"
        " and signs in meters.csv."
    )


def _calibration(unfitted: Plan, scans: list[Recording], progress: Progress) -> Calibration:
    site, lane = unfitted.site, unfitted.central_lanes[-1]
    values = scans[lane.stream].values.take(lane.meters[lane.inputs], axis=1)
    steps = iter(range(GAUSS_NEWTON_STEPS + 2))

    def advance() -> None:
        progress("Calibrating lines and meters", 0.05 + 0.1 * next(steps))

    def calibrated(firm: list[Meter], count: int) -> Calibration:
        area = area_model(site, lane, unfitted.calibration, Places.of(site.network, firm))
        found = calibrate(area, values, count, advance)
        if found is None:
            raise _no_state_fits("the grid")
        gain, offset = np.ones(len(site.meters)), np.zeros(len(site.meters))
        gain[lane.meters[lane.modelled]], offset[lane.meters[lane.modelled]] = (
            found.gain,
            found.offset,
        )
        return replace(found, gain=gain, offset=offset, passive=passive)

    advance()
    firm, passive = unfitted.firm_meters(lane.stream), site.passive.copy()
    if firm.meters:
        rough = area_model(site, lane, calibrated([], 1), firm)
        passive[buses_with_injection(rough, values)] = False
    return calibrated([meter for meter in firm.meters if passive[meter.bus]], GAUSS_NEWTON_STEPS)


def _curves(plan: Plan, scans: list[Recording], progress: Progress) -> dict[str, FalseAlarmCurve]:
    """For every statistic, so that any of them can be turned on with no new fit."""
    site, meters = plan.site, len(plan.site.meters)
    history = [
        Pool.of(lane.stream, plan.residuals(lane, scans[lane.stream]), plan.area(lane).scored)
        for lane in plan.scoring_lanes
    ]
    long_enough = min(len(pool.residual) for pool in history) >= ENOUGH_SCANS
    simulated = plan.simulate_curves(
        history if long_enough else plan.gaussian_pools(),
        {name: _SIMULATED_READINGS / (1 if name in plan.statistics else 2) for name in STATISTICS},
        lambda done: progress("Simulating false alarms", 0.7 + 0.3 * done),
    )
    curves = {}
    for name, curve in simulated.items():
        statistic, settings = STATISTICS[name], site.detector_settings(name)
        in_order = sum(
            area_levels(statistic, settings, pool, meters)
            for pool in history
            if pool.stream == history[0].stream
        )
        curves[curve_key(site, name)] = curve.checked_against(np.asarray(in_order))
    return curves
