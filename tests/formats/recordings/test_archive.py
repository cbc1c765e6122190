"""Merging files by time, and resampling them."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gridsentry.formats.recordings import runs
from gridsentry.formats.recordings.archive import Archive
from gridsentry.formats.recordings.naming import Naming
from gridsentry.times import HOUR, SECOND
from tests.formats.recordings.tables import IDS, METERS, NETWORK, STATUS, TIMES, archive, whole


def test_an_export_of_changes_is_repeated_until_a_value_goes_bad(tmp_path):
    text = "t,id,value\n0,Süd,1\n0.5,P 1-2/1,7\n4,Süd,Bad\n7,Süd,2\n8,P 1-2/1,8\n"
    found = whole(archive(tmp_path, text, on_change="2s"))
    assert (found.times / SECOND).tolist() == [0, 2, 4, 6, 8]
    np.testing.assert_array_equal(found.values.T, [[np.nan, 7, 7, 7, 8], [1, 1, np.nan, np.nan, 2]])


@given(
    st.lists(
        st.lists(st.tuples(st.integers(0, 40), st.integers(0, 1)), min_size=1),
        min_size=1,
        max_size=4,
    )
)
def test_the_merge_matches_pandas(files):
    stamped = [
        [(1e9 + t, IDS[m], 1000.0 * f + n) for n, (t, m) in enumerate(rows)]
        for f, rows in enumerate(files)
    ]
    long = [pd.DataFrame(rows, columns=["time", "id", "value"]) for rows in stamped]
    wide = [
        frame.set_index(["time", "id"], append=True).value.unstack().reset_index("time")
        for frame in long[1::2]
    ]
    expected = (
        pd.concat(long[::2] + long[1::2])
        .groupby(["time", "id"])
        .value.first()
        .unstack()
        .reindex(columns=IDS)
    )
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(runs, "_CELLS_A_WINDOW", 6)
        found = whole(Archive(long[::2] + wide, Naming(METERS, NETWORK)))
    assert (found.times / SECOND).tolist() == expected.index.tolist()
    np.testing.assert_array_equal(found.values, expected.to_numpy())


def test_a_status_stated_before_the_rows_that_are_kept_still_holds(tmp_path):
    rows = [f"{1594956000 + n},{n},{ {5: 0, 990: 1}.get(n, '') }\n" for n in range(1000)]
    (path := tmp_path / "a.csv").write_text("time,Süd,BRK\n" + "".join(rows), "utf-8")
    naming = Naming([METERS[1], STATUS], NETWORK)
    later = Archive([path], naming, between=(TIMES[1], TIMES[1] + HOUR))
    assert whole(later).values[0].tolist() == [30, 0]
    assert Archive([path], naming).sample(48).values[2].tolist() == [42, 0]
