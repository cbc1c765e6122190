"""What the commands and the Python API both do, from paths to results."""

import logging
from collections.abc import Callable, Generator, Sequence
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd

from gridsentry.engine.local import replay_locally
from gridsentry.formats.recording import Recording, read_recording
from gridsentry.site.fit_file import write_fit
from gridsentry.site.fitting import Progress, fit_history
from gridsentry.site.folder import FIT_FILE, Site, open_site
from gridsentry.site.plan import Plan
from gridsentry.site.timing import learn_timing
from gridsentry.stages.alarm import Alarm
from gridsentry.times import format_duration

Source: TypeAlias = Path | pd.DataFrame

_log = logging.getLogger("gridsentry")


def tell(notes: Sequence[str]) -> None:
    for note in notes:
        _log.warning("%s", note)


def load_site(folder: Path, *, with_fit: bool = True) -> Site:
    site = open_site(folder, with_fit=with_fit)
    tell(site.notes)
    return site


def load_recording(site: Site, sources: Sequence[Source]) -> Recording:
    recording = read_recording(sources, site.ids)
    tell(recording.notes)
    return recording


def make_plan(site: Site, recording: Recording | None = None) -> Plan:
    """Warns when the site has no fit, or the recording does not suit the one that it has."""
    timing = (
        learn_timing(recording, site.meters, site.settings.scan_interval) if recording else None
    )
    plan = Plan(site, timing)
    if site.fit is None and plan.scoring_lanes:
        _log.warning(
            "%s has no fit, so it runs on the stated sigmas and line data. On real readings that"
            " gives false alarms, and `transfer` stays off: run `gridsentry fit` on clean history.",
            site.folder,
        )
    if not plan.timing_is_known:
        _log.warning("With no fit and no scan_interval, only equal timestamps form a scan.")
    if site.fit and timing:
        found, fitted = (
            np.median(t.interval_of[~site.is_status]) for t in (timing, site.fit.timing)
        )
        if not 0.75 < found / fitted < 1.5:
            _log.warning(
                "The recording has a reading every %s, and the fit a scan every %s. Readings"
                " between scans are skipped, and long gaps count as silence: fit at this rate.",
                *map(format_duration, (found, fitted)),
            )
    return plan


def fit_site(folder: Path, sources: Sequence[Source], progress: Progress = lambda *_: None) -> Plan:
    site = load_site(folder, with_fit=False)
    progress("Reading the history", 0.0)
    site = fit_history(site, load_recording(site, sources), progress)
    assert site.fit
    write_fit(folder / FIT_FILE, site.fit)
    tell(site.notes)
    return Plan(site)


def replay_site(
    site: Site,
    recording: Recording,
    broker: str | None = None,
    workers: int = 1,
    progress: Callable[[float], None] = lambda _: None,
) -> Generator[Alarm, None, None]:
    if broker is None:
        yield from replay_locally(make_plan(site, recording), recording, progress)
        return
    # The Kafka clients take a while to load, and a local replay has no use for them.
    from gridsentry.engine.kafka.cluster import Cluster
    from gridsentry.engine.kafka.replay import replay_on_kafka

    cluster = Cluster(broker)
    yield from replay_on_kafka(make_plan(site, recording), recording, cluster, workers, progress)
