"""Which meters are to blame, as against the neighbours that they taint.

A meter with strong evidence is *suspected*: it leaves the estimate, so that it taints nothing more,
and is tested against the rest. A wrong choice mends itself, since that meter then tests clean. One
that stays bad is *set aside*: it also leaves the grid's sum, so that it cannot hide a later attack,
and has an alarm of its own.
"""

import numpy as np

from gridsentry.arrays import Floats, Ints, Mask
from gridsentry.detect.base import STRONG, Report, Suspect
from gridsentry.detect.residual.recent import Recent
from gridsentry.detect.residual.signed import Signed, SignedSettings
from gridsentry.detect.residual.source import AreaModel, Residuals, ResidualSource
from gridsentry.detect.residual.statistic import Scope
from gridsentry.state import State

_MOST_SUSPECTED = 24
_MOST_NAMED = 12
# With more bad meters than this in one area, the fault is in the model, and one alarm says so.
_MOST_ASIDE = 8
# Correlations: above the first a meter is tainted, and above the second it cannot be told apart.
_TAINTED, _TWINS = 0.1, 0.98
# Evidence beyond ln M that a clean meter never gathers.
_CERTAIN = 40.0


class Suspects:
    """`scan` counts from the first of the last block."""

    def __init__(
        self, area: AreaModel, settings: SignedSettings, grid_meters: int, set_aside_after: float
    ) -> None:
        self._area, self._set_aside_after = area, set_aside_after
        self._source = ResidualSource(area)
        self._signed = Signed(settings, Scope(len(area.meters), grid_meters))
        self._recent = Recent(area.meters)
        self._aside = np.zeros(len(area.meters), bool)

    @property
    def counted(self) -> Mask:
        return self._area.scored & ~self._aside

    def follow(self, times: Ints, values: Floats) -> tuple[Residuals, Floats]:
        """The residuals and `signed`'s statistic, up to the first scan with a new suspect."""
        source, signed = self._source, self._signed
        before = (source.snapshot(), signed.snapshot()) if len(times) > 1 else None
        residuals = source.update(values)
        statistic = signed.update(residuals.white, residuals.estimates.reach, self.counted, times)
        strong = self._newly_strong(residuals.white)
        if before and strong < len(times) - 1:
            source.restore(before[0])
            signed.restore(before[1])
            return self.follow(times[: strong + 1], values[: strong + 1])
        self._recent.remember(times, residuals)
        if strong < len(times):
            self._suspect_more(strong, np.isfinite(residuals.white[strong]))
        return residuals, statistic

    def _has_room(self) -> bool:
        return bool((~self._source.trusted & ~self._aside).sum() < _MOST_SUSPECTED)

    def _newly_strong(self, white: Floats) -> int:
        """The first scan at which a meter in the estimate has strong evidence, or past the last."""
        evidence, enough = self._signed.evidence, self._signed.floor + STRONG
        if evidence.max() < enough or not self._has_room():
            return len(evidence)
        strong = ((evidence >= enough) & self._source.trusted & np.isfinite(white)).any(axis=1)
        return int(strong.argmax()) if strong.any() else len(evidence)

    def _suspect_more(self, scan: int, tested: Mask) -> None:
        source, signed = self._source, self._signed
        open_to_doubt = source.trusted & tested
        while self._has_room():
            excess = np.where(open_to_doubt, signed.evidence[scan] - signed.floor, -np.inf)
            if excess.max() < STRONG:
                return
            related = np.abs(source.correlation(int(excess.argmax()))) > _TAINTED
            related[excess.argmax()] = True
            culprit = self._likeliest(scan, np.flatnonzero(related & (excess > 0)))
            likeness = np.abs(source.correlation(culprit))
            likeness[culprit] = 1.0
            signed.hand_over(source.trusted & (likeness > _TAINTED) & (likeness < _TWINS), culprit)
            source.trust(culprit, trusted=False)
            # Its twins are blind from now on. They keep their evidence a while, and are named too.
            open_to_doubt &= likeness < _TWINS

    def _likeliest(self, scan: int, meters: Ints) -> int:
        evidence = self._signed.evidence[scan, meters] + self._recent.clipped_off(scan, meters)
        return int(meters[evidence.argmax()])

    def named(self, scan: int) -> tuple[Suspect, ...]:
        """Those with strong evidence, likeliest first; or else the one with most."""
        excess = np.where(self._aside, -np.inf, self._signed.evidence[scan] - self._signed.floor)
        meters = np.flatnonzero(excess >= STRONG)
        if len(meters):
            meters = meters[np.argsort(-excess[meters], kind="stable")][:_MOST_NAMED]
        elif (excess > 0).any():
            meters = np.array([self._likeliest(scan, np.flatnonzero(excess > 0))])
        return tuple(self._describe(scan, meter) for meter in meters.tolist())

    def _describe(self, scan: int, meter: int) -> Suspect:
        signed = self._signed
        score = float(signed.evidence[scan, meter] - signed.floor)
        return self._recent.describe(scan, meter, int(signed.onset[scan, meter]), score)

    def review(self, scan: int, time: int, detector: str) -> list[Report]:
        """Trust again, or set aside. The alarm for a border meter is left to its owner."""
        reports, signed = [], self._signed
        for meter in np.flatnonzero(~self._source.trusted).tolist():
            excess, was_aside = signed.evidence[scan, meter] - signed.floor, self._aside[meter]
            clean = self._recent.looks_clean(scan, meter)
            if excess < 0 and (clean or not was_aside):
                self._source.trust(meter, trusted=True)
                self._aside[meter] = False
            elif excess >= _CERTAIN and not clean and self._aside.sum() < _MOST_ASIDE:
                self._aside[meter] |= signed.onset[scan, meter] <= time - self._set_aside_after
            if self._aside[meter] != was_aside and self._area.scored[meter]:
                named = () if was_aside else (self._describe(scan, meter),)
                cause = f"meter {self._area.meters[meter].id}"
                reports.append(Report(detector, cause, time, float(not was_aside), named))
        return reports

    def forget(self) -> None:
        self._signed.reset()

    def snapshot(self) -> State:
        parts = {
            name: getattr(self, f"_{name}").snapshot() for name in ("source", "signed", "recent")
        }
        return {**parts, "aside": self._aside.copy()}

    def restore(self, state: State) -> None:
        for name in ("source", "signed", "recent"):
            getattr(self, f"_{name}").restore(state[name])
        self._aside = state["aside"].copy()
