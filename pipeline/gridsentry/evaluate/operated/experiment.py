"""The tables of the experiment on an operated grid."""

from collections.abc import Iterator, Mapping, Sequence

import pandas as pd

from gridsentry.evaluate.operated.episodes import FALSE_ALARM, NOTICE, STALE_FIT, Episode, time_open
from gridsentry.evaluate.operated.study import Findings, Study
from gridsentry.evaluate.operated.trials import ATTACK_SCANS, TRIAL_SCANS, Answer
from gridsentry.evaluate.results import Plot, Result, Run, mean, period, share
from gridsentry.times import DAY, MINUTE, format_time

_Row = dict[str, object]
_EPISODE_COLUMNS = ["noise", "raised", "minutes", "counted_as", "detector", "kind", "summary"]


def operated(run: Run) -> list[Result]:
    """False alarms in 90 days, and delays, on case118 with taps, banks and seasons moving."""
    quick = Study("case14", run.seed, history=1, days=1, runs=2)
    study = run.size(quick, Study(seed=run.seed))
    return tables(study, study.run())


def tables(study: Study, findings: Mapping[str, Findings]) -> list[Result]:
    grid, results = f"an operated {study.case}", []
    if study.days:
        totals = pd.DataFrame(_totals(noise, found) for noise, found in findings.items())
        kinds = pd.DataFrame(row for each in findings.items() for row in _by_detector(*each))
        listed = [row for each in findings.items() for row in _episodes(*each)]
        results += [
            Result("operated", f"{study.days} clean days of {grid}; periods in days", totals),
            Result("operated-detectors", "Their episodes, by detector and kind", kinds),
            Result(
                "operated-episodes", "Each episode", pd.DataFrame(listed, columns=_EPISODE_COLUMNS)
            ),
        ]
    if study.runs:
        attacks = pd.DataFrame(
            {"noise": noise, "attack": name, **_answered(answers)}
            for noise, found in findings.items()
            for name, answers in found.answers.items()
        )
        title = (
            f"{study.runs} runs of each attack on {grid}. Each lasts {ATTACK_SCANS} scans, and has"
            f" {TRIAL_SCANS - ATTACK_SCANS} to clear; times in scans"
        )
        plot = Plot("attack", "to_name", "noise")
        results.append(Result("operated-attacks", title, attacks, plot))
    return results


def _totals(noise: str, found: Findings) -> _Row:
    false, notices, stale = (
        [episode for episode in found.episodes if episode.counted_as == count]
        for count in (FALSE_ALARM, NOTICE, STALE_FIT)
    )
    span = found.end - found.start
    return {
        "noise": noise,
        "false_alarms": len(false),
        "asked_period": found.plan.settings.false_alarm_period / DAY,
        **period("period", len(false), span / DAY),
        "share_in_alarm": time_open(false) / span,
        "notices": len(notices),
        "stale_fit_warnings": len(stale),
    }


def _by_detector(noise: str, found: Findings) -> Iterator[_Row]:
    """A detector that was on and gave no false alarm has a row too."""
    groups: dict[tuple[str, str, str], list[Episode]] = {}
    for episode in found.episodes:
        key = (episode.counted_as, episode.alarm.detector, episode.alarm.kind)
        groups.setdefault(key, []).append(episode)
    noisy = {detector for counted_as, detector, _ in groups if counted_as == FALSE_ALARM}
    groups |= {(FALSE_ALARM, d, ""): [] for d in found.plan.settings.detectors if d not in noisy}
    for counted_as, detector, kind in sorted(groups):
        episodes = groups[counted_as, detector, kind]
        yield {
            "noise": noise,
            "counted_as": counted_as,
            "detector": detector,
            "kind": kind,
            "episodes": len(episodes),
            "share_open": time_open(episodes) / (found.end - found.start),
        }


def _episodes(noise: str, found: Findings) -> Iterator[tuple[object, ...]]:
    for episode in found.episodes:
        alarm = episode.alarm
        when = format_time(alarm.time), (episode.end - alarm.time) / MINUTE
        yield noise, *when, episode.counted_as, alarm.detector, alarm.kind, alarm.summary


def _answered(answers: Sequence[Answer]) -> dict[str, float]:
    """A mean is over the runs that got that far, and `cleared` is a share of those found."""
    found = [answer for answer in answers if answer.found is not None]
    return (
        share("found", [answer.found is not None for answer in answers])
        | share("named", [answer.named is not None for answer in answers])
        | mean("to_name", [answer.named for answer in answers if answer.named is not None])
        | share("cleared", [answer.cleared is not None for answer in found])
        | mean("to_clear", [answer.cleared for answer in found if answer.cleared is not None])
    )
