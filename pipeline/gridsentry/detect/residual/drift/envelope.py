"""What slow, honest change can do to an area's readings: line heating, weather and gain drift."""

from typing import NamedTuple

import numpy as np

from gridsentry.arrays import Floats, Ints, compiled
from gridsentry.detect.residual.model.area import AreaModel
from gridsentry.grid.estimation.equations import ANGLE
from gridsentry.grid.estimation.model import MeasurementModel
from gridsentry.grid.estimation.sensitivity import RESISTANCE, LineSensitivity, Slopes

DRAWS = 24
# Heating is extrapolated up to this many times the history's highest squared current.
_HOTTEST = 2.25
# The wind makes a conductor's heating unsure by this share.
WIND = 0.3
# The share of a flow outside the history's range that the calibration may get wrong.
_NOVEL_FLOW = 0.006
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
SEASONAL = Spreads(0.12, 0.003, 0.005, 0.0025, 0.1)
# Between a case and the real grid, which is all that a stale fit can count on.
UNCALIBRATED = Spreads(0.15, 0.03, 0.03, 0.008, 0.5)


class Conditions(NamedTuple):
    """An operating point.

    warmth: each branch's loading of late, which its conductor's temperature still shows.
    novel: how far each `fitted` value lies outside the history's range.
    """

    slopes: Slopes
    warmth: Floats
    fitted: Floats
    novel: Floats


class Envelope:
    """Draws plausible changes of the lines and meters, and gives each one's effect on the readings.

    The draws are the same at every call, so their effects can be compared from one operating point
    to the next. A meter's *envelope* is their root mean square, once a change of state has
    explained what it can.
    """

    def __init__(self, area: AreaModel, model: MeasurementModel) -> None:
        """`model` is the area's, in some topology."""
        self._area, self._lines = area, LineSensitivity(model)
        # Every branch at the area's buses, since a split bus changes which ones the meters read.
        lines, nodes = area.network.branches, area.model.nodes
        branches = np.flatnonzero(np.isin(lines.from_bus, nodes) | np.isin(lines.to_bus, nodes))
        self._branch_of = branches.searchsorted(model.terminals.branch)
        random = np.random.default_rng(0)
        self._line_signs = random.choice([-1.0, 1.0], (len(branches), 3, DRAWS))
        # Half the variance of the resistances is the weather's, which all the lines share.
        weather = np.resize([-1.0, 1.0], DRAWS)
        self._line_signs[:, RESISTANCE] = (self._line_signs[:, RESISTANCE] + weather) / np.sqrt(2)
        self._meter_signs = random.choice([-1.0, 1.0], (3, DRAWS, len(area.meters)))
        self._meter_signs *= model.is_read / model.sigma
        self._meter_signs[0] *= model.equations.function != ANGLE
        self._meter_signs[1] *= model.sigma
        assert area.heating
        self._rise = area.heating.rise[branches]
        self._hottest = area.heating.loading[branches]

    def slopes_at(self, state: Floats) -> Slopes:
        """With a loading for each of the area's branches, as a share of the history's highest."""
        (by, at_terminals), loading = self._lines.at(state), np.zeros(len(self._hottest))
        loading[self._branch_of] = at_terminals
        return Slopes(by, loading / self._hottest)

    def effects(self, now: Conditions, spreads: Spreads) -> Floats:
        """(1 + `DRAWS`, meters) in sigmas: the heating that the fit expects, and then each draw."""
        loading = now.slopes.loading
        # Until the next revision, a conductor's temperature is about halfway to its new level.
        risen = self._rise * np.minimum((loading + now.warmth) / 2, _HOTTEST)
        unseen = _NOVEL_HEAT * np.maximum(loading - 1, 0)
        lagging = (np.abs(self._rise) + _NOVEL_HEAT) * np.abs(loading - now.warmth)
        resistance = spreads.resistance + np.minimum(WIND * np.abs(risen) + unseen + lagging, 1.0)
        return _effects(
            (self._lines.terminals.reader, self._branch_of, now.slopes.by, risen, resistance),
            (self._line_signs, self._meter_signs),
            (now.fitted, now.novel, self._area.model.equations.precision),
            spreads,
        )


@compiled
def _effects(
    lines: tuple[Ints, Ints, Floats, Floats, Floats],
    signs: tuple[Floats, Floats],
    meters: tuple[Floats, Floats, Floats],
    spreads: Spreads,
) -> Floats:
    reader, branch_of, slopes, risen, resistance = lines
    (line_signs, meter_signs), (fitted, novel, precision) = signs, meters
    effects = np.zeros((1 + DRAWS, len(fitted)))
    for draw in range(DRAWS):
        for meter in range(len(fitted)):
            effects[1 + draw, meter] = (
                meter_signs[0, draw, meter] * spreads.gain * fitted[meter]
                + meter_signs[1, draw, meter] * spreads.offset
                + meter_signs[2, draw, meter] * _NOVEL_FLOW * novel[meter]
            )
    for at in range(len(reader)):
        meter, branch = reader[at], branch_of[at]
        effects[0, meter] += slopes[RESISTANCE, at] * precision[meter] * risen[branch]
        for part, spread in enumerate((resistance[branch], spreads.reactance, spreads.charging)):
            size = slopes[part, at] * precision[meter] * spread
            for draw in range(DRAWS):
                effects[1 + draw, meter] += size * line_signs[branch, part, draw]
    return effects
