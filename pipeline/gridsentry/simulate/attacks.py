"""Falsifying readings, and the truth about it."""

import math
from dataclasses import replace

import numpy as np

from gridsentry.arrays import Floats, Ints, Mask
from gridsentry.errors import InputError, did_you_mean
from gridsentry.formats.recording import Recording
from gridsentry.grid.meters import ANGLES, NO_BRANCH, Meter
from gridsentry.grid.model import KINDS_READ, MeasurementModel
from gridsentry.simulate.grid import TrueGrid, bus_position
from gridsentry.simulate.scenario import Attack
from gridsentry.simulate.simulation import Truth
from gridsentry.site.folder import Site


def falsify(
    recording: Recording,
    site: Site,
    grid: TrueGrid,
    attack: Attack,
    start: int,
    random: np.random.Generator,
) -> Truth:
    """Change the recording in place. The attack's own start counts from `start`."""
    times, values = recording.times, recording.values
    begin = start + attack.start
    during = (times >= begin) & (times < begin + attack.duration)
    if attack.kind == "stealthy" and during.any():
        rows = slice(int(during.argmax()), int(during.argmax() + during.sum()))
        share = np.minimum((times[rows] - begin + 1) / (attack.rise + 1), 1.0)
        change = _stealthy(site, grid, attack, rows, share, random)
        columns = np.flatnonzero(np.abs(change[-1]) > 1e-9).tolist()
        values[rows] += change
    else:
        columns = _targets(site, attack, random)
    touched = times[during & np.isfinite(values[:, columns]).any(axis=1)]
    if not len(touched):
        raise InputError("it touches no reading. Start it sooner, or make the scenario longer.")
    for column in columns if attack.kind != "stealthy" else ():
        read = np.flatnonzero(np.isfinite(values[:, column]))
        meter, inside = site.meters[column], during[read]
        if inside.any():
            false = _false(attack, times[read], values[read, column], inside, meter, random)
            values[read[inside], column] = false
    devices = list(dict.fromkeys(site.meters[column].device for column in columns))
    return Truth(
        attack.kind, int(touched[0]), int(touched[-1]), [site.ids[c] for c in columns], devices
    )


def _false(
    attack: Attack,
    times: Ints,
    true: Floats,
    inside: Mask,
    meter: Meter,
    random: np.random.Generator,
) -> Floats:
    """One meter's readings during the attack, from all its true ones."""
    count, size = int(inside.sum()), (attack.sigmas or 0.0) * meter.sigma
    match attack.kind:
        case "offset" | "spread":
            return true[inside] + size
        case "ramp":
            return true[inside] + size * np.arange(1, count + 1) / count
        case "random":
            return true[inside] + size * random.standard_normal(count)
        case "alternating":
            return true[inside] + size * (-1.0) ** np.arange(count)
        case "scaling":
            return true[inside] * (attack.factor or 0.0)
        case "frozen":
            return np.full(count, true[max(int(inside.argmax()) - 1, 0)])
        case "replayed":
            return true[times.searchsorted(times[inside] - (attack.lag or 0.0))]
        case "time-shift":
            return true[inside] + math.radians(attack.degrees or 0.0) / meter.per_unit
        case "wrong-status":
            return 1 - true[inside]
        case _:
            return np.full(count, np.nan)


def _stealthy(
    site: Site,
    grid: TrueGrid,
    attack: Attack,
    rows: slice,
    share: Floats,
    random: np.random.Generator,
) -> Floats:
    """h(x + c) - h(x) in the meters' units, where c turns the buses' angles.

    c is sized so that the largest change of any bus's injection is `mw`.
    """
    network = grid.network
    turned = np.isin(
        range(network.bus_count), [bus_position(network, n) for n in attack.buses or []]
    )
    crossing = turned[network.branches.start] != turned[network.branches.end]
    if not crossing.any():
        raise InputError("its buses must be some of the grid's, and not all.")
    probes = MeasurementModel(network, [Meter("", "p", bus) for bus in range(network.bus_count)])
    nudged = grid.voltage[rows.start] * np.exp(1e-4j * np.outer([0, 1], turned))
    per_radian = np.abs(np.diff(probes.values(probes.state_of(nudged)), axis=0)).max() / 1e-4
    angle = (attack.mw or 0.0) / network.base_mva / per_radian
    wrong_by = attack.line_error * random.standard_normal((3, network.branch_count))
    believed = network.with_lines_scaled(np.exp(wrong_by))
    before = TrueGrid(believed, grid.voltage[rows], grid.closed[rows], grid.rotation[rows])
    after = replace(before, voltage=before.voltage * np.exp(1j * angle * np.outer(share, turned)))
    change: Floats = (after.values(site) - before.values(site)) / [m.per_unit for m in site.meters]
    return change


def _targets(site: Site, attack: Attack, random: np.random.Generator) -> list[int]:
    for names, known in (
        (attack.meters, site.ids),
        (attack.devices, list(site.devices)),
        ([attack.area] if attack.area else [], site.settings.areas),
    ):
        for name in set(names) - set(known):
            raise InputError(f"the site has no {name!r}.{did_you_mean(name, known)}")
    chosen = [site.ids.index(name) for name in attack.meters]
    chosen += [meter for device in attack.devices for meter in site.devices[device]]
    chosen += [place for place, meter in enumerate(site.meters) if meter.area == attack.area]
    kinds = {"time-shift": ANGLES, "wrong-status": ("status",)}.get(attack.kind)
    if attack.kind != "silenced":
        chosen = [m for m in chosen if site.meters[m].kind in (kinds or KINDS_READ["ac"])]
    if attack.count is None:
        return list(dict.fromkeys(chosen))
    # With none named, draw active flows, or the kinds that the attack needs. Areas take turns.
    is_named = attack.meters or attack.devices or attack.area
    pool = (
        chosen
        if is_named
        else [
            place
            for place, m in enumerate(site.meters)
            if (m.kind in kinds if kinds else m.kind == "p" and m.branch != NO_BRANCH)
        ]
    )
    if attack.count > len(pool):
        raise InputError(f"its count is {attack.count}, and there are {len(pool)} meters to draw.")
    drawn, turn = dict.fromkeys(site.settings.areas, 0), {}
    for place in random.permutation(pool).tolist():
        turn[place] = drawn[site.meters[place].area] = drawn[site.meters[place].area] + 1
    return sorted(sorted(turn, key=turn.__getitem__)[: attack.count])
