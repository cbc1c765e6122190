import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gridsentry.formats.archive import Archive
from gridsentry.formats.recording import Recording
from gridsentry.formats.tabular import cells, lines
from gridsentry.formats.tabular.plain import plain_frame
from tests.support import simulated

NUMBERS = st.from_regex(r"(-?[0-9]{1,7}(\.[0-9]{0,7})?([eE][-+]?1?[0-4])?)?", fullmatch=True)


def by_pandas(text, separator=",", point="."):
    options = {"header": None, "float_precision": "round_trip"}
    return pd.read_csv(io.BytesIO(text), sep=separator, decimal=point, **options)


@given(
    st.lists(st.lists(NUMBERS, min_size=3, max_size=3), min_size=1, max_size=6),
    st.sampled_from([(",", "."), (";", ","), ("\t", ".")]),
    st.sampled_from(["\n", "\r\n"]),
)
def test_it_reads_what_pandas_reads(rows, marks, end):
    written = (marks[0].join(["2020-07-17 03:20", *row]).replace(".", marks[1]) for row in rows)
    text = end.join(written).encode()
    found, expected = plain_frame(text, 4, *marks), by_pandas(text, *marks)
    pd.testing.assert_frame_equal(found, expected, check_exact=True, check_column_type=False)


@pytest.mark.parametrize(
    "row",
    [
        "t,1",
        "t,1,2,3",
        "",
        ",1,2",
        '"t",1,2',
        "t,Bad,2",
        "t,-,2",
        "t,1e,2",
        "t,1.2.3,2",
        "t,1e99,2",
        "t,1234567890123456,2",
    ],
)
def test_any_other_row_is_left_to_pandas(row):
    assert plain_frame(f"long label,1,2\n{row}\nlong label,1,2\n".encode(), 3, ",", ".") is None


def test_a_file_of_many_pieces_gives_the_same_readings(tmp_path, monkeypatch):
    simulation, used = simulated(history="6h", duration="1min", errors={"dropout": 0.01}), []
    simulation.write(tmp_path)

    def read():
        archive = Archive([tmp_path / "history.csv.gz"], simulation.site.naming)
        return Recording.joined(list(archive.pieces()))

    def counted(*arguments):
        used.append(plain_frame(*arguments))
        return used[-1]

    whole = read()
    monkeypatch.setattr(lines, "_PIECE_BYTES", 100_000)
    monkeypatch.setattr(cells, "_LEAST_QUICK_BYTES", 0)
    monkeypatch.setattr(cells, "plain_frame", counted)
    in_pieces = read()
    assert any(frame is not None for frame in used)
    assert np.array_equal(in_pieces.times, whole.times)
    np.testing.assert_allclose(in_pieces.values, whole.values, rtol=1e-15)
