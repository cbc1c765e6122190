"""Where tap changers and shunts stand, and whether that can be believed.

Every setting that can move is a state of the estimate, so a move leaves no residual. That freedom
would blind a meter that is the setting's only *witness*, such as the Q injection at a bank's bus.
So a witness is tested against the position that is *held* for its equipment, which follows the
estimate only through moves that the equipment can make.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from gridsentry.arrays import Floats, Ints, Mask, compiled, inlined, kernel_part
from gridsentry.detect.base import DATA_QUALITY, Report, Suspect, since
from gridsentry.detect.residual.area_model import AreaModel
from gridsentry.detect.residual.witnesses import Witnesses
from gridsentry.grid.equipment import SHUNT_SPAN, Equipment
from gridsentry.grid.network import Network
from gridsentry.grid.settings import SETTING_SIGMA, in_words, name_of, setting_at, state_at
from gridsentry.grid.tracking import Estimates
from gridsentry.state import State
from gridsentry.times import HOUR, MINUTE, SECOND

# How far an estimated ratio, or a shift in radians, may lastingly be from the true one.
TAP_TOLERANCE = 0.006
# A bank may differ from its rating by this share.
BANK_TOLERANCE = 0.05
# A tap moves at most this many steps between two scans, or this far where its steps are unknown.
_MOST_STEPS, _LONGEST_MOVE = 3, 0.04
# An estimated setting with a larger sigma than this rests on the damping, and on no meter.
UNOBSERVED = 0.008
# After this long unobserved, equipment may stand anywhere.
_FORGOTTEN_AFTER = 10 * MINUTE
_BANK_MEMORY = 4 * HOUR
# The evidence that a bank has moved, or that a report is wrong, at which we act.
_SURE = 8.0
# A reported position may come this much later than the readings that show it.
_GRACE = 20 * SECOND

# What is remembered of each piece of equipment. Settings are in the units of their states.
# fmt: off
(
    _LEVEL,        # the step that a bank stands at
    _HELD,         # the setting that witnesses are tested against
    _AGE,          # the scans since the last move
    _SEEN_AT,      # when the setting was last observed
    _EVIDENCE,     # that a bank stands at another step
    _RUN,          # the scans over which that evidence has grown
    _MEAN,         # of the estimate over those scans
    _CALM_READING, # of a bank's Q injection, when that last fitted
    _UNCALM,       # the scans since then
    _REPORTED,     # the last reported setting
    _DISAGREEMENT, # the evidence that the report is wrong
    _ONSET,        # when that evidence left zero
    _TOLD,         # 1 while an alarm says so
    _FIELDS,
) = range(14)
# fmt: on


class _Limits(NamedTuple):
    """For each piece of equipment, in the units of its state.

    levels: (equipment, most levels), padded with NaN. Only a `stepped` bank keeps to them.
    tolerance: how far from a level, or from its report, a setting may rest.
    injection: the Q meter that stays put when a bank switches, or -1 where none must.
    told: this area raises the alarm when the setting is not as reported, or is out of range.
    """

    row: Ints
    levels: Floats
    low: Floats
    high: Floats
    stepped: Mask
    tolerance: Floats
    longest_move: Floats
    injection: Ints
    told: Mask


def tolerance_of(equipment: Equipment) -> float:
    """In the units of its state."""
    if equipment.kind != "shunt":
        return TAP_TOLERANCE
    return BANK_TOLERANCE * max(map(abs, equipment.levels)) / SHUNT_SPAN


def longest_move(network: Network, equipment: Equipment) -> float:
    """From one scan to the next, in the units of its state."""
    if equipment.kind == "shunt":
        return math.inf
    if equipment.continuous:
        return _LONGEST_MOVE
    steps = np.diff(state_at(network, equipment, equipment.levels))
    return _MOST_STEPS * float(np.abs(steps).max(initial=0))


def stays_put(area: AreaModel, equipment: Equipment) -> int:
    """The Q injection meter that a bank's switching leaves as it was, or -1.

    A generator that holds its bus's voltage makes up for the bank at once, so its meter jumps too.
    """
    if equipment.kind != "shunt" or area.network.buses.holds_voltage[equipment.place]:
        return -1
    return area.reactive_injections.get(equipment.place, -1)


def _limits(area: AreaModel) -> _Limits:
    network, equipment = area.network, area.equipment
    levels = np.full((len(equipment), max(len(each.levels) for each in equipment)), np.nan)
    for row, each in zip(levels, equipment, strict=True):
        row[: len(each.levels)] = state_at(network, each, each.levels)
    is_shunt = np.array([each.kind == "shunt" for each in equipment])
    is_reported = np.isin(np.arange(len(equipment)), area.reports.equipment)
    return _Limits(
        area.setting_rows,
        levels,
        np.nanmin(levels, axis=1),
        np.nanmax(levels, axis=1),
        np.array([each.is_stepped_bank for each in equipment]),
        np.array([tolerance_of(each) for each in equipment]),
        np.array([longest_move(network, each) for each in equipment]),
        np.array([stays_put(area, each) for each in equipment], np.int64),
        np.isin(area.bus[area.setting_rows], area.bus[area.scored]) & (is_reported | ~is_shunt),
    )


class Positions:
    """Follows an area's equipment, gives witnesses their residuals, and doubts wrong reports."""

    def __init__(self, area: AreaModel) -> None:
        self._area, self._limits = area, _limits(area)
        self._memory = np.zeros((len(area.equipment), _FIELDS))
        self._memory[:, _SEEN_AT], self._memory[:, _REPORTED] = -np.inf, np.nan
        self._noise = lru_cache(maxsize=2)(self._find_noise)

    def _find_noise(self, witnesses: Witnesses) -> Floats:
        """Each witnessed setting's learned noise over its stated, and 0 for the others."""
        noise = np.zeros(len(self._memory))
        np.maximum.at(noise, witnesses.equipment, self._area.conditioning.scale[witnesses.meter])
        return noise

    def update(
        self,
        times: Ints,
        values: Floats,
        readings: Floats,
        estimates: Estimates,
        witnesses: Witnesses,
        trusted: Mask,
    ) -> list[Report]:
        """Changes the witnesses' residuals in `estimates`, and blanks those of the settings."""
        area = self._area
        turns = np.zeros((len(times), len(self._memory), 4))
        turned = _follow(
            self._limits,
            (
                witnesses.meter,
                witnesses.equipment,
                witnesses.reach,
                self._noise(witnesses),
                trusted,
            ),
            (times, readings, area.model.sigma, area.reported_states(values)),
            estimates,
            self._memory,
            turns,
        )
        return [
            self._report(int(at), int(times[scan]), turns[scan, at], witnesses)
            for scan, at in (np.argwhere(turns[:, :, 0]) if turned else ())
        ]

    def _report(self, at: int, time: int, news: Floats, witnesses: Witnesses) -> Report:
        turn, onset, found, reported = news.tolist()
        area, network, equipment = self._area, self._area.network, self._area.equipment[at]
        name = name_of(network, equipment)
        if turn < 0:
            return Report("topology", name, time, 0.0, kind=DATA_QUALITY)
        settings = setting_at(network, equipment, np.array([found, reported]))
        shown, said = (in_words(network, equipment, setting) for setting in settings)
        summary = f"the readings put {name} at about {shown} since {since(int(onset), time)}"
        suspects = [area.reports.meters[m].id for m in np.flatnonzero(area.reports.equipment == at)]
        if math.isnan(reported):
            summary = f"Impossible position: {summary}, which is outside its range"
        else:
            summary = f"Wrong position: {summary}, but {suspects[0]} says {said}"
        if others := [area.meters[m].id for m in witnesses.meter[witnesses.equipment == at]]:
            summary += f" (or else {' or '.join(others)} is false)"
        named = tuple(Suspect(each, int(onset)) for each in (suspects or [name]) + others)
        return Report("topology", name, time, 1.0, named, DATA_QUALITY, "warning", summary)

    def snapshot(self) -> State:
        return {"memory": self._memory.copy()}

    def restore(self, state: State) -> None:
        self._memory = state["memory"].copy()


