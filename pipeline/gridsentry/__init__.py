"""GridSentry detects falsified power-grid telemetry.

The names in `__all__` are the whole Python API. They load on first use, so that the command line
starts quickly.
"""

import importlib
from typing import TYPE_CHECKING, Any

from gridsentry.errors import GridSentryError, InputError

if TYPE_CHECKING:
    from gridsentry.api import (
        Scope,
        Statistic,
        StatisticSettings,
        check,
        compare,
        fit,
        init,
        replay,
    )
    from gridsentry.consumer import Alarm, Suspect, read_alarms

__version__ = "0.1.0"

__all__ = [
    "Alarm",
    "GridSentryError",
    "InputError",
    "Scope",
    "Statistic",
    "StatisticSettings",
    "Suspect",
    "check",
    "compare",
    "fit",
    "init",
    "read_alarms",
    "replay",
]


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'gridsentry' has no attribute {name!r}")
    module = "consumer" if name in ("Alarm", "Suspect", "read_alarms") else "api"
    return getattr(importlib.import_module(f"gridsentry.{module}"), name)
