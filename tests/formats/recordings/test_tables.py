"""Reading a table of readings, however it was saved."""

import gzip
import io
from contextlib import suppress
from dataclasses import replace
from datetime import datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gridsentry import InputError
from gridsentry.formats.cases.case import read_case
from gridsentry.formats.recordings.archive import Archive
from gridsentry.formats.recordings.naming import Naming
from gridsentry.formats.recordings.tabular import cells, lines
from gridsentry.grid.meters import place_meter
from gridsentry.times import HOUR, SECOND
from tests.formats.recordings.tables import (
    IDS,
    METERS,
    NETWORK,
    STATUS,
    TIMES,
    VALUES,
    archive,
    assert_right,
    whole,
    xls,
    xlsx,
    zipped,
)

CLEAN = "time,P 1-2/1,Süd\n2020-07-17T03:20:00Z,1.5,-2\n2020-07-17T03:20:30Z,,1234.25\n"
HEADER, FIRST, SECOND_ROW = CLEAN.splitlines(keepends=True)
FRAME = pd.DataFrame(VALUES, pd.to_datetime(TIMES, unit="us").rename("time"), IDS)
ROWS = [
    ["Export"],
    [],
    ["Time", *IDS],
    *([t.to_pydatetime(), *("" if v != v else v for v in row)] for t, row in FRAME.iterrows()),
]


def timed(first, second, heading="time"):
    return f"{heading},P 1-2/1,Süd\n{first},1.5,-2\n{second},,1234.25\n"


LONG = (
    "Tag,Timestamp,Value,Units,Quality\nSüd,2020-07-17T03:20:00Z,-2000,kW,Good\n"
    "Süd,2020-07-17T03:20:30Z,1234.25,MW,Good\nP 1-2/1,2020-07-17T03:20:00Z,1.5,MW,Good\n"
    "P 1-2/1,2020-07-17T03:20:30Z,99,MW,Bad\n"
)
SAVED_AS = {
    "clean": CLEAN,
    "gzipped": gzip.compress(CLEAN.encode()),
    "zipped in two": zipped(b=HEADER + FIRST, a=HEADER + SECOND_ROW, __MACOSX="\0"),
    "xlsx": xlsx(ROWS),
    "xls": xls(ROWS),
    "parquet": FRAME.to_parquet(),
    "json lines": FRAME.reset_index().to_json(orient="records", lines=True, date_format="iso"),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "Windows": CLEAN.replace("\n", "\r\n").encode("cp1252"),
    "old Mac": CLEAN.replace("\n", "\r"),
    "decimal comma": CLEAN.replace(",", ";").replace(".", ",").replace("1234", "1.234"),
    "quoted decimal comma": CLEAN.replace("1.5", '"1,5"').replace("1234.25", '"1234,25"'),
    "thousands": CLEAN.replace("1234.25", '"1,234.25"').replace(",-2\n", ",(2)\n"),
    "title and footer": "Export, July\nDate,17 July\n\n" + CLEAN + "\nTotal,1.5,1232.25\nEnd\n",
    "units row": HEADER
    + ",MW,[kW]\n"
    + FIRST.replace(",-2", ",-2000")
    + SECOND_ROW.replace("1234.25", "1234250"),
    "unit in the heading": CLEAN.replace("1-2/1", "1-2/1 (kW)").replace("1.5", "1500"),
    "two files joined": HEADER + FIRST + HEADER + SECOND_ROW,
    "empty rows": HEADER + "\n" + FIRST + ",,\n# a remark\n" + SECOND_ROW + "\n\n",
    "spaces and case": CLEAN.upper().replace(",", " , "),
    "trailing separator": CLEAN.replace("\n", ",\n"),
    "bad value": CLEAN.replace(",,", ",I/O Timeout,"),
    "infinite": CLEAN.replace(",,", ",inf,"),
    "newest first, with a repeat": HEADER + SECOND_ROW + FIRST + FIRST,
    "long": LONG,
    "another zone": timed("2020-07-17 05:20:00+02:00", "2020-07-16 23:20:30 EDT"),
    "day first": timed("17/07/2020 03:20", "17/07/2020 03:20:30"),
    "dots": timed("17.07.20 03:20:00", "17.7.2020 3:20:30.000"),
    "month first": timed("7/17/2020 3:20:00 AM", "7/17/2020 3:20:30 AM"),
    "month names": timed("17-Jul-20 03:20:00", '"Friday, July 17, 2020 3:20:30 am"'),
    "compact": timed("20200717032000", "20200717032030"),
    "epoch seconds": timed("1594956000", "1594956030.0"),
    "epoch nanoseconds": timed("1594956000000000000", "1594956030000000000"),
    "spreadsheet serials": timed("44029.13888889", "44029.13923611"),
    "split over two": timed("17/07/2020,03:20:00", "17/07/2020,03:20:30", "Date,Time"),
    "time last": "Süd,P 1-2/1,When\n-2,1.5,2020-07-17 03:20\n1234.25,,2020-07-17 03:20:30\n",
}


