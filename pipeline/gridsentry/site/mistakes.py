"""Finding meters whose sign or unit is wrong: the commonest mistake in a new site."""

import math

import numpy as np

from gridsentry.arrays import Floats, Mask
from gridsentry.detect.residual.area_model import AreaModel
from gridsentry.errors import some_of
from gridsentry.grid.estimator import Estimator
from gridsentry.grid.meters import ANGLES

_SCANS = 6
_MOST_FOUND = 40
# A meter is wrong by this many sigmas, and by this share of its value, in most of the history.
_LEAST_SIGMAS, _LEAST_SHARE = 6.0, 0.3
_FACTORS = {
    -1.0: "the sign looks reversed. Swap bus and to_bus, or set sign to -1",
    1e3: "it reads 1000 times too much, as if in a smaller unit (kW for MW, V for kV)",
    1e-3: "it reads 1000 times too little, as if in a larger unit",
    1e6: "it reads a million times too much, as if in W for MW",
    100.0: "it reads 100 times too much, as if in percent",
    0.01: "it reads 100 times too little, as if per unit",
    math.sqrt(3): "it reads 1.73 times too much, as if line to line",
    1 / math.sqrt(3): "it reads 1.73 times too little, as if line to neutral",
}


def find_mistakes(area: AreaModel, values: Floats) -> tuple[Mask, list[str]]:
    """Which meters look wrong throughout an area's input, and a note for each kind of fault."""
    complete = np.argsort(np.isnan(values).sum(axis=1), kind="stable")[: len(values) // 2]
    rows = np.sort(complete)[:: max(1, len(complete) // _SCANS)]
    readings, ratios = area.readings(values[rows]), np.ones(len(area.meters))
    kinds = [(m.kind, m.branch >= 0) for m in area.meters]
    real = ~area.model.equations.is_firm
    # A whole kind can be wrong at once, and then no single meter stands out.
    if (least := _misfit(area, readings)) > 2:
        groups = [np.array([k == key for k in kinds]) & real for key in dict.fromkeys(kinds)]
        groups += [
            np.array([k[0] in ("p", "q") and k[1] in flows for k in kinds]) & real
            for flows in ((0,), (0, 1))
        ]
        for group in reversed(groups):
            for factor in _FACTORS:
                trial = np.where(group, factor, ratios)
                if least > 2 and (misfit := _misfit(area, readings[:2] / trial)) < 0.5 * least:
                    least, ratios = misfit, trial
    estimator, corrected = Estimator(area.model), readings / ratios
    sized = real & np.array([meter.kind not in ANGLES for meter in area.meters])
    for _ in range(_MOST_FOUND):
        found = estimator.estimate(corrected)
        with np.errstate(all="ignore"):
            size, share = _typical(np.abs(found.residual)), _typical(corrected / found.fitted)
        worst = int(np.where(estimator.trusted, size, 0).argmax())
        if size[worst] < _LEAST_SIGMAS or not estimator.trusted[worst]:
            break
        estimator.trusted[worst] = False
    off = sized & ~estimator.trusted & (size >= _LEAST_SIGMAS) & (np.abs(share - 1) >= _LEAST_SHARE)
    ratios = np.where(off, ratios * share, ratios)
    faults: dict[str, list[str]] = {}
    for meter in np.flatnonzero(ratios != 1).tolist():
        like = (text for factor, text in _FACTORS.items() if abs(ratios[meter] / factor - 1) < 0.2)
        other = (
            f"it reads {ratios[meter]:.3g} times what the others imply. Check its unit and place"
        )
        faults.setdefault(next(like, other), []).append(area.meters[meter].id)
    return ratios != 1, [f"{some_of(names)}: {fault}." for fault, names in faults.items()]


def _typical(values: Floats) -> Floats:
    typical: Floats = np.ma.median(np.ma.masked_invalid(values), axis=0).filled(0.0)
    return typical


def _misfit(area: AreaModel, readings: Floats) -> float:
    """The size in sigmas that a quarter of the residuals pass."""
    sizes = np.abs(Estimator(area.model).estimate(readings).residual)
    return (
        float(np.quantile(sizes[np.isfinite(sizes)], 0.75))
        if np.isfinite(sizes).any()
        else math.inf
    )
