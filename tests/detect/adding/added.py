"""A small detector of each kind, which the package knows nothing of."""

import numpy as np
from pydantic import Field

from gridsentry import Statistic, StatisticSettings
from gridsentry.detect.base import Findings, Report
from gridsentry.detect.residual.watchers.watcher import Watcher
from gridsentry.detect.standalone import Standalone, Unit
from gridsentry.options import Options


class Energy(Statistic):
    """The chi-square test, scan by scan."""

    default = True

    class Settings(StatisticSettings):
        step: float = Field(default=1.0, description=StatisticSettings.about("step"))

    def update(self, residual, reach, counted):
        excess = np.nansum(residual[:, counted] ** 2 - 1, axis=1)
        return np.maximum(excess / np.sqrt(counted.sum()), 0)


class Limit:
    """In alarm while a condition holds."""

    in_alarm = False

    def turns(self, name, times, condition):
        turned = np.diff(condition, prepend=self.in_alarm)
        self.in_alarm = bool(condition[-1])
        pairs = zip(times[turned].tolist(), condition[turned].tolist(), strict=True)
        return [Report(name, "limit", time, float(on), summary=name) for time, on in pairs]

    def snapshot(self):
        return {"in_alarm": self.in_alarm}

    def restore(self, state):
        self.in_alarm = state["in_alarm"]


class Swing(Limit, Watcher):
    """An estimated injection beyond any in the history."""

    default = True

    class Settings(Options):
        margin: float = Field(default=0.05, description="In pu.")

    @classmethod
    def learn(cls, area, history):
        return {"largest": np.nanmax(np.abs(history.injections), axis=0)}

    def __init__(self, area, settings, learned):
        self.limit = 1.5 * learned["largest"] + settings.margin

    def update(self, times, residuals):
        return self.turns("swing", times, (np.abs(residuals.injections) > self.limit).any(axis=1))


class Overvoltage(Limit, Standalone):
    """A voltage reading well above any in the history."""

    default = True

    @classmethod
    def units(cls, network, meters, settings):
        return [Unit("", tuple(at for at, meter in enumerate(meters) if meter.kind == "v"))]

    @classmethod
    def learn(cls, setup, times, values):
        return {"highest": np.nanmax(values, axis=0)}

    def __init__(self, setup, learned):
        self.limit = 1.05 * learned["highest"]

    def update(self, times, values):
        return Findings(self.turns("overvoltage", times, (values > self.limit).any(axis=1)))
