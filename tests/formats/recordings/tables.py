"""A small recording that the tests share, and ways to save and read it."""

import io
import zipfile
from datetime import datetime

import numpy as np
import openpyxl
import xlwt

from gridsentry.formats.cases.case import read_case
from gridsentry.formats.recordings.archive import Archive
from gridsentry.formats.recordings.naming import Naming
from gridsentry.formats.recordings.reading import ReadOptions
from gridsentry.formats.recordings.recording import Recording
from gridsentry.grid.meters import place_meter

NETWORK = read_case("case118").network
IDS = ["P 1-2/1", "Süd"]
METERS = [place_meter(NETWORK, "p", 0, name=name) for name in IDS]
TIMES = [1594956000_000000, 1594956030_000000]
VALUES = [[1.5, -2], [np.nan, 1234.25]]


def archive(folder, *contents, meters=METERS, **options):
    paths = [folder / f"{number}.csv" for number in range(len(contents))]
    for path, content in zip(paths, contents, strict=True):
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return Archive(paths, Naming(meters, NETWORK), ReadOptions(**options))


def whole(readings):
    return Recording.joined(list(readings.pieces()))


def assert_right(readings):
    assert whole(readings).times.tolist() == TIMES
    np.testing.assert_allclose(whole(readings).values, VALUES, rtol=1e-12)


def zipped(**files):
    data = io.BytesIO()
    with zipfile.ZipFile(data, "w", zipfile.ZIP_DEFLATED) as packed:
        for name, content in files.items():
            packed.writestr(name, content)
    return data.getvalue()


def xlsx(rows):
    book, data = openpyxl.Workbook(), io.BytesIO()
    for row in rows:
        book.active.append(row)
    book.save(data)
    return data.getvalue()


def xls(rows):
    book, data = xlwt.Workbook(), io.BytesIO()
    sheet, dated = book.add_sheet("Data"), xlwt.easyxf(num_format_str="dd/mm/yyyy hh:mm:ss")
    for number, row in enumerate(rows):
        for column, cell in enumerate(row):
            sheet.write(number, column, cell, *[dated] * isinstance(cell, datetime))
    book.save(data)
    return data.getvalue()


STATUS = place_meter(NETWORK, "status", 0, 0, name="BRK")
