"""What each meter should read in a given state, and the derivatives of that: compiled.

Every AC meter reads a function of one phasor, a weighted sum of bus voltages. That is the current
out of a bus or into a branch or, with a single weight of 1, the bus's own voltage. The state holds
each bus's angle and magnitude in turn. A DC meter reads a weighted sum of angles, the only state.

Equipment that moves has a place in the state like a bus's. Its magnitude s is 1 at the case's
setting, and its angle is not used. It scales some weights: a tap ratio or a shunt by a power of s,
and a phase shifter by a turn of s - 1.
"""

import math
from typing import NamedTuple

import numpy as np

from gridsentry.arrays import (
    Complexes,
    Floats,
    Indices,
    Ints,
    Mask,
    compiled,
    compiled_in_place,
    inlined,
    kernel_part,
)

ACTIVE, REACTIVE, MAGNITUDE, ANGLE = range(4)

# Below this, in per unit, a current's angle is noise and its magnitude has a kink.
LEAST_PHASOR = 0.02
# Scans taken together: enough to pay for a loop, and few enough to stay in the cache.
BATCH_SCANS = 32


class Equations(NamedTuple):
    """One sparse row of weights per meter. `precision` is 1/sigma, in per unit.

    A *term* is the part of a weight that equipment scales. A row's terms begin at its `term_start`.
    Each row of `terms` holds the entry that is scaled; the entry of the equipment that scales its
    size, and the power; and the entry of the equipment that turns it, and the direction.
    """

    linear: bool
    function: Indices
    at_bus: Indices
    row_start: Indices
    bus: Indices
    weight: Complexes
    constant: Floats
    precision: Floats
    is_current: Mask
    is_constraint: Mask
    term_start: Indices
    terms: Ints
    term_weight: Complexes


@kernel_part
def wrap(angle: float) -> float:
    return angle - 2.0 * math.pi * math.floor(angle / (2.0 * math.pi) + 0.5)


@inlined
def _scaling(size: float, power: int, shift: float, direction: int) -> tuple[float, float]:
    """The real and imaginary parts of what a term's weight is multiplied by."""
    scale = size if power > 0 else 1 / size if power < 0 else 1.0
    scale = scale * scale if power == -2 else scale
    if direction == 0:
        return scale, 0.0
    cosine, sine = _unit_phasor(direction * (shift - 1))
    return scale * cosine, scale * sine


@inlined
def _term_scaling(terms: Ints, term: int, bus: Indices, state: Floats) -> complex:
    size, shift = state[2 * bus[terms[term, 1]] + 1], state[2 * bus[terms[term, 3]] + 1]
    real, imaginary = _scaling(size, terms[term, 2], shift, terms[term, 4])
    return complex(real, imaginary)


@compiled_in_place
def evaluate(
    equations: Equations, state: Floats, voltage: Complexes, phasor: Complexes, value: Floats
) -> None:
    """Fill each bus's `voltage`, and each meter's `phasor` and `value`."""
    linear, function, at_bus, row_start, bus, weight, constant = equations[:7]
    term_start, terms, term_weight = equations[10:]
    for at in range(len(voltage)):
        if linear:
            voltage[at] = state[at]
        else:
            angle, magnitude = state[2 * at], state[2 * at + 1]
            voltage[at] = complex(magnitude * math.cos(angle), magnitude * math.sin(angle))
    for row in range(len(value)):
        total = 0j
        for entry in range(row_start[row], row_start[row + 1]):
            total += weight[entry] * voltage[bus[entry]]
        for term in range(term_start[row], term_start[row + 1]):
            change = _term_scaling(terms, term, bus, state) - 1
            total += change * term_weight[term] * voltage[bus[terms[term, 0]]]
        phasor[row], kind = total, function[row]
        if linear:
            value[row] = total.real + constant[row]
        elif kind < MAGNITUDE:
            power = voltage[at_bus[row]] * total.conjugate()
            value[row] = power.real if kind == ACTIVE else power.imag
        elif kind == MAGNITUDE:
            value[row] = math.sqrt(total.real**2 + total.imag**2)
        else:
            value[row] = math.atan2(total.imag, total.real)


@compiled_in_place
def differentiate(
    equations: Equations, state: Floats, voltage: Complexes, phasor: Complexes, jacobian: Floats
) -> None:
    """Fill the sigma-scaled Jacobian, from what `evaluate` left for the same state."""
    linear, function, at_bus, row_start, bus, weight, _, precision = equations[:8]
    term_start, terms, term_weight = equations[10:]
    for row in range(len(phasor)):
        kind, near, flowing = function[row], at_bus[row], phasor[row].conjugate()
        if linear:
            for entry in range(row_start[row], row_start[row + 1]):
                jacobian[entry] = weight[entry].real * precision[row]
            continue
        # A change in the phasor moves the reading by the real part of `slope` times that change.
        # A power also moves with its own bus's voltage, by the real part of `own` times its log.
        if kind >= MAGNITUDE:
            size = max(abs(flowing), 1e-3 * LEAST_PHASOR)
            slope, own = flowing * (1 / size if kind == MAGNITUDE else -1j * (1 / size**2)), 0j
        else:
            turned = voltage[near] * (1 if kind == ACTIVE else -1j)
            slope, own = turned.conjugate(), turned * flowing
        for entry in range(row_start[row], row_start[row + 1]):
            at = bus[entry]
            by_log = slope * weight[entry] * voltage[at] + (own if at == near else 0j)
            jacobian[2 * entry] = -by_log.imag * precision[row]
            jacobian[2 * entry + 1] = by_log.real * precision[row] / state[2 * at + 1]
        for term in range(term_start[row], term_start[row + 1]):
            entry, by_size, by_shift = terms[term, 0], terms[term, 1], terms[term, 3]
            unscaled = slope * term_weight[term] * voltage[bus[entry]] * precision[row]
            scaled = unscaled * _term_scaling(terms, term, bus, state)
            jacobian[2 * entry] -= (scaled - unscaled).imag
            jacobian[2 * entry + 1] += (scaled - unscaled).real / state[2 * bus[entry] + 1]
            jacobian[2 * by_size + 1] += terms[term, 2] * scaled.real / state[2 * bus[by_size] + 1]
            jacobian[2 * by_shift + 1] -= terms[term, 4] * scaled.imag