@pytest.mark.parametrize("form", SAVED_AS)
def test_a_file_as_people_save_it(tmp_path, form):
    assert_right(archive(tmp_path, SAVED_AS[form]))


@pytest.mark.parametrize(
    "form", ["UTF-16", "Windows", "old Mac", "long", "json lines", "thousands"]
)
def test_however_it_falls_into_pieces(tmp_path, monkeypatch, form):
    monkeypatch.setattr(lines, "_PIECE_BYTES", 300)
    content = SAVED_AS[form]
    if form == "UTF-16":
        content = (CLEAN + FIRST * 30).replace(",", "\t").encode("utf-16")
    else:
        content += content.splitlines(keepends=True)[-1] * 30
    assert_right(archive(tmp_path, content))


def test_a_folder_and_dataframes(tmp_path):
    (tmp_path / "july").mkdir()
    (tmp_path / "july/b.CSV").write_text(HEADER + FIRST)
    (tmp_path / "a.csv").write_text(HEADER + SECOND_ROW)
    (tmp_path / "notes.docx").write_text("")
    for source in (FRAME, FRAME.reset_index(), tmp_path):
        assert_right(found := Archive([source], Naming(METERS, NETWORK)))
    assert "notes.docx: skipped" in found.tally.notes[0]


def test_an_alias_with_a_sign(tmp_path):
    meters = [METERS[0], replace(METERS[1], id="south", aliases=("x", "SUB.MW"), sign=-1)]
    text = CLEAN.replace("Süd", "sub.mw").replace(",-2", ",2").replace("1234", "-1234")
    assert_right(archive(tmp_path, text, meters=meters))


@pytest.mark.parametrize(
    ("text", "flag", "options"),
    [
        (timed("01/02/2020 00:00", "01/02/2020 00:01"), "--date-order", {"date_order": "dmy"}),
        (timed("43862", "43863"), "--time-unit", {"time_unit": "days"}),
        ('time,Süd\n2020-02-01,"1,234"\n', "--decimal", {"decimal": "comma"}),
    ],
)
def test_what_is_ambiguous_names_the_flag_that_settles_it(tmp_path, text, flag, options):
    with pytest.raises(InputError, match=flag):
        archive(tmp_path, text)
    assert archive(tmp_path, text, **options).start == 1580515200 * SECOND


def test_a_late_date_settles_the_order(tmp_path, monkeypatch):
    monkeypatch.setattr(lines, "_PIECE_BYTES", 100)
    text = "time,Süd\n" + "".join(f"02/{day:02}/2020 00:00,1\n" for day in range(1, 15))
    assert set(np.diff(whole(archive(tmp_path, text)).times)) == {24 * HOUR}


@pytest.mark.parametrize("order", ["in order", "newest first", "by tag"])
def test_the_repeated_hour(tmp_path, order):
    true = pd.date_range("2020-10-24 23:00", periods=12, freq="20min", tz="UTC")
    rows = [
        f"{t.tz_convert('Europe/Berlin'):%d.%m.%Y %H:%M},{name},{n}\n"
        for name in IDS
        for n, t in enumerate(true)
    ]
    rows = {"in order": rows[:12], "newest first": rows[11::-1], "by tag": rows}[order]
    text = "time,id,value\n" + "".join(rows)
    found = whole(archive(tmp_path, text, timezone="Europe/Berlin"))
    assert found.times.tolist() == true.as_unit("us").asi8.tolist()
    assert found.values[:, 0].tolist() == list(range(12))
    whole(naive := archive(tmp_path, text))
    assert "--timezone" in naive.tally.notes[-1]


