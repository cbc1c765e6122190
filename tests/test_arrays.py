import numpy as np
import pandas as pd
import pytest

from gridsentry.arrays import forward_filled


@pytest.mark.parametrize("shape", [(0, 3), (4, 0), (1, 5), (40, 6)])
def test_forward_filling_matches_pandas(shape):
    rng = np.random.default_rng(1)
    values = np.where(rng.random(shape) < 0.6, np.nan, rng.normal(size=shape))
    before = values.copy()
    np.testing.assert_array_equal(forward_filled(values), pd.DataFrame(values).ffill())
    np.testing.assert_array_equal(values, before)