@compiled
def _follow(
    limits: _Limits,
    witnesses: tuple[Ints, Ints, Floats, Floats, Mask],
    scans: tuple[Ints, Floats, Floats, Floats],
    estimates: Estimates,
    memory: Floats,
    turns: Floats,
) -> bool:
    """At each alarm, `turns` gets 1 or -1, the onset, and the held and reported settings."""
    meter, owner, pull, noise, trusted = witnesses
    times, readings, sigma, reported = scans
    gaps, turned = np.empty(len(memory)), False
    for scan in range(len(times)):
        for at in range(len(memory)):
            own, row, now = memory[at], limits.row[at], float(times[scan])
            estimate, spread = (
                estimates.fitted[scan, row],
                SETTING_SIGMA / estimates.reach[scan, row],
            )
            estimates.residual[scan, row], estimates.reach[scan, row], gaps[at] = (
                np.nan,
                0.0,
                np.nan,
            )
            if not math.isnan(reported[scan, at]):
                own[_REPORTED] = reported[scan, at]
            if not spread < UNOBSERVED:
                continue
            elapsed, own[_SEEN_AT] = now - own[_SEEN_AT], now
            if noise[at] and limits.stepped[at]:
                injection, reading, unsure, learns = limits.injection[at], 0.0, math.inf, True
                if injection >= 0:
                    reading, unsure = readings[scan, injection], sigma[injection]
                for each in range(len(meter)):
                    learns &= owner[each] != at or trusted[meter[each]]
                seen = (estimate, spread * noise[at], reading / SHUNT_SPAN, unsure / SHUNT_SPAN)
                _follow_bank(limits, at, own, seen, elapsed, learns)
            elif noise[at]:
                _follow_tap(limits, at, own, estimate, spread, elapsed)
            else:
                own[_HELD] = estimate
            if own[_HELD] != estimate or limits.stepped[at]:
                gaps[at] = (estimate - own[_HELD]) / spread
            turn = _doubt_report(limits, at, own, spread, now) if limits.told[at] else 0.0
            if turn:
                turns[scan, at, 0], turns[scan, at, 1], turned = turn, own[_ONSET], True
                turns[scan, at, 2], turns[scan, at, 3] = own[_HELD], own[_REPORTED]
        for each in range(len(meter)):
            row, gap = meter[each], gaps[owner[each]]
            # A wild reading has left the estimate, and keeps the residual that it was given there.
            if math.isnan(gap) and abs(estimates.residual[scan, row]) > _SURE:
                continue
            tested = not (math.isnan(gap) or math.isnan(readings[scan, row]))
            estimates.residual[scan, row] = gap * np.sign(pull[each]) if tested else np.nan
            estimates.reach[scan, row] = abs(pull[each]) if tested else 0.0
    return turned