def test_all_that_is_not_used_is_counted(tmp_path):
    text = CLEAN.replace("P 1-2/1", "P 1-2") + FIRST.replace("-2\n", "7\n") + SECOND_ROW
    whole(
        found := archive(
            tmp_path, text + "2020-07-17T03:21:00Z,1,Bad\n2020-07-17T03:21:30Z,1,\nEnd\n"
        )
    )
    assert str(found.tally).startswith("Read 4 readings in 6 rows.")
    assert +found.tally.skipped == {
        "footer lines": 1,
        "empty cells": 1,
        "bad values": 1,
        "channels of no meter": 1,
        "repeated readings": 1,
        "other values for a time already read": 1,
    }
    assert any("P 1-2 (like 'P 1-2/1')" in note for note in found.tally.notes)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        (HEADER, "no rows below the header"),
        ("time,a,b\n" + FIRST, "nothing in it matches a meter"),
        (CLEAN.replace("1234.25", "12x"), "line 3: '12x' under 'Süd'"),
        (CLEAN.replace("2020-07-17T03:20:30Z", "soon") + FIRST, "line 3: 'soon' is not a date"),
        (CLEAN.replace("1.5", "1,5,5"), "line 2: the row does not fit"),
        (CLEAN.replace("Süd", "p 1-2/1"), "heads more than one column"),
        (CLEAN.replace("Süd", "Süd (kV)"), "no unit of a 'p' meter"),
        (gzip.compress(CLEAN.encode())[:-12], "gzip data is damaged"),
        (b"\x00\x01\x02 binary", "not a text file"),
        (lambda: b"x" * 9_000_000, "longer than 8 MiB"),
        (lambda: b"time" + b",a" * 200_001 + b"\n", "the limit is 200,000"),
        (lambda: zipped(a=b"\n" * 70_000_000), "over 200 times its size"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 40 else "",
)
def test_faults_are_named(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        archive(tmp_path, content() if callable(content) else content)


@settings(max_examples=300)
@given(st.sampled_from(sorted(SAVED_AS)), st.floats(0, 1), st.binary(max_size=3), st.booleans())
def test_any_damage_gives_readings_or_a_message(tmp_path_factory, form, where, noise, cut):
    data = SAVED_AS[form] if isinstance(SAVED_AS[form], bytes) else SAVED_AS[form].encode()
    at = int(where * len(data))
    with suppress(InputError):
        damaged = data[:at] + noise + (b"" if cut else data[at + len(noise) :])
        assert (np.diff(whole(archive(tmp_path_factory.getbasetemp(), damaged)).times) > 0).all()


@pytest.mark.parametrize("stamp", ["2020-07-17T03:20:00Z", "Jul 17 2020 03:20"])
def test_first_rows_with_words_for_values_are_data(tmp_path, stamp):
    text = f"time,tag,value\n{stamp},BRK,closed\n{stamp},Süd,I/O Timeout\n{stamp},P 1-2/1,5\n"
    found = archive(tmp_path, text, meters=[*METERS, STATUS])
    np.testing.assert_array_equal(whole(found).values, [[5, np.nan, 1]])
    assert found.tally.rows == 3


@pytest.mark.parametrize("quick", [False, True])
def test_tags_that_look_like_numbers_stay_as_written(tmp_path, monkeypatch, quick):
    tags = ["0012", "1.10", "1001"]
    rows = [f"{1594956000 + n},{tag},{n}\n" for n in range(200) for tag in tags]
    if quick:
        monkeypatch.setattr(lines, "_PIECE_BYTES", 2000)
        monkeypatch.setattr(cells, "_LEAST_QUICK_BYTES", 0)
    meters = [place_meter(NETWORK, "p", 0, name=tag) for tag in tags]
    found = archive(tmp_path, "time,tag,value\n" + "".join(rows) + "\n# end\n", meters=meters)
    assert whole(found).values.tolist() == [[n] * 3 for n in range(200)]


def test_a_workbooks_numbers_do_not_depend_on_the_decimal_mark(tmp_path):
    book, saved = openpyxl.Workbook(), io.BytesIO()
    for row in (["time", *IDS], [datetime(2020, 7, 17), 1.045, -12.345]):
        book.active.append(row)
    book.save(saved)
    found = archive(tmp_path, saved.getvalue(), decimal="comma")
    assert whole(found).values.tolist() == [[1.045, -12.345]]


def test_a_column_of_milliseconds_does_not_look_like_the_repeated_hour(tmp_path):
    rows = [f"2020-10-25 02:30:0{second},{ms},1,2\n" for second in (0, 1) for ms in (0, 500)]
    found = archive(tmp_path, "time,ms,P 1-2/1,Süd\n" + "".join(rows), timezone="Europe/Berlin")
    assert np.diff(whole(found).times).tolist() == [500_000] * 3


def test_a_guess_at_the_length_of_a_period_is_told(tmp_path):
    rows = "".join(f"2020,7,17,{period},1,2\n" for period in range(1, 73))
    found = archive(tmp_path, "Year,Month,Day,Period,P 1-2/1,Süd\n" + rows)
    assert "a guess that a day has 96 periods" in " ".join(found.tally.notes)


def test_a_case_given_as_a_recording_is_called_that(tmp_path):
    (path := tmp_path / "grid.m").write_text(read_case("case9").text)
    with pytest.raises(InputError, match="named like a grid case"):
        Archive([path], Naming(METERS, NETWORK))
