"""What each meter should read in a given state, and the derivatives of that: compiled.

Every AC meter reads a function of one phasor, a weighted sum of bus voltages. That is the current
out of a bus or into a branch or, with a single weight of 1, the bus's own voltage. The state holds
each bus's angle and magnitude in turn. A DC meter reads a weighted sum of angles, the only state.
"""

import math
from typing import NamedTuple

import numpy as np

from gridsentry.arrays import Complexes, Floats, Indices, Mask, compiled

ACTIVE, REACTIVE, MAGNITUDE, ANGLE = range(4)

# Below this, in per unit, a current's angle is noise and its magnitude has a kink.
LEAST_PHASOR = 0.02


class Equations(NamedTuple):
    """One sparse row of weights per meter. `precision` is 1/sigma, in per unit."""

    linear: bool
    function: Indices
    at_bus: Indices
    row_start: Indices
    bus: Indices
    weight: Complexes
    constant: Floats
    precision: Floats
    is_current: Mask
    is_firm: Mask


@compiled
def wrap(angle: float) -> float:
    return angle - 2.0 * math.pi * math.floor(angle / (2.0 * math.pi) + 0.5)


@compiled
def evaluate(
    equations: Equations, state: Floats, voltage: Complexes, phasor: Complexes, value: Floats
) -> None:
    """Fill each bus's `voltage`, and each meter's `phasor` and `value`."""
    linear, function, at_bus, row_start, bus, weight, constant = equations[:7]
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


@compiled
def differentiate(
    equations: Equations, state: Floats, voltage: Complexes, phasor: Complexes, jacobian: Floats
) -> None:
    """Fill the sigma-scaled Jacobian, from what `evaluate` left for the same state."""
    linear, function, at_bus, row_start, bus, weight, _, precision = equations[:8]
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


@compiled
def evaluate_scans(equations: Equations, states: Floats, bus_count: int) -> Floats:
    """(scans, meters) values for (scans, states)."""
    values = np.empty((len(states), len(equations.function)))
    voltage = np.empty(bus_count, np.complex128)
    phasor = np.empty(values.shape[1], np.complex128)
    for scan in range(len(states)):
        evaluate(equations, states[scan], voltage, phasor, values[scan])
    return values
