"""GridSentry detects falsified power-grid telemetry.

The names in `__all__` are the whole Python API. They load on first use, so that the command line
starts quickly.
"""

import importlib
from typing import TYPE_CHECKING, Any

from gridsentry.errors import GridSentryError, InputError

if TYPE_CHECKING:
    from gridsentry.api import check, compare, fit, init, replay
    from gridsentry.consumer import Alarm, Suspect, read_alarms
    from gridsentry.detect.residual.statistics.statistic import Scope, Statistic, StatisticSettings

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

_NAMES_BY_MODULE = {
    "api": ("check", "compare", "fit", "init", "replay"),
    "consumer": ("Alarm", "Suspect", "read_alarms"),
    "detect.residual.statistics.statistic": ("Scope", "Statistic", "StatisticSettings"),
}


def __getattr__(name: str) -> Any:
    for module, names in _NAMES_BY_MODULE.items():
        if name in names:
            return getattr(importlib.import_module(f"gridsentry.{module}"), name)
    raise AttributeError(f"module 'gridsentry' has no attribute {name!r}")
