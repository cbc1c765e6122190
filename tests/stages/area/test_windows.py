import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gridsentry.engine.feed import Feed
from gridsentry.engine.local import LocalEngine
from gridsentry.stages.area.windows import HoppingWindows
from gridsentry.stages.records import Window
from gridsentry.times import FOREVER, MINUTE
from tests.support import bundled


def add(windows, times, values):
    values = np.array(values, float).reshape(len(times), -1)
    windows.add(np.array(times), values, np.isnan(values))


@given(st.lists(st.integers(0, 200), min_size=1), st.integers(1, 30), st.integers(1, 4))
def test_summaries_match_pandas(times, hop, hops):
    times = np.sort(times)
    values = np.random.default_rng(0).normal(size=len(times))
    values[1::3] = np.nan
    windows, closed = HoppingWindows(hop, hops), []
    for part in np.array_split(np.arange(len(times)), min(3, len(times))):
        add(windows, times[part], values[part])
        closed += windows.advance(times[part[-1]] - 1)
    closed += windows.advance(FOREVER)
    assert sum(window.rows for window in closed) == hops * len(times)
    for window in closed:
        inside = pd.Series(values[(times >= window.start) & (times < window.end)])
        expected = [inside.mean(), inside.std(ddof=0), inside.isna().mean()]
        found = [window.mean[0], window.spread[0], window.missing[0]]
        assert found == pytest.approx(expected, abs=1e-7, nan_ok=True)


def test_a_late_row_counts_within_the_grace_and_not_after():
    windows = HoppingWindows(10, grace=5)
    add(windows, [3], [1])
    assert windows.advance(13) == []
    add(windows, [4], [3])
    (closed,) = windows.advance(14)
    assert (closed.start, closed.end, closed.mean[0]) == (0, 10, 2)
    add(windows, [5], [100])
    assert windows.advance(FOREVER) == []


def test_published_windows_show_an_offset_and_a_silence():
    simulation, plan = bundled()
    engine = LocalEngine(plan, replay=True)
    records = [
        r for batch, _ in Feed(plan.site, simulation.attacked).replay() for r in engine.run(batch)
    ]

    def during(truth):
        name = truth.meters[0]
        windows = (r for r in records if isinstance(r, Window) and r.start == truth.start)
        return next((w, w.meters.index(name)) for w in windows if name in w.meters)

    window, column = during(simulation.truth[0])
    assert (window.end - window.start, window.scans) == (15 * MINUTE, 30)
    assert window.mean.argmax() == column
    assert window.mean[column] > 1.5
    window, column = during(simulation.truth[-1])
    assert window.missing[column] == 1