@inlined
def _clip(value: float, low: float, high: float) -> float:
    return min(max(value, low), high)


@kernel_part
def _follow_tap(
    limits: _Limits, at: int, own: Floats, estimate: float, spread: float, elapsed: float
) -> None:
    """A tap's steps are too fine to test a witness by, so any short move in range is followed."""
    margin = limits.tolerance[at] + 4 * spread
    if elapsed > _FORGOTTEN_AFTER or abs(estimate - own[_HELD]) <= limits.longest_move[at] + margin:
        own[_HELD] = _clip(estimate, limits.low[at] - margin, limits.high[at] + margin)


@kernel_part
def _nearest_level(
    limits: _Limits, at: int, own: Floats, setting: float, other_than: float
) -> float:
    """Among the bank's levels and its reported setting. NaN if there is none."""
    nearest, distance, count = math.nan, math.inf, limits.levels.shape[1]
    for index in range(count + 1):
        level = limits.levels[at, index] if index < count else own[_REPORTED]
        if abs(level - setting) < distance and not abs(level - other_than) <= 1e-9:
            nearest, distance = level, abs(level - setting)
    return nearest


@inlined
def _move_to(own: Floats, level: float) -> None:
    own[_LEVEL] = own[_HELD] = level
    own[_AGE] = own[_EVIDENCE] = 0.0
    own[_CALM_READING] = math.nan


