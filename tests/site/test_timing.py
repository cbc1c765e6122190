"""Telling a slow meter whose value an export repeats from a fast one that a deadband holds."""

import numpy as np
import pytest

from gridsentry.formats.recordings.recording import Recording
from gridsentry.grid.meters import Meter
from gridsentry.site.timing import learn_timing
from gridsentry.times import SECOND

ROWS = 6000


def interval_of(changes):
    """In rows, of a meter that changes at these rows, beside one that changes at every row."""
    values = np.c_[np.arange(ROWS), np.isin(np.arange(ROWS), changes).cumsum()].astype(float)
    recording = Recording(np.arange(ROWS) * SECOND, values)
    return learn_timing(recording, [Meter("a", "v", 0)] * 2).interval_of[1] / SECOND


@pytest.mark.parametrize("seed", range(20))
@pytest.mark.parametrize("least", [2, 5, 12])
def test_a_value_that_a_deadband_holds_is_read_at_every_row(seed, least):
    gaps = least + np.random.default_rng(seed).geometric(1 / (4 * least), ROWS)
    assert interval_of(gaps.cumsum()) == 1


@pytest.mark.parametrize("share_changed", [1.0, 0.3])
@pytest.mark.parametrize("poll", [2, 15, 60])
def test_a_repeated_value_is_read_at_its_polls_with_or_without_a_deadband(poll, share_changed):
    polls = np.arange(0, ROWS, poll)
    changed = np.random.default_rng(0).random(len(polls)) < share_changed
    assert interval_of(polls[changed]) == pytest.approx(poll)
