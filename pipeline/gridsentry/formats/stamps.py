"""A recording's time column."""

import numpy as np
import pandas as pd

from gridsentry.arrays import Ints
from gridsentry.errors import InputError
from gridsentry.times import SECOND

# From 1990 to 2100, in epoch seconds.
_EPOCH_RANGE = (6.3e8, 4.1e9)


def parse_stamps(column: pd.Series, where: str) -> Ints:
    """ISO 8601, taken as UTC where it names no zone, or epoch seconds to nanoseconds."""
    if not pd.api.types.is_datetime64_any_dtype(column):
        text = column.fillna("").astype(str).str.strip()
        numbers = pd.to_numeric(text.str.replace(",", "."), errors="coerce")
        for ticks_a_second in (1, 1e3, 1e6, 1e9):
            if (numbers / ticks_a_second).between(*_EPOCH_RANGE).all():
                stamps: Ints = np.rint(numbers * (SECOND / ticks_a_second)).to_numpy(np.int64)
                return stamps
        iso = text.str.upper().str.replace(" UTC", "Z").str.replace(",", ".")
        iso = iso.where(iso.str.match(r"\d{4}[-/.]?\d\d?[-/.]?\d\d?([T ]|$)"))
        parsed = pd.to_datetime(iso, format="ISO8601", utc=True, errors="coerce")
    else:
        text, parsed = column.astype(str), pd.to_datetime(column, utc=True)
    if parsed.isna().any():
        row = parsed.isna().idxmax()
        raise InputError(
            f"{where} {row}: {text[row][:40]!r} is not a time that can be read."
            " Write it like 2020-07-17T03:20:00Z, or in epoch seconds."
        )
    return np.array(parsed.dt.as_unit("us").astype("int64"), np.int64)
