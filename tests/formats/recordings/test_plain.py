import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gridsentry.formats.recordings.archive import Archive
from gridsentry.formats.recordings.recording import Recording
from gridsentry.formats.recordings.tabular import cells, lines
from gridsentry.formats.recordings.tabular.plain import plain_frame
from tests.support import simulated

NUMBERS = st.from_regex(r"(-?[0-9]{1,7}(\.[0-9]{0,7})?([eE][-+]?1?[0-4])?)?", fullmatch=True)


def by_pandas(text, separator=",", point="."):
    options = {"header": None, "float_precision": "round_trip", "skipinitialspace": True}
    return pd.read_csv(io.BytesIO(text), sep=separator, decimal=point, **options)


LABELS = st.sampled_from(["Good", "P 1-2/1", "Ünye", '"quoted"', " Bad", "", "7", "Aa", "BB"])


@given(
    st.lists(st.tuples(NUMBERS, LABELS, NUMBERS, NUMBERS), max_size=6),
    st.sampled_from(["2020-07-17 03:20", "1594956000123456789"]),
    st.sampled_from([(",", "."), (";", ","), ("\t", ".")]),
)
def test_it_reads_what_pandas_reads(rows, time, marks):
    rows = [("1", "tag", "2", "3"), *rows]
    text = "\n".join(marks[0].join([time, *row]).replace(".", marks[1]) for row in rows).encode()
    found, expected = plain_frame(text, 5, *marks), by_pandas(text, *marks)
    found = found.astype(dict.fromkeys(found.select_dtypes("category"), object))
    pd.testing.assert_frame_equal(found, expected, check_exact=True, check_column_type=False)


@given(st.floats(1e-5, 1e15), st.sampled_from(["{!r}", "{:.20f}", "-{:.16e}"]))
def test_a_number_with_all_its_digits_is_right_to_the_last_place_or_two(number, form):
    cell = form.format(number)
    found = plain_frame(f"t,1.5\nt,{cell}\n".encode(), 2, ",", ".")
    assert found[1][1] == pytest.approx(float(cell), rel=4e-16, abs=0)


@pytest.mark.parametrize(
    "row",
    [
        "t,1",
        "t,1,2,3",
        "",
        '"t,u",2',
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


def long_form(wide):
    table = wide.melt("time", var_name="tag").sort_values("time", kind="stable")
    return table.assign(quality=np.where(table.value.isna(), "Bad", "Good"))


def split_time(wide):
    stamps = wide.pop("time")
    return wide.assign(date=stamps.str[:10], time=stamps.str[11:19])


@pytest.mark.parametrize("reshaped", [pd.DataFrame.copy, long_form, split_time])
def test_a_file_of_many_pieces_gives_the_same_readings(tmp_path, monkeypatch, reshaped):
    simulation, used = simulated(history="6h", duration="1min", errors={"dropout": 0.01}), []
    simulation.write(tmp_path)
    reshaped(pd.read_csv(tmp_path / "history.csv.gz")).to_csv(tmp_path / "export.csv", index=False)

    def read():
        archive = Archive([tmp_path / "export.csv"], simulation.site.naming)
        return Recording.joined(list(archive.pieces()))

    def counted(*arguments):
        used.append(plain_frame(*arguments))
        return used[-1]

    whole = read()
    monkeypatch.setattr(lines, "_PIECE_BYTES", 100_000)
    monkeypatch.setattr(cells, "_LEAST_QUICK_BYTES", 0)
    monkeypatch.setattr(cells, "plain_frame", counted)
    in_pieces = read()
    assert used
    assert all(frame is not None for frame in used)
    assert np.array_equal(in_pieces.times, whole.times)
    np.testing.assert_allclose(in_pieces.values, whole.values, rtol=1e-15)
