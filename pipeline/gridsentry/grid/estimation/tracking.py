"""Weighted least squares from scan to scan, with the Jacobian kept until it is stale: compiled."""

import math
from typing import NamedTuple

import numpy as np

from gridsentry.arrays import (
    Complexes,
    Floats,
    Mask,
    compiled,
    compiled_in_place,
    kernel_part,
    largest_size,
)
from gridsentry.grid.estimation.batched import solve_batch
from gridsentry.grid.estimation.equations import (
    ANGLE,
    BATCH_SCANS,
    LEAST_PHASOR,
    Equations,
    differentiate,
    evaluate,
    wrap,
)
from gridsentry.grid.estimation.factor import Pattern, factorise, find_leverage, solve_step

# A meter whose residual has less variance than this is critical: nothing checks it.
CRITICAL = 1e-6

_MOST_ITERATIONS = 40
_FULL_STEPS = 6
# The Jacobian is stale when a step is more than this share of the one before.
_STALE = 0.05
_LONGEST_STEP = 0.5
_LEAK = 0.01
_MOST_DROPPED = 6
# Residuals within this share of the worst are too alike to choose between by their size.
_TIED = 0.95
# In sigmas. It keeps the square of any reading finite.
LARGEST_ERROR = 1e12
# A leverage that is still to be found for the present factor.
_NOT_YET = -math.inf


class Workspace(NamedTuple):
    """The arrays that an estimator keeps from scan to scan.

    `point` is the state at which the Jacobian was taken, for the meters that are `used`. Those two
    and `state` decide later results, and the rest follows from them.
    """

    state: Floats
    point: Floats
    used: Mask
    start: Floats
    damping: Floats
    at_point: Floats
    jacobian: Floats
    factor: Floats
    leverage: Floats
    voltage: Complexes
    phasor: Complexes
    value: Floats
    misfit: Floats
    moved: Floats
    step: Floats


class Limits(NamedTuple):
    """As `Estimator` describes them."""

    tolerance: float
    gross: float
    batched: bool


class Estimates(NamedTuple):
    """For a block of scans. A scan that could not be solved holds NaN.

    residual: (scans, meters), standard normal on clean data; NaN where missing or critical.
    reach: (scans, meters), how far an error of one sigma on a meter moves its own residual.
    fitted: (scans, meters), what the estimated state implies, per unit.
    states: (scans, states).
    """

    residual: Floats
    reach: Floats
    fitted: Floats
    states: Floats
    solved: Mask


@compiled_in_place
def _refactorise(equations: Equations, pattern: Pattern, work: Workspace) -> None:
    """From what `evaluate` left for `work.point`. The leverage waits until a scan settles."""
    differentiate(equations, work.point, work.voltage, work.phasor, work.jacobian)
    factorise(pattern, work.jacobian, work.used, work.damping, work.factor)
    _copy(work.value, work.at_point)
    work.leverage[:] = _NOT_YET


def linearise(equations: Equations, pattern: Pattern, work: Workspace) -> None:
    """Take the Jacobian at `work.point`, and factorise it for the meters in use."""
    evaluate(equations, work.point, work.voltage, work.phasor, work.value)
    _refactorise(equations, pattern, work)
    find_leverage(pattern, work.jacobian, work.factor, work.leverage)


@kernel_part
def _find_errors(equations: Equations, scan: Floats, value: Floats, errors: Floats) -> None:
    """Reading less value, in sigmas."""
    function, precision = equations.function, equations.precision
    for row in range(len(scan)):
        gap = scan[row] - value[row]
        errors[row] = (wrap(gap) if function[row] == ANGLE else gap) * precision[row]