@kernel_part
def _follow_bank(
    limits: _Limits,
    at: int,
    own: Floats,
    seen: tuple[float, float, float, float],
    elapsed: float,
    learns: bool,
) -> None:
    """A bank has switched when the flows around it step and its Q injection meter does not.

    `seen` is the estimate and that meter's reading, each followed by its sigma.
    """
    estimate, spread, reading, unsure = seen
    tolerance = limits.tolerance[at]
    if elapsed > _FORGOTTEN_AFTER:
        _move_to(own, _nearest_level(limits, at, own, estimate, math.nan))
    gap, rival = estimate - own[_HELD], _nearest_level(limits, at, own, estimate, own[_LEVEL])
    own[_RUN] = 1.0 if own[_EVIDENCE] == 0 else min(own[_RUN] + 1, 4.0)
    own[_MEAN] += (estimate - own[_MEAN]) / own[_RUN]
    if not math.isnan(rival):
        likelier = (gap**2 - (estimate - rival) ** 2) / (2 * spread**2)
        own[_EVIDENCE] = _clip(own[_EVIDENCE] + likelier, 0.0, _SURE)
    # The part of the gap that is the meter's own doing: a lower injection looks like more bank.
    own_jump = (own[_CALM_READING] - reading) * np.sign(gap)
    meter_jumped = own_jump > max(0.6 * abs(gap), 4 * unsure)
    is_sudden = abs(gap) > _SURE * spread and own[_UNCALM] < 3
    only_flows_jumped = is_sudden and unsure < math.inf and abs(own_jump) < abs(gap) / 4
    fits = abs(own[_MEAN] - rival) <= tolerance + 4 * spread / math.sqrt(own[_RUN])
    fits |= abs(estimate - rival) <= min(tolerance + 4 * spread, abs(gap) / 8)
    if own[_EVIDENCE] == _SURE and fits and (rival == own[_REPORTED] or not meter_jumped):
        _move_to(own, rival)
    elif only_flows_jumped and limits.low[at] < estimate < limits.high[at]:
        # The bank has a step that neither the case nor the history has shown.
        _move_to(own, estimate)
    own[_AGE] += 1
    own[_UNCALM] += 1
    if learns:
        # The first scans after a move give the bank's true size, and later ones its slow drift.
        gain, step = max(1 / own[_AGE], min(elapsed / _BANK_MEMORY, 1.0)), estimate - own[_HELD]
        step = step if own[_AGE] < 3 else _clip(step, -2 * spread, 2 * spread)
        own[_HELD] = _clip(
            own[_HELD] + gain * step, own[_LEVEL] - tolerance, own[_LEVEL] + tolerance
        )
    if abs(estimate - own[_HELD]) < 3 * spread:
        own[_CALM_READING], own[_UNCALM] = reading, 0.0


@kernel_part
def _doubt_report(limits: _Limits, at: int, own: Floats, spread: float, now: float) -> float:
    """Test the held setting against its report, or else its range. 1 raises, and -1 clears."""
    held, expected = own[_HELD], own[_REPORTED]
    tolerance = limits.tolerance[at] * (2.0 if limits.stepped[at] else 1.0)
    if math.isnan(expected):
        expected = held if limits.stepped[at] else _clip(held, limits.low[at], limits.high[at])
    if own[_DISAGREEMENT] == 0:
        own[_ONSET] = now
    beyond = _clip((abs(held - expected) - tolerance) / spread, -2.0, 2.0) - 0.5
    own[_DISAGREEMENT] = _clip(own[_DISAGREEMENT] + beyond, 0.0, _SURE)
    if own[_TOLD] and own[_DISAGREEMENT] == 0:
        own[_TOLD] = 0.0
        return -1.0
    if not own[_TOLD] and own[_DISAGREEMENT] == _SURE and now - own[_ONSET] > _GRACE:
        own[_TOLD] = 1.0
        return 1.0
    return 0.0
