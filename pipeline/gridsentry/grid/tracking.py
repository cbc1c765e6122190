"""Weighted least squares from scan to scan, with the Jacobian kept until it is stale: compiled."""

import math
from typing import NamedTuple

import numpy as np

from gridsentry.arrays import Complexes, Floats, Mask, compiled
from gridsentry.grid.equations import (
    ANGLE,
    LEAST_PHASOR,
    Equations,
    differentiate,
    evaluate,
    wrap,
)
from gridsentry.grid.factor import Pattern, factorise, find_leverage, solve_step

# A meter whose residual has less variance than this is blind: nothing checks it.
BLIND = 1e-6

_MOST_ITERATIONS = 40
_FULL_STEPS = 6
# The Jacobian is stale when a step is more than this share of the one before.
_STALE = 0.05
_LONGEST_STEP = 0.5
_LEAK = 0.01
_MOST_DROPPED = 6
# In sigmas. It keeps the square of any reading finite.
LARGEST_ERROR = 1e12


class Workspace(NamedTuple):
    """`state`, `point` and `used` decide later results. The rest follows from them."""

    state: Floats
    point: Floats
    used: Mask
    start: Floats
    damping: Floats
    jacobian: Floats
    factor: Floats
    leverage: Floats
    voltage: Complexes
    phasor: Complexes
    value: Floats
    misfit: Floats
    moved: Floats
    step: Floats


class Estimates(NamedTuple):
    """For a block of scans. A scan that could not be solved holds NaN.

    residual: (scans, meters), standard normal on clean data; NaN where missing or blind.
    reach: (scans, meters), how far an error of one sigma on a meter moves its own residual.
    fitted: (scans, meters), what the estimated state implies, per unit.
    states: (scans, states).
    """

    residual: Floats
    reach: Floats
    fitted: Floats
    states: Floats
    solved: Mask


@compiled
def linearise(equations: Equations, pattern: Pattern, work: Workspace) -> None:
    """Take the Jacobian at `work.point`, and factorise it for the meters in use."""
    evaluate(equations, work.point, work.voltage, work.phasor, work.value)
    differentiate(equations, work.point, work.voltage, work.phasor, work.jacobian)
    factorise(pattern, work.jacobian, work.used, work.damping, work.factor)
    find_leverage(pattern, work.jacobian, work.factor, work.leverage)


@compiled
def _error(equations: Equations, row: int, reading: float, value: float) -> float:
    """Reading less value, in sigmas."""
    gap = wrap(reading - value) if equations.function[row] == ANGLE else reading - value
    return float(gap * equations.precision[row])


@compiled
def _turn_with_phasors(equations: Equations, work: Workspace, scan: Floats, wanted: Mask) -> None:
    """Off nominal frequency all angles rotate together, by any amount between two scans."""
    width = 1 if equations.linear else 2
    turn = 0j
    for row in range(len(scan)):
        if wanted[row] and equations.function[row] == ANGLE and not equations.is_current[row]:
            gap = scan[row] - work.state[width * equations.at_bus[row]]
            turn += complex(math.cos(gap), math.sin(gap))
    if turn != 0:
        angle = math.atan2(turn.imag, turn.real)
        angle = wrap(work.state[0] + angle) - work.state[0]
        for state in range(0, len(work.state), width):
            work.state[state] += angle


