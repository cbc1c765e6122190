"""Playing an AGC scenario in closed loop: false readings move the true frequency."""

import math
from collections import Counter
from dataclasses import dataclass

import numpy as np

from gridsentry.arrays import Floats, Ints
from gridsentry.errors import InputError, some_of
from gridsentry.formats.cases.case import read_case
from gridsentry.formats.recordings.recording import Recording
from gridsentry.grid.meters import Meter, off_grid_meter
from gridsentry.simulate.agc.plant import Plant, Step, close_loop
from gridsentry.simulate.agc.scenario import AgcScenario, Attack, Event
from gridsentry.simulate.simulation import Simulation, Truth
from gridsentry.times import SECOND, from_datetime

__all__ = ["AgcScenario", "AgcSimulation", "simulate"]

# The control acts, and events come, between slow scans too.
_LONGEST_STEP = SECOND / 5
_STEPS_AT_ONCE = 8192
_MOST_VALUES = 2e8


@dataclass(frozen=True, eq=False)
class AgcSimulation(Simulation):
    """A played AGC scenario.

    `true` is what honest, noiseless meters would have read in the attacked recording.

    A reading is `level + base * deviation`, with the deviation in per unit.
    """

    plant: Plant
    true: Floats
    level: Floats
    base: Floats

    def deviations(self, recording: Recording) -> Floats:
        """Of the plant's signals, in per unit."""
        return ((recording.values - self.level) / self.base)[:, : self.plant.signals]


def simulate(scenario: AgcScenario) -> AgcSimulation:
    case, meters = read_case(None), _meters(scenario)
    plant = Plant(scenario.areas, scenario.ties, scenario.inertia_scale)
    if plant.growth > 0:
        raise InputError("The scenario's areas are unstable. Lower their gain, or add inertia.")
    is_f = np.array([meter.kind == "f" for meter in meters])
    base = np.where(is_f, scenario.nominal_hz, scenario.base_mva)
    level = np.full(len(meters), scenario.nominal_hz)
    level[~is_f] = [a.set_point_mw for a in scenario.areas] + [t.schedule_mw for t in scenario.ties]

    per_scan = math.ceil(scenario.interval / _LONGEST_STEP)
    before = math.ceil(scenario.history / scenario.interval)
    after = math.ceil(scenario.duration / scenario.interval)
    if (before + after) * per_scan * plant.signals > _MOST_VALUES:
        raise InputError(
            f"The scenario comes to over {_MOST_VALUES:,.0f} values. Shorten its history or"
            " duration."
        )
    steps = np.arange(-before * per_scan, after * per_scan + 1)
    clock = np.rint(steps * scenario.interval / per_scan).astype(np.int64)
    load, noise = np.random.default_rng(scenario.seed).spawn(2)
    attacker = _Attacker(scenario.attack, meters[: plant.signals], base)
    step = plant.step(scenario.interval / per_scan / SECOND)
    true = _trajectory(scenario, plant, step, attacker, clock, load)[:-1:per_scan]

    scans, names = clock[:-1:per_scan], [area.name for area in scenario.areas]
    gains, offsets = attacker.at(scans, scans)
    second_sources = true[:, [names.index(name) for name in scenario.second_source]]
    values = level + base * np.hstack([true * (1 + gains) + offsets, second_sources])
    errors = scenario.errors
    values += np.where(is_f, errors.hz, errors.mw) * noise.standard_normal(values.shape)
    if errors.dropout:
        values[noise.random(values.shape) < errors.dropout] = np.nan

    whole = Recording(from_datetime(scenario.start) + scans, values)
    return AgcSimulation(
        scenario=scenario,
        case=case,
        site=scenario.site_for(case, meters),
        history=whole[:before],
        attacked=whole[before:],
        truth=[_truth(attack, scans, whole.times, meters) for attack in scenario.attack],
        pace=scenario.interval,
        delays=None,
        plant=plant,
        true=level + base * np.hstack([true, second_sources])[before:],
        level=level,
        base=base,
    )


