import gzip

import numpy as np
import pandas as pd
import pytest

from gridsentry import InputError
from gridsentry.formats.recording import Recording, read_recording

IDS = ["P 1-2/1", "Süd"]
CLEAN = "time,P 1-2/1,Süd\n2020-07-17T03:20:00Z,1.5,-2\n2020-07-17T03:20:30Z,,1234.25\n"
TIMES = [1594956000_000000, 1594956030_000000]
VALUES = [[1.5, -2], [np.nan, 1234.25]]
HEADER, FIRST, SECOND = CLEAN.splitlines(keepends=True)


def read(tmp_path, *contents):
    paths = [tmp_path / f"{number}.csv" for number in range(len(contents))]
    for path, content in zip(paths, contents, strict=True):
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_recording(paths, IDS)


def assert_right(recording):
    assert recording.times.tolist() == TIMES
    np.testing.assert_array_equal(recording.values, VALUES)


SAVED_AS = {
    "clean": CLEAN,
    "gzipped": gzip.compress(CLEAN.encode()),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "Windows": CLEAN.replace("\n", "\r\n").encode("cp1252"),
    "decimal comma": CLEAN.replace(",", ";").replace(".", ","),
    "title": "Export, July\n\n" + CLEAN,
    "empty rows": HEADER + "\n" + FIRST + ",,\n" + SECOND + "\n\n",
    "spaces and case": CLEAN.upper().replace(",", " , "),
    "trailing separator": CLEAN.replace("\n", ",\n"),
    "bad value": CLEAN.replace(",,", ",Bad Input,"),
    "infinite": CLEAN.replace(",,", ",inf,"),
    "newest first, with a repeat": HEADER + SECOND + FIRST + FIRST,
    "another zone": CLEAN.replace("T03", " 05").replace("Z", "+02:00"),
    "epoch milliseconds": "t,P 1-2/1,Süd\n1594956000000,1.5,-2\n1594956030000,,1234.25\n",
    "time last": "Süd,P 1-2/1,Timestamp\n-2,1.5,2020-07-17 03:20\n1234.25,,2020-07-17 03:20:30\n",
    "long": "time,id,value\n2020-07-17T03:20:00Z,Süd,-2\n2020-07-17T03:20:30Z,Süd,1234.25\n"
    "2020-07-17T03:20:00Z,P 1-2/1,1.5\n",
}


@pytest.mark.parametrize("form", SAVED_AS)
def test_a_file_as_people_save_it(tmp_path, form):
    recording = read(tmp_path, SAVED_AS[form])
    assert_right(recording)
    assert ["a guess" in note for note in recording.notes] == [True] * (form == "Windows")


def test_files_merge_by_time(tmp_path):
    assert_right(read(tmp_path, HEADER + SECOND, HEADER + FIRST))


def test_dataframes():
    frame = pd.DataFrame(VALUES, pd.to_datetime(TIMES, unit="us"), IDS)
    assert_right(read_recording([frame], IDS))
    assert_right(read_recording([frame.reset_index(names="time")], IDS))


def test_what_is_not_used_is_told(tmp_path):
    text = CLEAN.replace("P 1-2/1", "P 1-2") + FIRST.replace("-2\n", "7\n")
    skipped, clash, absent = read(tmp_path, text).notes
    assert "skipped P 1-2" in skipped
    assert "Did you mean 'P 1-2/1'" in skipped
    assert clash.startswith("1 readings are given twice")
    assert "no reading of P 1-2/1" in absent


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        (HEADER, "no rows below the header"),
        ("time,a,b\n" + FIRST, "nothing in it matches a meter"),
        (CLEAN.replace("1234.25", "12x"), "line 3: '12x' under 'Süd'"),
        (CLEAN.replace("1234.25", '"1,234"'), "line 3: '1,234'"),
        (CLEAN.replace("2020-07-17T03:20:30Z", "soon"), "line 3: 'soon' is not a time"),
        (CLEAN.replace("1.5", "1,5,5"), "line 2: the row does not fit"),
        (CLEAN.replace("Süd", "p 1-2/1"), "heads more than one column"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-12], "gzip data is damaged"),
        (b"\x00\x01\x02 binary", "not a text file"),
    ],
)
def test_faults_are_named(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, content)


def test_a_written_name_is_no_formula_and_reads_back(tmp_path):
    path, ids = tmp_path / "out.csv.gz", ["=1+1", 'a,"b"']
    Recording(np.array(TIMES), np.array(VALUES)).write_csv(path, ids)
    assert gzip.decompress(path.read_bytes()).startswith(b"time,'=1+1,")
    assert_right(read_recording([path], ids))