@compiled
def _pull_home(equations: Equations, work: Workspace) -> None:
    """Start the step with a faint pull towards the typical state, so that no unseen one drifts."""
    if equations.linear:
        work.step[:] = 0.0
        return
    turn = 0.0
    for at in range(0, len(work.state), 2):
        turn += (work.state[at] - work.start[at]) / (len(work.state) // 2)
    for at in range(len(work.state)):
        home = work.start[at] + (0.0 if at % 2 else turn)
        work.step[at] = _LEAK * work.damping[at] * (home - work.state[at])


@compiled
def _settle(
    equations: Equations,
    pattern: Pattern,
    work: Workspace,
    scan: Floats,
    wanted: Mask,
    tolerance: float,
) -> bool:
    """Gauss-Newton from `work.state`. On success `work.value` holds the fitted values."""
    state, step, value, used, moved = work.state, work.step, work.value, work.used, work.moved
    _turn_with_phasors(equations, work, scan, wanted)
    stale, previous = False, math.inf
    for iteration in range(_MOST_ITERATIONS):
        evaluate(equations, state, work.voltage, work.phasor, value)
        for row in range(len(scan)):
            use = wanted[row]
            if use and equations.is_current[row]:
                # A current that drops out stays out for the scan, or the two might alternate.
                use = abs(work.phasor[row]) > LEAST_PHASOR and (iteration < 3 or used[row])
            stale = stale or use != used[row]
            used[row] = use
            work.misfit[row] = _error(equations, row, scan[row], value[row]) if use else 0.0
        if stale:
            for at in range(len(state)):
                work.point[at] = state[at]
            linearise(equations, pattern, work)
        _pull_home(equations, work)
        solve_step(pattern, work.jacobian, work.factor, work.misfit, step, moved)
        longest, size = 0.0, 0.0
        for at in range(len(state)):
            longest = max(longest, abs(step[at]))
        for row in range(len(scan)):
            size = max(size, abs(moved[row]) if used[row] else 0.0)
        if not math.isfinite(step.sum()):
            return False
        share = 1.0 if equations.linear or longest < _LONGEST_STEP else _LONGEST_STEP / longest
        # Where the meters barely fix a state, full steps can swing to and fro for ever.
        share *= 0.5 if iteration > _FULL_STEPS and size >= tolerance else 1.0
        for at in range(len(state)):
            state[at] += share * step[at]
            if not equations.linear and at % 2 and not 0.1 < state[at] < 3.0:
                return False
        if equations.linear or size < tolerance:
            for row in range(len(scan)):
                value[row] += moved[row] / equations.precision[row]
            return True
        stale, previous = size > _STALE * previous, size
    return False


@compiled
def _recover(
    equations: Equations,
    pattern: Pattern,
    work: Workspace,
    scan: Floats,
    wanted: Mask,
    tolerance: float,
    last_good: Floats,
) -> bool:
    """Start afresh, then without the readings that jumped most: a wild one must not blind us."""
    jump = np.zeros(len(scan))
    for at in range(len(last_good)):
        work.state[at] = last_good[at]
    _turn_with_phasors(equations, work, scan, wanted)
    evaluate(equations, work.state, work.voltage, work.phasor, work.value)
    for row in range(len(scan)):
        if wanted[row] and not equations.is_firm[row]:
            jump[row] = abs(_error(equations, row, scan[row], work.value[row]))
    easy = np.empty(len(scan), np.bool_)
    for _ in range(_MOST_DROPPED):
        for at in range(len(last_good)):
            work.state[at] = work.start[at]
        work.used[:] = False
        worst = 0.0
        for row in range(len(scan)):
            # Currents have false minima, so they join once the state is roughly right.
            easy[row] = wanted[row] and not equations.is_current[row]
            worst = max(worst, jump[row] if wanted[row] else 0.0)
        if _settle(equations, pattern, work, scan, easy, tolerance) and _settle(
            equations, pattern, work, scan, wanted, tolerance
        ):
            return True
        for row in range(len(scan)):
            wanted[row] = wanted[row] and jump[row] <= 0.5 * worst
    return False


@compiled
def track(
    equations: Equations,
    pattern: Pattern,
    work: Workspace,
    readings: Floats,
    trusted: Mask,
    tolerance: float,
    gross: float,
    out: Estimates,
) -> None:
    """Estimate each scan in turn.

    A meter that is not `trusted`, or whose residual passes `gross`, is left out of the estimate
    and tested against it.
    """
    wanted = np.empty(len(trusted), np.bool_)
    for index in range(len(readings)):
        scan, residual, reach = readings[index], out.residual[index], out.reach[index]
        for row in range(len(scan)):
            wanted[row] = trusted[row] and math.isfinite(scan[row])
        last_good = work.state.copy()
        for _ in range(_MOST_DROPPED):
            solved = _settle(equations, pattern, work, scan, wanted, tolerance) or _recover(
                equations, pattern, work, scan, wanted, tolerance, last_good
            )
            if not solved:
                break
            worst, worst_size = -1, gross
            for row in range(len(scan)):
                used, leverage = work.used[row], work.leverage[row]
                variance = 1.0 - leverage if used else 1.0 + leverage
                # A wanted meter that is not in use reads a current too small to model.
                untested = equations.is_firm[row] or (wanted[row] and not used)
                if variance < BLIND or untested or math.isnan(scan[row]):
                    residual[row], reach[row] = math.nan, 0.0
                    continue
                spread = math.sqrt(variance)
                error = _error(equations, row, scan[row], work.value[row])
                residual[row] = min(max(error, -LARGEST_ERROR), LARGEST_ERROR) / spread
                reach[row] = spread if used else 1.0 / spread
                if used and abs(residual[row]) > worst_size:
                    worst, worst_size = row, abs(residual[row])
            if worst < 0:
                break
            wanted[worst] = False
        out.solved[index] = solved
        for row in range(len(scan)):
            out.fitted[index, row] = work.value[row] if solved else math.nan
        for at in range(len(last_good)):
            out.states[index, at] = work.state[at] if solved else math.nan
        if not solved:
            residual[:], reach[:] = math.nan, 0.0
            work.used[:] = False
            for at in range(len(last_good)):
                work.state[at] = work.point[at] = last_good[at]
            linearise(equations, pattern, work)
