"""Finding the meters that a free setting would leave unchecked."""

from dataclasses import dataclass

import numpy as np

from gridsentry.arrays import Floats, Ints
from gridsentry.grid.estimation.estimator import Projection

# A witness's error shows this many times better, in variance, in a setting than in its residual.
_LEAD = 10.0
_LEAST_VARIANCE = 1e-3


@dataclass(frozen=True, eq=False)
class Witnesses:
    """Meters whose errors the estimate takes for a move of some equipment.

    equipment: which one, by its position among the setting rows.
    reach: how far an error of one sigma moves that setting's estimate, in sigmas of the estimate.
    """

    meter: Ints
    equipment: Ints
    reach: Floats


def find_witnesses(projection: Projection, places: Ints, among: Ints, settings: Ints) -> Witnesses:
    """`among` and `settings` are rows of an area, whose `places` are the projection's rows."""
    weak = among[projection.used[places[among]] & (projection.variance[places[among]] < 1 / _LEAD)]
    meters, owners, reaches = [], [], []
    spread = np.sqrt(1 + projection.leverage[places[settings]])
    for meter in weak.tolist() if len(settings) else ():
        reach = projection.pull(places[meter])[places[settings]] / spread
        best = int(np.abs(reach).argmax())
        if reach[best] ** 2 > max(_LEAD * projection.variance[places[meter]], _LEAST_VARIANCE):
            meters.append(meter)
            owners.append(best)
            reaches.append(reach[best])
    return Witnesses(np.array(meters, np.int64), np.array(owners, np.int64), np.array(reaches))
