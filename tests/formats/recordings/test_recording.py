"""Retiming readings, and writing them out."""

import gzip
from dataclasses import replace

import numpy as np

from gridsentry.formats.recordings.archive import Archive
from gridsentry.formats.recordings.naming import Naming
from gridsentry.formats.recordings.recording import Recording, Retimed
from gridsentry.times import SECOND
from tests.formats.recordings.tables import (
    METERS,
    NETWORK,
    TIMES,
    VALUES,
    assert_right,
)


def test_looping_and_shifting_keep_the_pace():
    pieces = Retimed(
        Recording(np.array(TIMES), np.array(VALUES)), TIMES[0] + 95 * SECOND, loop=True
    ).pieces()
    assert [(t - TIMES[0]) / SECOND for _ in range(2) for t in next(pieces).times] == [
        90,
        120,
        150,
        180,
    ]


def test_a_written_name_is_no_formula_and_reads_back(tmp_path):
    path, ids = tmp_path / "out.csv.gz", ["=1+1", 'a,"b"']
    Recording(np.array(TIMES), np.array(VALUES)).write_csv(path, ids)
    assert gzip.decompress(path.read_bytes()).startswith(b"time,'=1+1,")
    meters = [replace(meter, id=name) for meter, name in zip(METERS, ids, strict=True)]
    assert_right(Archive([path], Naming(meters, NETWORK)))


def test_retiming_goes_by_whole_scans_and_not_by_rows():
    uneven = Recording(np.array([0, 1, 2, 10, 11, 12]) * SECOND, np.ones((6, 1)))
    pieces = Retimed(uneven, 1234 * SECOND, loop=True, pace=10 * SECOND).pieces()
    assert [next(pieces).start // SECOND for _ in range(2)] == [1230, 1250]