@compiled
def evaluate_batch(equations: Equations, states: Floats, values: Floats) -> None:
    """As `evaluate`, from (states, scans) to (meters, scans), so that it vectorises."""
    buses, scans = len(states) if equations.linear else len(states) // 2, states.shape[1]
    voltage = (np.empty((buses, scans)), np.zeros((buses, scans)))
    _batch_voltages(equations.linear, states, *voltage)
    _batch_values(equations, states, voltage, (np.empty(scans), np.empty(scans)), values)


@kernel_part
def _batch_voltages(linear: bool, states: Floats, real: Floats, imaginary: Floats) -> None:
    for at in range(len(real)):
        if linear:
            for scan in range(states.shape[1]):
                real[at, scan] = states[at, scan]
            continue
        for scan in range(states.shape[1]):
            (cosine, sine), size = _unit_phasor(states[2 * at, scan]), states[2 * at + 1, scan]
            real[at, scan], imaginary[at, scan] = size * cosine, size * sine


@inlined
def _unit_phasor(angle: float) -> tuple[float, float]:
    """Cosine and sine, from the series for an eighth of the angle: libm's do not vectorise."""
    part = (angle - 2 * math.pi * np.rint(angle * (0.5 / math.pi))) / 8
    cosine, sine, square = 1.0, 1.0, part * part
    for order in range(12, 0, -2):
        cosine = 1 - cosine * square * (1 / (order * (order - 1)))
        sine = 1 - sine * square * (1 / (order * (order + 1)))
    sine *= part
    for _ in range(3):
        cosine, sine = 1 - 2 * sine * sine, 2 * sine * cosine
    return cosine, sine


@kernel_part
def _batch_values(
    equations: Equations,
    states: Floats,
    voltage: tuple[Floats, Floats],
    phasor: tuple[Floats, Floats],
    values: Floats,
) -> None:
    """Complex numbers come as their real and their imaginary parts."""
    linear, function, at_bus, row_start, bus, weight, constant = equations[:7]
    term_start, terms, term_weight = equations[10:]
    (v_re, v_im), (re, im), scans = voltage, phasor, values.shape[1]
    for row in range(len(values)):
        for scan in range(scans):
            re[scan] = im[scan] = 0.0
        for entry in range(row_start[row], row_start[row + 1]):
            at, w_re, w_im = bus[entry], weight[entry].real, weight[entry].imag
            for scan in range(scans):
                one, other = v_re[at, scan], v_im[at, scan]
                re[scan] += w_re * one - w_im * other
                im[scan] += w_re * other + w_im * one
        for term in range(term_start[row], term_start[row + 1]):
            at, power, direction = bus[terms[term, 0]], terms[term, 2], terms[term, 4]
            size, shift = 2 * bus[terms[term, 1]] + 1, 2 * bus[terms[term, 3]] + 1
            for scan in range(scans):
                real, imaginary = _scaling(
                    states[size, scan], power, states[shift, scan], direction
                )
                change = complex(real - 1, imaginary) * term_weight[term]
                change *= complex(v_re[at, scan], v_im[at, scan])
                re[scan] += change.real
                im[scan] += change.imag
        at, kind = at_bus[row], function[row]
        if linear:
            for scan in range(scans):
                values[row, scan] = re[scan] + constant[row]
        elif kind == ACTIVE:
            for scan in range(scans):
                values[row, scan] = v_re[at, scan] * re[scan] + v_im[at, scan] * im[scan]
        elif kind == REACTIVE:
            for scan in range(scans):
                values[row, scan] = v_im[at, scan] * re[scan] - v_re[at, scan] * im[scan]
        elif kind == MAGNITUDE:
            for scan in range(scans):
                values[row, scan] = math.sqrt(re[scan] ** 2 + im[scan] ** 2)
        else:
            for scan in range(scans):
                values[row, scan] = math.atan2(im[scan], re[scan])


@compiled
def evaluate_scans(equations: Equations, states: Floats, columns: Ints) -> Floats:
    """(scans, meters) values. The state is in these columns of (scans, any)."""
    values = np.empty((len(states), len(equations.function)))
    for first in range(0, len(states), BATCH_SCANS):
        scans = min(len(states) - first, BATCH_SCANS)
        state, found = np.empty((len(columns), scans)), np.empty((values.shape[1], scans))
        for at in range(len(columns)):
            for scan in range(scans):
                state[at, scan] = states[first + scan, columns[at]]
        evaluate_batch(equations, state, found)
        for scan in range(scans):
            for row in range(len(found)):
                values[first + scan, row] = found[row, scan]
    return values
