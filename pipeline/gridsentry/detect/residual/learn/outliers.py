"""Finding the few wrong values that best explain why a calibration has moved far."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gridsentry.arrays import Floats, Ints
from gridsentry.detect.residual.learn.calibration import BRANCH_PRIORS, Calibrator

# A parameter this many priors out is looked into, and so are a few of the next furthest.
_FAR, _MOST_STUDIED = 4.0, 16
# Each of this many outliers is chosen by calibrating again. The rest come from a linear model.
_MOST_CONFIRMED = 2
_LINE_DATA = ("resistance", "reactance", "charging")


class Outlier(NamedTuple):
    """A parameter that the history puts far outside its prior.

    what: a key of `BRANCH_PRIORS`, "gain" or "offset". `place` is the branch, or the area's meter.
    size: with no prior, the logarithm of its factor, or an offset, per unit.
    """

    what: str
    place: int
    size: float


def find_outliers(calibrator: Calibrator) -> tuple[list[Outlier], Calibrator]:
    """The outliers, the likeliest first, and the calibration with the first of them set free.

    A gross error is shared out among its neighbours in ways that no linear model predicts. So each
    candidate is freed in turn, and the one that then leaves the least to explain is the cause.
    """
    freed: list[int] = []
    while len(freed) < _MOST_CONFIRMED and (first := next(_by_linear_model(calibrator), None)):
        candidates = sorted({first[0], *_furthest_line_data(calibrator)} - set(freed))
        trials = {parameter: calibrator.freed(parameter) for parameter in candidates}
        best, calibrator = min(trials.items(), key=lambda trial: trial[1].cost)
        freed.append(best)
    found = [(parameter, float(calibrator.moved[parameter])) for parameter in freed]
    found += [each for each in _by_linear_model(calibrator) if each[0] not in freed]
    return [_outlier(calibrator, *each) for each in found], calibrator


def _block(calibrator: Calibrator, what: str) -> Ints:
    branches = calibrator.area.network.branch_count
    return list(BRANCH_PRIORS).index(what) * branches + np.arange(branches)


def _furthest_line_data(calibrator: Calibrator) -> Iterator[int]:
    """Of each kind, the one that has moved most each way, if it has moved at all."""
    for what in _LINE_DATA:
        block = _block(calibrator, what)
        for moved in (calibrator.moved[block], -calibrator.moved[block]):
            if moved.max() > _FAR / 2:
                yield int(block[moved.argmax()])


def _by_linear_model(calibrator: Calibrator) -> Iterator[tuple[int, float]]:
    """Each outlying parameter, and how many priors out it would be with no prior.

    With C the posterior covariance, priors that are wrong by a move the parameters by (I - C) a.
    """
    distance = np.abs(calibrator.moved)
    # An overloaded line can heat far more than most, and that is no fault in the data.
    distance[_block(calibrator, "heating")] = 0
    if distance.max() < _FAR:
        return
    studied = np.argsort(-distance)[: min(np.count_nonzero(distance > _FAR / 2), _MOST_STUDIED)]
    shares = np.array([_shares(calibrator, parameter)[studied] for parameter in studied])
    moved = calibrator.moved[studied]
    for _ in studied:
        own = np.maximum(np.diag(shares), 1e-2)
        best = int(np.argmax(moved**2 / own))
        if abs(size := moved[best] / own[best]) < _FAR:
            return
        yield int(studied[best]), float(size)
        moved = moved - size * shares[best]
        shares = shares - np.outer(shares[best], shares[best]) / own[best]


def _shares(calibrator: Calibrator, parameter: int) -> Floats:
    """A column of I - C: how an error in this parameter's prior is shared out among them all."""
    unit = np.eye(1, len(calibrator.moved), parameter)[0]
    shares: Floats = unit - calibrator.equations.solve(unit, 1e-3)
    return shares


def _outlier(calibrator: Calibrator, parameter: int, priors: float) -> Outlier:
    area, size = calibrator.area, float(priors * calibrator.prior[parameter])
    branches = area.network.branch_count
    if parameter < len(BRANCH_PRIORS) * branches:
        return Outlier(list(BRANCH_PRIORS)[parameter // branches], parameter % branches, size)
    part, meter = divmod(parameter - len(BRANCH_PRIORS) * branches, len(area.meters))
    return Outlier(("gain", "offset")[part], meter, size)
