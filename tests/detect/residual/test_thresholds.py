import numpy as np
import pytest

from gridsentry.detect.registry import STATISTICS
from gridsentry.detect.residual.learn.thresholds import Pool, Trial, simulate_curves
from gridsentry.detect.residual.statistics.statistic import Scope
from gridsentry.detect.trigger import raisings
from gridsentry.evaluate.residual.bench import Contender


@pytest.mark.parametrize("name", STATISTICS)
def test_a_short_history_of_many_meters_gives_the_period_asked_for(name):
    meters, asked, random = 200, 5000, np.random.default_rng(0)
    kind, reach = STATISTICS[name], np.full((2000, meters), 0.8)
    pool = Pool(0, random.standard_normal(reach.shape), reach)
    (curve,) = simulate_curves([Trial(kind, kind.Settings(), 200_000)], [pool], meters)
    threshold = curve.threshold(asked)
    running, counted = kind(kind.Settings(), Scope(meters, meters)), np.ones(meters, bool)
    clean = np.concatenate(
        [running.update(random.standard_normal(reach.shape), reach, counted) for _ in range(100)]
    )
    alarms = len(
        raisings(Contender(kind, kind.Settings()).total(clean[None], threshold), threshold)
    )
    assert asked / 2 < len(clean) / alarms < 2 * asked
