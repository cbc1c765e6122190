"""Telling the operator when an area's residuals are absent, or less sure than usual."""

import math
from dataclasses import asdict

from gridsentry.arrays import Ints
from gridsentry.detect.base import DATA_QUALITY, Report
from gridsentry.detect.latch import Latch
from gridsentry.detect.residual.model.area import AreaModel
from gridsentry.grid.estimation.tracking import Estimates
from gridsentry.state import State

_LOADING_MARGIN = 1.2
_WORDING = {
    "estimate": (
        "warning",
        "No grid state fits the readings, so they are not being checked;"
        " look at the case, the units and the signs",
    ),
    "loading": (
        "info",
        "Flows are far outside what the history covered, so false alarms are likelier;"
        " fit again with a history that has such days",
    ),
}


class Notices:
    """Reports when no state fits an area's readings, or its flows are far from the history."""

    def __init__(self, area: AreaModel) -> None:
        self._area = area
        # An area that follows drift allows for any loading, and tells when its fit is stale.
        low, high = (0.0, math.inf) if area.heating else area.loading
        self._usual = (low / _LOADING_MARGIN, high * _LOADING_MARGIN)
        self._latches = {"estimate": Latch(3), "loading": Latch(30)}

    def update(self, times: Ints, estimates: Estimates) -> list[Report]:
        low, high = self._usual
        loading = self._area.loading_of(estimates.fitted).tolist()
        conditions = {
            "estimate": [not solved for solved in estimates.solved.tolist()],
            "loading": [each < low or each > high for each in loading],
        }
        return [
            Report("model", cause, int(times[scan]), float(on), (), DATA_QUALITY, *_WORDING[cause])
            for cause, condition in conditions.items()
            for scan, on in self._latches[cause].update(condition)
        ]

    def snapshot(self) -> State:
        return {cause: asdict(latch) for cause, latch in self._latches.items()}

    def restore(self, state: State) -> None:
        self._latches = {cause: Latch(**latch) for cause, latch in state.items()}
