"""`balance`: AGC signals must keep the identities that hold whatever the load does."""

from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import numpy as np
from pydantic import Field

from gridsentry.arrays import Floats, Ints
from gridsentry.detect.agc.identities import identities
from gridsentry.detect.agc.imbalance import LEAST_SCANS, Imbalance, Law, complete, learn_law
from gridsentry.detect.agc.signals import Signals, control_unit
from gridsentry.detect.agc.verdict import Verdict
from gridsentry.detect.base import STRONG, Findings, Report
from gridsentry.detect.standalone import Setup, Standalone, Unit
from gridsentry.grid.meters import Meter
from gridsentry.grid.network import Network
from gridsentry.options import Options
from gridsentry.state import State

_CALM_SCANS = 32
_MOST_COMPLAINTS = 3


class BalanceSettings(Options):
    """The [balance] table of `site.toml`."""

    sigmas: float = Field(
        default=6.0, gt=0, description="The imbalance, in standard deviations, that alarms."
    )
    warm_up_scans: int = Field(
        default=1000,
        ge=LEAST_SCANS,
        le=20_000,
        description="With no fit, it learns from this many scans, which must be clean.",
    )


class Balance(Standalone):
    """Detects false AGC signals by the identities between them that hold whatever the load does.

    Two meters of one quantity agree, a tie flow follows the frequency difference across its line,
    and a set-point follows its area's control error. Each identity's coefficients and noise are
    learned from clean scans. Its imbalance is then summed over windows of several lengths, and
    alarms beyond `sigmas` standard deviations. The signals in the most broken identities are named
    first.

    Here the two ends of a tie-line stop agreeing at scan 1,200:

    >>> from gridsentry.grid.meters import off_grid_meter
    >>> from gridsentry.times import DAY, SECOND
    >>> ends = [off_grid_meter(f"TIE {a}-{b}", "ptie", a, to_area=b) for a, b in ("12", "21")]
    >>> random = np.random.default_rng(1)
    >>> flow = random.normal(size=(1300, 1)).cumsum(axis=0)
    >>> megawatts = flow * [1, -1] + random.normal(0, 0.5, (1300, 2))
    >>> megawatts[1200:, 0] += 10
    >>> setup = Setup(Network.empty(), ends, SECOND, 30 * DAY, BalanceSettings())
    >>> balance = Balance(setup, learned=None)
    >>> [report] = balance.update(np.arange(1300) * SECOND, megawatts).reports
    >>> report.time // SECOND, [suspect.id for suspect in report.suspects]
    (1202, ['TIE 1-2', 'TIE 2-1'])
    """

    Settings = BalanceSettings
    default = True

    @classmethod
    def units(cls, network: Network, meters: Sequence[Meter], settings: Any) -> list[Unit]:
        return [control_unit(meters)] if identities(Signals(meters)) else []

    @classmethod
    def learn(cls, setup: Setup, times: Ints, values: Floats) -> State:
        """Learn each identity's law. Any that the history cannot show is left to the stream."""
        signals, laws, faults = Signals(setup.meters), list[State | None](), []
        values = signals.in_hz_and_mw(values)
        for identity in identities(signals):
            rows, own = complete(identity, values)
            try:
                laws.append(asdict(learn_law(identity, times[rows], own)))
            except ValueError as fault:
                laws.append(None)
                faults.append(fault)
        if not any(laws):
            raise faults[0]
        return {"laws": laws}

    def __init__(self, setup: Setup, learned: State | None) -> None:
        self._signals, settings = Signals(setup.meters), setup.settings
        self._identities = identities(self._signals)
        laws = learned["laws"] if learned else [None] * len(self._identities)
        self._checks = [
            Imbalance(identity, law and Law(**law), settings.warm_up_scans)
            for identity, law in zip(self._identities, laws, strict=True)
        ]
        self._verdict = Verdict("balance", settings.sigmas, settings.sigmas / 2, _CALM_SCANS)

    def score(self, times: Ints, values: Floats) -> tuple[Floats, Ints]:
        """Take scans, and give their scores and onsets: (scans, identities)."""
        values = self._signals.in_hz_and_mw(values)
        scores, onsets = zip(*(check.update(times, values) for check in self._checks), strict=True)
        return np.column_stack(scores), np.column_stack(onsets)

    def update(self, times: Ints, values: Floats) -> Findings:
        return Findings(self._verdict.update(times, *self.score(times, values), self._blame))

    def _blame(self, broken: dict[int, float], now: Floats) -> tuple[dict[str, float], str]:
        """Rank the suspects by votes, and word the alarm.

        Each broken identity casts a vote against all its signals. One that holds casts half a vote:
        against them if its score is raised too, and otherwise in their favour.
        """
        votes, scores = dict[int, float](), dict[int, float]()
        for check, score in broken.items():
            for column in self._identities[check].columns:
                votes[column] = votes.get(column, 0) + 1
                # At least STRONG, so that an episode that is already open is updated to name it.
                scores[column] = max(scores.get(column, STRONG), score)
        compared = [self._identities[check] for check in broken if self._identities[check].compares]
        # A tie flow cannot vouch for these: equal errors at its two ends cancel.
        contradicted = {column for identity in compared for column in identity.columns}
        for check, identity in enumerate(self._identities):
            if identity.physical and check not in broken and np.isfinite(now[check]):
                for column in votes.keys() & identity.columns:
                    if now[check] > self._verdict.calm:
                        votes[column] += 0.5
                    elif identity.compares or column not in contradicted:
                        votes[column] -= 0.5
        ranked = sorted(votes, key=lambda column: -votes[column])
        complaints = [self._identities[check].complaint for check in broken]
        named = {self._signals.meters[column].id: scores[column] for column in ranked}
        return named, "; ".join(complaints[:_MOST_COMPLAINTS])

    def stand_down(self, time: int) -> list[Report]:
        for check in self._checks:
            check.forget_window()
        return self._verdict.stand_down(time)

    def snapshot(self) -> State:
        checks = [check.snapshot() for check in self._checks]
        return {"checks": checks, "broken": list(self._verdict.broken)}

    def restore(self, state: State) -> None:
        for check, saved in zip(self._checks, state["checks"], strict=True):
            check.restore(saved)
        self._verdict.broken = list(state["broken"])
