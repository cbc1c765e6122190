"""Testing whether a scan's misfit is one branch's position, and no meter's fault."""

from functools import partial

import numpy as np

from gridsentry.arrays import Floats, Mask
from gridsentry.detect.residual.switches import Switches, Topology
from gridsentry.grid.equations import ANGLE
from gridsentry.grid.estimator import Estimator
from gridsentry.grid.meters import far_bus

_METERS_FOLLOWED = 3
_MOST_TRIED = 16
# In sigmas squared: the least misfit worth explaining, and the benefit of the doubt.
_LEAST_GAIN = 25.0
_MARGIN = 9.0


def misplaced_branch(
    switches: Switches, readings: Floats, trusted: Mask, state: Floats
) -> int | None:
    """The branch whose other position explains one scan's readings, if there is one."""
    fit = partial(_fit, Estimator(switches.topology.model), readings, trusted, state)
    misfit, residual, degrees = fit(switches.topology)
    if not misfit - degrees > _LEAST_GAIN:
        return None
    model, size = switches.topology.model, np.nan_to_num(np.abs(residual))
    lines, nearby = model.network.branches, list[int]()
    for meter in (model.meters[at] for at in np.argsort(-size)[:_METERS_FOLLOWED]):
        ends = [meter.bus]
        if meter.branch >= 0:
            nearby.insert(0, meter.branch)
            ends.append(far_bus(model.network, meter.bus, meter.branch))
        at_ends = sum((lines.start == bus) | (lines.end == bus) for bus in ends)
        nearby += np.flatnonzero(at_ends).tolist()
    gains, powers = {}, np.where(trusted, np.minimum(np.abs(readings), 1e6) / model.sigma, 0.0)
    for branch in list(dict.fromkeys(nearby))[:_MOST_TRIED]:
        # The rival is one false meter. A status is one meter too; with none, ask for more.
        rival = size.max() ** 2 + (-_MARGIN if switches.has_status(branch) else _MARGIN)
        needed = max(_LEAST_GAIN, rival, 0.8 * (misfit - degrees))
        # In no state does an open branch carry power, which rules most out with no estimate.
        unexplained = np.nansum(powers[model.power_of == branch] ** 2)
        if lines.closed[branch] and misfit - unexplained < needed:
            continue
        if (gain := misfit - fit(switches.with_other_position(branch))[0]) >= needed:
            gains[branch] = gain
    return max(gains, key=gains.__getitem__, default=None)


def _fit(
    estimator: Estimator, readings: Floats, trusted: Mask, state: Floats, topology: Topology
) -> tuple[float, Floats, float]:
    """The squared misfit, the residuals, and what the misfit would be on clean data."""
    model, equations = topology.model, topology.model.equations
    estimator.start_from(state, model)
    found = estimator.estimate(np.where(trusted & ~topology.dead, readings, np.nan)[None])
    residual, reach = found.residual[0], found.reach[0]
    if not found.solved[0]:
        return np.inf, residual, 0.0
    # A meter that the estimate had to drop counts in full. At a dead bus all should read zero.
    silent = topology.dead & trusted & (equations.function != ANGLE)
    firm = equations.is_firm
    others = np.concatenate([found.fitted[0][firm], readings[silent]]).clip(-1e9, 1e9)
    sigma = np.concatenate([model.sigma[firm], model.sigma[silent]])
    errors = np.concatenate([residual * reach, others / sigma])
    known = errors[~np.isnan(errors)]
    return float(known @ known), residual, float(reach @ reach)
