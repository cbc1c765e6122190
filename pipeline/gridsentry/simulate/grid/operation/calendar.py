"""Where a time lies in the day and in the year. The grid is in the north, and keeps UTC."""

import numpy as np

from gridsentry.arrays import Floats, Ints
from gridsentry.times import DAY, HOUR

YEAR = round(365.2425 * DAY)


def summer(times: Ints) -> Floats:
    """1 on 20 July, and -1 in January."""
    return np.cos(2 * np.pi * ((times - 200 * DAY) % YEAR) / YEAR)


def afternoon(times: Ints) -> Floats:
    """1 at 15:00, and -1 at 03:00."""
    return np.cos(2 * np.pi * ((times - 15 * HOUR) % DAY) / DAY)
