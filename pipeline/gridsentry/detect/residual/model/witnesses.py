"""Finding the meters that a free setting would leave unchecked."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gridsentry.arrays import Floats, Ints
from gridsentry.grid.estimation.estimator import Projection

# A witness's error shows this many times better, in variance, in a setting than in its residual.
_LEAD = 10.0
_LEAST_VARIANCE = 1e-3


@dataclass(frozen=True, eq=False)
class Witnesses:
    """Meters whose errors the estimate takes for a move of some equipment.

    equipment: which one, by its position among the setting rows. `setting` is that row.
    pulls: (witnesses, witnesses), how far an error of one sigma on the first moves the second's
        setting, in units of `SETTING_SIGMA`.
    reach: how far it moves its own setting, in sigmas of that setting's estimate.
    """

    meter: Ints
    equipment: Ints
    setting: Ints
    pulls: Floats
    reach: Floats

    @cached_property
    def leading(self) -> Ints:
        """One witness for each piece of equipment, by its position in these arrays."""
        return np.unique(self.equipment, return_index=True)[1]

    @cached_property
    def _undoing(self) -> Floats:
        return np.linalg.pinv(self.pulls[np.ix_(self.leading, self.leading)], 1e-3).astype(float)

    def blame(self, unexplained: Floats) -> None:
        """In each row, give each leading witness the error that would move its setting as far."""
        first = self.leading
        moved = -unexplained[:, self.setting[first]]
        unexplained[:, self.meter[first]] = moved / self.pulls[first, first]

    def share_out(self, unexplained: Floats) -> None:
        """As `blame` for one row, but the errors must together move every setting as far."""
        first = self.leading
        unexplained[self.meter[first]] = -unexplained[self.setting[first]] @ self._undoing


def find_witnesses(projection: Projection, places: Ints, among: Ints, settings: Ints) -> Witnesses:
    """`among` and `settings` are rows of an area, whose `places` are the projection's rows."""
    weak = among[projection.used[places[among]] & (projection.variance[places[among]] < 1 / _LEAD)]
    weak = weak if len(settings) else weak[:0]
    pulls = np.zeros((len(weak), len(settings)))
    for pull, meter in zip(pulls, weak, strict=True):
        pull[:] = projection.pull(places[meter])[places[settings]]
    reach = pulls / np.sqrt(1 + projection.leverage[places[settings]])
    owner = np.abs(reach).argmax(axis=1) if len(weak) else weak
    reach = reach[np.arange(len(weak)), owner]
    found = reach**2 > np.maximum(_LEAD * projection.variance[places[weak]], _LEAST_VARIANCE)
    owner = owner[found]
    return Witnesses(weak[found], owner, settings[owner], pulls[found][:, owner], reach[found])
