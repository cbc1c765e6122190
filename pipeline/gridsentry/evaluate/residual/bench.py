"""Comparing statistics at equal measured false-alarm period, on projected Gaussian noise."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from gridsentry.arrays import Floats, Mask
from gridsentry.detect.residual.statistics.statistic import Scope, Statistic, StatisticSettings
from gridsentry.detect.trigger import exact, raisings
from gridsentry.evaluate.residual.baselines import FirstOrder, cusum
from gridsentry.grid.estimation.tracking import CRITICAL
from gridsentry.site.folder import Site
from gridsentry.site.plan import Plan

# Gives each meter's error, in sigmas, for one trial.
Attack = Callable[[np.random.Generator], Floats]

LONGEST_TRIAL = 3000
_BLOCK = 2048
_WARM_UP = 100


@dataclass(frozen=True)
class Contender:
    """A statistic and its settings, as entered in a comparison.

    With `triggered`, the areas report levels; otherwise fusion sees their exact statistics.
    """

    statistic: type[Statistic]
    settings: StatisticSettings
    triggered: bool = True

    def total(self, statistics: Floats, threshold: float) -> Floats:
        """From (areas, scans)."""
        summed: Floats = np.sum(self.levels(statistics, threshold), axis=0)
        return summed

    def levels(self, statistics: Floats, threshold: float) -> list[Floats]:
        trigger = partial(self.settings.trigger, threshold)
        return [trigger().update(area) if self.triggered else area for area in statistics]

    def threshold_for(self, clean: Floats, period: float) -> tuple[float, int]:
        """The threshold that comes nearest that period on a clean run, and its false alarms."""
        wanted, tried = clean.shape[1] / period, {}
        low, high = float(np.median(clean.sum(axis=0))), float(clean.sum(axis=0).max()) + 1
        for _ in range(16):
            middle = (low + high) / 2
            threshold = exact(middle, self.settings.step)
            tried[threshold] = len(raisings(self.total(clean, threshold), threshold))
            low, high = (middle, high) if tried[threshold] > wanted else (low, middle)
        return min(tried.items(), key=lambda entry: abs(entry[1] - wanted))


class Bench:
    """Runs statistics on Gaussian errors, projected as a site's areas would project them.

    `projection`, (meters, meters), stands in for the site's own.
    """

    def __init__(self, site: Site, projection: Floats | None = None) -> None:
        self.plan, self.meters = Plan(site), len(site.meters)
        self._areas = []
        for lane in self.plan.scoring_lanes:
            area, places = self.plan.models.area(lane), lane.meters[lane.modelled]
            rows = np.zeros((self.meters, int(area.scored.sum())))
            rows[places] = [
                area.projection.apply(unit)[area.scored] for unit in np.eye(len(places))
            ]
            rows = rows if projection is None else projection[:, lane.meters[lane.scored]]
            variance = area.variance[area.scored]
            self._areas.append((rows, np.sqrt(np.where(variance < CRITICAL, 0, variance))))
        # (meters, meters): each error's share of each residual.
        order = np.concatenate([lane.meters[lane.scored] for lane in self.plan.scoring_lanes])
        self.projection = np.hstack([rows for rows, _ in self._areas])[:, np.argsort(order)]

    @property
    def checked(self) -> Mask:
        checked: Mask = np.abs(self.projection).max(axis=1) > 1e-4
        return checked

    def on_one_meter(self, sigmas: float) -> Attack:
        """An offset on one meter, drawn from those that are not critical measurements."""
        return lambda random: (
            sigmas * np.eye(1, self.meters, random.choice(np.flatnonzero(self.checked)))[0]
        )

    def _runner(self, contender: Contender) -> Callable[[list[tuple[Floats, Floats]]], Floats]:
        running = []
        for rows, sensitivity in self._areas:
            running.append(
                contender.statistic(contender.settings, Scope(len(sensitivity), self.meters))
            )
            if isinstance(running[-1], FirstOrder):
                running[-1].spread = float(np.linalg.norm(rows.sum(axis=1)))
        return lambda blocks: np.array(
            [
                s.update(*block, np.ones(s.scope.meters, bool))
                for s, block in zip(running, blocks, strict=True)
            ]
        )

    def _project(self, errors: Floats) -> list[tuple[Floats, Floats]]:
        return [
            (
                errors @ rows / np.where(sensitivity, sensitivity, np.nan),
                np.tile(sensitivity, (len(errors), 1)),
            )
            for rows, sensitivity in self._areas
        ]

    def statistics(self, contender: Contender, errors: Floats) -> Floats:
        """(areas, scans) for (scans, meters) errors in sigmas."""
        return self._runner(contender)(self._project(errors))

    def clean(
        self, contenders: Sequence[Contender], scans: int, random: np.random.Generator
    ) -> list[Floats]:
        """Each contender's (areas, scans) statistics, all on the same noise."""
        runners, parts = [self._runner(contender) for contender in contenders], []
        for _ in range(-(-scans // _BLOCK)):
            blocks = self._project(random.standard_normal((_BLOCK, self.meters)))
            parts.append([run(blocks) for run in runners])
        return [np.hstack(blocks) for blocks in zip(*parts, strict=True)]

    def delays(
        self,
        contender: Contender,
        thresholds: Sequence[float],
        attack: Attack,
        trials: int,
        seed: int,
        longest: int = LONGEST_TRIAL,
    ) -> Floats:
        """(trials, thresholds), in scans; infinite for a miss."""
        found = np.full((trials, len(thresholds)), np.inf)
        for trial, random in enumerate(np.random.default_rng(seed).spawn(trials)):
            offsets, run = attack(random), self._runner(contender)
            statistics = run(self._project(random.standard_normal((_WARM_UP, self.meters))))
            while (done := statistics.shape[1] - _WARM_UP) < longest and np.isinf(
                found[trial]
            ).any():
                noise = random.standard_normal((min(max(done, 32), longest - done), self.meters))
                statistics = np.hstack([statistics, run(self._project(noise + offsets))])
                for place, threshold in enumerate(thresholds):
                    over = contender.total(statistics, threshold)[_WARM_UP:] >= threshold
                    found[trial, place] = over.argmax() + 1 if over.any() else np.inf
        return found

    def oracle_delays(
        self, periods: Sequence[float], attack: Attack, trials: int, seed: int
    ) -> Floats:
        """As `delays`, for the CUSUM that is told the attack. It needs a central projection.

        Each attack has its own threshold, so that comes from Siegmund's formula and not from a run.
        """
        found = np.full((trials, len(periods)), np.inf)
        for trial, random in enumerate(np.random.default_rng(seed).spawn(trials)):
            size = float(np.linalg.norm(attack(random) @ self.projection))
            steps = size * random.standard_normal(_WARM_UP + LONGEST_TRIAL) - size**2 / 2
            steps[_WARM_UP:] += size**2
            sums, heights = cusum(0.0, steps)[_WARM_UP:], np.linspace(0.01, 40, 4000)
            reached = 2 * (np.exp(heights) - heights - 1) / size**2
            for place, height in enumerate(np.interp(periods, reached, heights)):
                over = sums >= max(height - 1.166 * size, 1e-9)
                found[trial, place] = over.argmax() + 1 if over.any() else np.inf
        return found