@kernel_part
def _turn_with_phasors(equations: Equations, work: Workspace, scan: Floats, wanted: Mask) -> None:
    """Off nominal frequency all angles rotate together, by any amount between two scans."""
    function, is_current, at_bus = equations.function, equations.is_current, equations.at_bus
    state, width, turn = work.state, 1 if equations.linear else 2, 0j
    for row in range(len(scan)):
        if function[row] == ANGLE and wanted[row] and not is_current[row]:
            gap = scan[row] - state[width * at_bus[row]]
            turn += complex(math.cos(gap), math.sin(gap))
    if turn != 0:
        angle = math.atan2(turn.imag, turn.real)
        angle = wrap(state[0] + angle) - state[0]
        for at in range(len(state) // width):
            state[width * at] += angle


@kernel_part
def _pull_home(linear: bool, state: Floats, start: Floats, damping: Floats, step: Floats) -> None:
    """Start the step with a faint pull towards the typical state, so that no unseen one drifts."""
    turn, buses = 0.0, len(state) // 2
    for bus in range(buses):
        turn += state[2 * bus] - start[2 * bus]
    turn /= buses
    for at in range(len(state)):
        home = start[at] + (0.0 if at % 2 else turn)
        step[at] = 0.0 if linear else _LEAK * damping[at] * (home - state[at])


@kernel_part
def _choose_rows(is_current: Mask, phasor: Complexes, wanted: Mask, late: bool, used: Mask) -> bool:
    """Mark the meters to use, and say whether those have changed."""
    changed = False
    for row in range(len(used)):
        large = phasor[row].real ** 2 + phasor[row].imag ** 2 > LEAST_PHASOR**2
        # A current that drops out late stays out for the scan, or the two might alternate.
        use = wanted[row] & (~is_current[row] | large & (used[row] | (not late)))
        changed |= use != used[row]
        used[row] = use
    return changed


@kernel_part
def _copy(source: Floats, target: Floats) -> None:
    """Assigning to a slice takes seconds to compile."""
    for at in range(len(source)):
        target[at] = source[at]


@kernel_part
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
    misfit, precision = work.misfit, equations.precision
    _turn_with_phasors(equations, work, scan, wanted)
    stale, previous = False, math.inf
    for iteration in range(_MOST_ITERATIONS):
        evaluate(equations, state, work.voltage, work.phasor, value)
        stale |= _choose_rows(equations.is_current, work.phasor, wanted, iteration >= 3, used)
        _find_errors(equations, scan, value, misfit)
        for row in range(len(scan)):
            misfit[row] = misfit[row] if used[row] else 0.0
        if stale:
            _copy(state, work.point)
            _refactorise(equations, pattern, work)
        _pull_home(equations.linear, state, work.start, work.damping, step)
        solve_step(pattern, work.jacobian, work.factor, misfit, step, moved)
        longest, size = 0.0, largest_size(moved, used)
        for at in range(len(state)):
            if not math.isfinite(step[at]):
                return False
            longest = max(longest, abs(step[at]))
        share = 1.0 if equations.linear or longest < _LONGEST_STEP else _LONGEST_STEP / longest
        # Where the meters barely fix a state, full steps can swing to and fro for ever.
        share *= 0.5 if iteration > _FULL_STEPS and size >= tolerance else 1.0
        for at in range(len(state)):
            state[at] += share * step[at]
            if not equations.linear and at % 2 and not 0.1 < state[at] < 3.0:
                return False
        if equations.linear or size < tolerance:
            for row in range(len(scan)):
                value[row] += moved[row] / precision[row]
            return True
        stale, previous = size > _STALE * previous, size
    return False


@kernel_part
def _recover(
    equations: Equations,
    pattern: Pattern,
    work: Workspace,
    scan: Floats,
    wanted: Mask,
    tolerance: float,
    scratch: tuple[Floats, Floats, Mask],
) -> bool:
    """Start afresh, then without the readings that jumped most: a wild one must not blind us."""
    last_good, jump, easy = scratch
    _copy(last_good, work.state)
    _turn_with_phasors(equations, work, scan, wanted)
    evaluate(equations, work.state, work.voltage, work.phasor, work.value)
    _find_errors(equations, scan, work.value, jump)
    for row in range(len(scan)):
        jump[row] = abs(jump[row]) if wanted[row] and not equations.is_constraint[row] else 0.0
    for _ in range(_MOST_DROPPED):
        _copy(work.start, work.state)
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


@kernel_part
def _standardise(
    errors: Floats,
    leverage: Floats,
    masks: tuple[Mask, Mask, Mask],
    residual: Floats,
    reach: Floats,
) -> None:
    is_constraint, wanted, used = masks
    for row in range(len(errors)):
        inside, error = used[row], errors[row]
        variance = 1.0 - leverage[row] if inside else 1.0 + leverage[row]
        # A wanted meter that is not in use reads a current too small to model.
        untested = (
            is_constraint[row] | (wanted[row] & ~inside) | (variance < CRITICAL) | math.isnan(error)
        )
        spread = math.sqrt(variance)
        inverse, error = 1.0 / spread, min(max(error, -LARGEST_ERROR), LARGEST_ERROR)
        residual[row] = math.nan if untested else error * inverse
        reach[row] = 0.0 if untested else spread if inside else inverse


@kernel_part
def _likeliest_gross(
    equations: Equations,
    work: Workspace,
    scan: Floats,
    wanted: Mask,
    residual: Floats,
    worst: float,
    scratch: tuple[Floats, Floats, Mask],
) -> int:
    """The meter with the worst residual.

    The meters of a critical set tie. Then it is the one furthest from the last scan's state.
    """
    last_good, jump, _ = scratch
    ties, row = 0, 0
    for other in range(len(scan)):
        if work.used[other] and abs(residual[other]) >= _TIED * worst:
            ties, row = ties + 1, other
    if ties == 1:
        return row
    # The scan is solved again without that meter, so its state and values can be overwritten.
    _copy(last_good, work.state)
    _turn_with_phasors(equations, work, scan, wanted)
    evaluate(equations, work.state, work.voltage, work.phasor, work.value)
    _find_errors(equations, scan, work.value, jump)
    for other in range(len(scan)):
        tied = work.used[other] and abs(residual[other]) >= _TIED * worst
        if tied and abs(jump[other]) > abs(jump[row]):
            row = other
    return row


@kernel_part
def _with_same_meters(readings: Floats, trusted: Mask, used: Mask) -> int:
    """How many of the first scans want just the meters that are in use."""
    for index in range(len(readings)):
        differs = False
        for row in range(len(used)):
            differs |= used[row] != (trusted[row] & math.isfinite(readings[index, row]))
        if differs:
            return index
    return len(readings)


@compiled
def track(
    equations: Equations,
    pattern: Pattern,
    work: Workspace,
    readings: Floats,
    trusted: Mask,
    limits: Limits,
    out: Estimates,
) -> None:
    """Estimate each scan in turn.

    A meter that is not `trusted`, or whose residual passes `gross`, is left out of the estimate
    and tested against it.
    """
    wanted, last_good = np.empty(len(trusted), np.bool_), np.empty(len(work.state))
    scratch = (last_good, np.empty(len(trusted)), np.empty(len(trusted), np.bool_))
    tolerance, gross, batched = limits
    linearised = (work.point, work.at_point, work.jacobian, work.factor, work.used)
    # The scans before `settled` have been solved in a batch, and those before `tried` tried.
    settled = tried = 0
    width = BATCH_SCANS
    for index in range(len(readings)):
        if batched and index >= tried:
            tried = index + _with_same_meters(readings[index : index + width], trusted, work.used)
            found = (out.fitted[index:tried], out.states[index:tried])
            scans = readings[index:tried]
            if len(scans):
                count = solve_batch(equations, pattern, linearised, scans, tolerance, *found)
                settled, width = index + count, min(2 * count + 1, BATCH_SCANS)
        scan, residual, reach = readings[index], out.residual[index], out.reach[index]
        for row in range(len(scan)):
            wanted[row] = trusted[row] & math.isfinite(scan[row])
        _copy(work.state, last_good)
        if index < settled:
            _copy(out.fitted[index], work.value)
            _copy(out.states[index], work.state)
        elif index < tried:
            # The grid has moved far from the point. With no meter in use, it is taken afresh.
            work.used[:], tried = False, index
        for dropped in range(_MOST_DROPPED):
            solved = (
                index < settled
                or _settle(equations, pattern, work, scan, wanted, tolerance)
                or _recover(equations, pattern, work, scan, wanted, tolerance, scratch)
            )
            if not solved:
                break
            if len(scan) and work.leverage[0] == _NOT_YET:
                find_leverage(pattern, work.jacobian, work.factor, work.leverage)
            _find_errors(equations, scan, work.value, work.misfit)
            masks = (equations.is_constraint, wanted, work.used)
            _standardise(work.misfit, work.leverage, masks, residual, reach)
            worst = largest_size(residual, work.used)
            if worst <= gross or dropped == _MOST_DROPPED - 1:
                break
            row = _likeliest_gross(equations, work, scan, wanted, residual, worst, scratch)
            wanted[row], settled, tried = False, index, index
        out.solved[index] = solved
        _copy(work.value, out.fitted[index])
        _copy(work.state, out.states[index])
        if not solved:
            for unknown in (residual, out.fitted[index], out.states[index]):
                unknown[:] = math.nan
            reach[:], work.used[:] = 0.0, False
            _copy(last_good, work.state)
            _copy(last_good, work.point)
            evaluate(equations, work.point, work.voltage, work.phasor, work.value)
            _refactorise(equations, pattern, work)
