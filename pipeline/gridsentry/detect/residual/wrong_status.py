"""Testing whether a scan's misfit is one branch's position, and no meter's fault."""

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
    misfit, residual, degrees = _fit(switches.topology, readings, trusted, state)
    if not misfit - degrees > _LEAST_GAIN:
        return None
    model, size = switches.topology.model, np.nan_to_num(np.abs(residual))
    lines, nearby = model.network.branches, list[int]()
    for meter in (model.meters[at] for at in np.argsort(-size)[:_METERS_FOLLOWED]):
        ends = [meter.bus]
        if meter.branch >= 0:
            nearby.insert(0, meter.branch)
            ends.append(far_bus(model.network, meter.bus, meter.branch))
        nearby += np.flatnonzero(np.isin(lines.start, ends) | np.isin(lines.end, ends)).tolist()
    gains = {}
    for branch in list(dict.fromkeys(nearby))[:_MOST_TRIED]:
        gain = misfit - _fit(switches.with_other_position(branch), readings, trusted, state)[0]
        # The rival is one false meter. A status is one meter too; with none, ask for more.
        rival = size.max() ** 2 + (-_MARGIN if switches.has_status(branch) else _MARGIN)
        if gain >= max(_LEAST_GAIN, rival, 0.8 * (misfit - degrees)):
            gains[branch] = gain
    return max(gains, key=gains.__getitem__, default=None)


def _fit(
    topology: Topology, readings: Floats, trusted: Mask, state: Floats
) -> tuple[float, Floats, float]:
    """The squared misfit, the residuals, and what the misfit would be on clean data."""
    model, equations = topology.model, topology.model.equations
    estimator = Estimator(model)
    estimator.start_from(state)
    found = estimator.estimate(np.where(trusted & ~topology.dead, readings, np.nan)[None])
    residual, reach = found.residual[0], found.reach[0]
    if not found.solved[0]:
        return np.inf, residual, 0.0
    # A meter that the estimate had to drop counts in full. At a dead bus all should read zero.
    silent = topology.dead & trusted & (equations.function != ANGLE)
    others = np.r_[found.fitted[0][equations.is_firm], readings[silent]]
    sigma = np.r_[model.sigma[equations.is_firm], model.sigma[silent]]
    errors = np.r_[residual * reach, np.clip(others, -1e9, 1e9) / sigma]
    return float(np.nansum(errors**2)), residual, float((reach**2).sum())
