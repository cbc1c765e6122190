"""What slow, honest change can do to an area's readings: line heating, weather and gain drift."""

from typing import NamedTuple

import numpy as np

from gridsentry.arrays import Floats, Ints, compiled
from gridsentry.detect.residual.area_model import AreaModel
from gridsentry.grid.equations import ANGLE
from gridsentry.grid.model import MeasurementModel, Terminals
from gridsentry.grid.sensitivity import RESISTANCE, LineSensitivity

DRAWS = 24
# Heating is extrapolated up to this many times the history's highest squared current.
HOTTEST = 2.25
# The wind and a conductor's thermal lag make its heating unsure by this share.
WIND = 0.3
# The share of a flow outside the history's range that the calibration may get wrong.
_NOVEL_FLOW = 0.01
# What the resistance is unsure by for each further multiple of that highest squared current.
_NOVEL_HEAT = 0.1


class Spreads(NamedTuple):
    """Standard deviations of relative changes. `offset` is in each meter's stated sigmas."""

    resistance: float
    reactance: float
    charging: float
    gain: float
    offset: float


# Between a history and any later season. A resistance moves by 10% for 25 degrees Celsius.
SEASONAL = Spreads(0.1, 0.005, 0.005, 0.0015, 0.1)
# Between a case and the real grid, which is all that a stale fit can count on.
UNCALIBRATED = Spreads(0.15, 0.03, 0.03, 0.005, 0.5)


class Envelope:
    """Draws plausible changes of the lines and meters, and gives each one's effect on the readings.

    The draws are the same at every call, so their effects can be compared from one operating point
    to the next. A meter's *envelope* is their root mean square, once a change of state has
    explained what it can.
    """

    def __init__(self, area: AreaModel, model: MeasurementModel) -> None:
        """`model` is the area's, in some topology."""
        self._area, self._lines = area, LineSensitivity(model)
        branches, self._branch_of = np.unique(model.terminals.branch, return_inverse=True)
        random = np.random.default_rng(0)
        self._line_signs = random.choice([-1.0, 1.0], (len(branches), 3, DRAWS))
        self._meter_signs = random.choice([-1.0, 1.0], (3, DRAWS, len(area.meters)))
        self._meter_signs *= model.is_read / model.sigma
        self._meter_signs[0] *= model.equations.function != ANGLE
        self._meter_signs[1] *= model.sigma
        assert area.heating
        self._rise = area.heating.rise[model.terminals.branch]
        self._hottest = area.heating.loading[model.terminals.branch]

    def effects(self, state: Floats, fitted: Floats, novel: Floats, spreads: Spreads) -> Floats:
        """(1 + `DRAWS`, meters) in sigmas: the heating that the fit expects, and then each draw.

        `novel` is how far each fitted value lies outside the history's range.
        """
        slopes = self._lines.at(state)
        return _effects(
            (self._lines.terminals, self._branch_of, slopes.by, slopes.loading / self._hottest),
            (self._rise, self._line_signs, self._meter_signs),
            (fitted, novel, self._area.model.equations.precision),
            spreads,
        )


@compiled
def _effects(
    lines: tuple[Terminals, Ints, Floats, Floats],
    draws: tuple[Floats, Floats, Floats],
    meters: tuple[Floats, Floats, Floats],
    spreads: Spreads,
) -> Floats:
    terminals, branch_of, slopes, loading = lines
    rise, line_signs, meter_signs = draws
    fitted, novel, precision = meters
    effects = np.zeros((1 + DRAWS, len(fitted)))
    for draw in range(DRAWS):
        for meter in range(len(fitted)):
            effects[1 + draw, meter] = (
                meter_signs[0, draw, meter] * spreads.gain * fitted[meter]
                + meter_signs[1, draw, meter] * spreads.offset
                + meter_signs[2, draw, meter] * _NOVEL_FLOW * novel[meter]
            )
    for at in range(len(loading)):
        meter, signs = terminals.reader[at], line_signs[branch_of[at]]
        heat = slopes[RESISTANCE, at] * precision[meter]
        risen = rise[at] * min(loading[at], HOTTEST)
        effects[0, meter] += heat * risen
        unseen = WIND * abs(risen) + _NOVEL_HEAT * min(max(loading[at] - 1, 0.0), 2 * HOTTEST)
        for part in range(3):
            spread = (spreads.resistance + unseen, spreads.reactance, spreads.charging)[part]
            size = slopes[part, at] * precision[meter] * spread
            for draw in range(DRAWS):
                effects[1 + draw, meter] += size * signs[part, draw]
    return effects
