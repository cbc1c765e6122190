"""A meter list may come in any container that a recording may."""

import pandas as pd
import pytest

from gridsentry.site.meter_list import read_meters
from tests.formats.recordings.tables import NETWORK, xls, xlsx, zipped

LISTED = [
    ["id", "kind", "bus", "to_bus", "area", "alias", "sign"],
    ["a", "p", 1, 2, 3, "x | y", -1],
    ["b", "v", 2, None, 3, None, None],
]
TABLE = pd.DataFrame(LISTED[1:], columns=LISTED[0])


@pytest.mark.parametrize(
    "content",
    [
        xlsx([["Meters"], *LISTED, [], ["Checked in July"]]),
        xls(LISTED),
        TABLE.to_parquet(),
        TABLE.to_json(orient="records", lines=True).encode(),
        zipped(meters=TABLE.to_csv(index=False)),
    ],
    ids=["xlsx", "xls", "parquet", "json", "zip"],
)
def test_a_meter_list_in_any_kind_of_file(tmp_path, content):
    (tmp_path / "meters").write_bytes(content)
    found = [
        (m.id, m.branch, m.area, m.aliases, m.sign)
        for m in read_meters(tmp_path / "meters", NETWORK, [])
    ]
    assert found == [("a", 0, "3", ("x", "y"), -1), ("b", -1, "3", (), 1)]