def _meters(scenario: AgcScenario) -> list[Meter]:
    """The plant's signals in order, and then the second frequency sources."""
    meters = [
        off_grid_meter(f"{kind.upper()} {area.name}", kind, area.name)
        for kind in ("f", "pref")
        for area in scenario.areas
    ]
    circuits = Counter[str]()
    for tie in scenario.ties:
        name = f"PTIE {tie.area}-{tie.to_area}"
        circuits[name] += 1
        if circuits[name] > 1:
            name += f"/{circuits[name]}"
        meters.append(off_grid_meter(name, "ptie", tie.area, to_area=tie.to_area))
    return meters + [
        off_grid_meter(f"F {area} PMU", "f", area, device=f"PMU {area}")
        for area in scenario.second_source
    ]


def _during(entry: Attack | Event, clock: Ints) -> slice:
    return slice(*clock.searchsorted([int(entry.start), int(entry.start + entry.duration)]))


class _Attacker:
    """Turns a scenario's attacks into a gain and an offset on each signal."""

    def __init__(self, attacks: list[Attack], meters: list[Meter], base: Floats) -> None:
        self._attacks, self._base = attacks, base
        self._column = {meter.id: column for column, meter in enumerate(meters)}
        for number, attack in enumerate(attacks, 1):
            if unknown := [name for name in attack.meters if name not in self._column]:
                raise InputError(
                    f"Attack {number} of the scenario: the control has no signal"
                    f" {some_of(unknown)}. It has {some_of(list(self._column))}."
                )

    def at(self, begun: Ints, clock: Ints) -> tuple[Floats, Floats]:
        """The gains and offsets at `clock` of the attacks that are under way at `begun`."""
        gains, offsets = np.zeros((2, len(clock), len(self._column)))
        for attack in self._attacks:
            rows, columns = _during(attack, begun), [self._column[m] for m in attack.meters]
            elapsed = clock[rows, None] - attack.start
            if attack.kind == "ace-scaling":
                gains[rows, columns] += (attack.size - 1) * elapsed / attack.duration
            else:
                shape = elapsed / SECOND if attack.kind == "ramp" else 1.0
                offsets[rows, columns] += attack.size * shape / self._base[columns]
        return gains, offsets


def _trajectory(
    scenario: AgcScenario,
    plant: Plant,
    step: Step,
    attacker: _Attacker,
    clock: Ints,
    random: np.random.Generator,
) -> Floats:
    """The plant's true signals, from rest."""
    signals, state = np.zeros((len(clock), plant.signals)), np.zeros(plant.size)
    for first in range(0, len(clock) - 1, _STEPS_AT_ONCE):
        part = clock[first : first + _STEPS_AT_ONCE + 1]
        states = np.vstack([state, _load_effects(scenario, plant, step, part, random)])
        ends = attacker.at(part[:-1], part[:-1]), attacker.at(part[:-1], part[1:])
        gains, offsets = (np.stack(pair, axis=1) for pair in zip(*ends, strict=True))
        close_loop((step.transition, step.held, step.rising), states, gains, offsets)
        signals[first : first + len(part)], state = states[:, : plant.signals], states[-1]
    return signals


def _load_effects(
    scenario: AgcScenario, plant: Plant, step: Step, clock: Ints, random: np.random.Generator
) -> Floats:
    """What the loads add to the state in each step of the clock."""
    names = [area.name for area in scenario.areas]
    mean, stepped = np.zeros((2, len(clock), len(names)))
    volatility = np.ones_like(mean)
    for event in scenario.event:
        where = _during(event, clock), names.index(event.area)
        if event.kind == "volatility":
            volatility[where] *= event.size
        else:
            mean[where] += event.size / scenario.base_mva
            stepped[where] += event.size / scenario.base_mva * (event.kind == "load-step")
    effects: Floats = mean[:-1] @ step.mean.T
    effects[:, plant.load] += np.diff(stepped, axis=0)
    for area, root in enumerate(step.shocks):
        shocks = random.standard_normal((len(effects), root.shape[1]))
        effects += volatility[:-1, area, None] * shocks @ root.T
    return effects


def _truth(attack: Attack, scans: Ints, times: Ints, meters: list[Meter]) -> Truth:
    touched = times[_during(attack, scans)]
    if not len(touched):
        raise InputError(f"The scenario's {attack.kind} falls between two scans. Lengthen it.")
    devices = sorted({meter.device for meter in meters if meter.id in attack.meters})
    return Truth(attack.kind, int(touched[0]), int(touched[-1]), attack.meters, devices)
