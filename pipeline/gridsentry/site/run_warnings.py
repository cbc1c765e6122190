"""What a user should know before trusting a run: no fit, or readings that do not suit it."""

from collections.abc import Iterator

import numpy as np

from gridsentry.formats.recordings.recording import Recording
from gridsentry.site.folder import Site
from gridsentry.site.plan import Plan
from gridsentry.times import format_duration


def run_warnings(plan: Plan, recording: Recording | None = None) -> Iterator[str]:
    """What to tell the user before this plan runs, live or on a `recording`."""
    site, timing = plan.site, plan.given_timing
    if site.fit is None and plan.scoring_lanes:
        yield (
            f"{site.folder} has no fit, so it runs on the stated sigmas and line data. On real"
            " readings that gives false alarms: run `gridsentry fit` on clean history."
        )
    for name in site.watchers:
        if any(name not in site.learned_on(lane.name) for lane in plan.scoring_lanes):
            yield f"`{name}` stays off until `gridsentry fit` has learned what it needs."
    if not plan.timing_is_known:
        yield "With no fit and no scan_interval, only equal timestamps form a scan."
    if recording:
        yield from pace_warnings(site, recording)
    if site.fit and timing:
        found, fitted = (
            np.median(t.interval_of[~site.is_position]) for t in (timing, site.fit.timing)
        )
        if not 0.75 < found / fitted < 1.5:
            yield (
                f"The recording has a reading every {format_duration(found)}, and the fit a scan"
                f" every {format_duration(fitted)}. Readings between scans are skipped, and long"
                " gaps count as silence: fit at this rate."
            )


def pace_warnings(site: Site, recording: Recording) -> Iterator[str]:
    """A warning if the recording seems to hold each value only when it changes."""
    read = np.isfinite(recording.values[:, ~site.is_position]).T
    gaps = [
        np.diff(recording.times[rows]) for rows in read[:: len(read) // 200 + 1] if rows.sum() > 20
    ]
    if (
        gaps
        and np.mean([np.quantile(each, 0.9) >= 2 * np.quantile(each, 0.2) for each in gaps]) > 0.3
    ):
        yield (
            "Many meters' readings come at uneven times. If the export stores a value only when it"
            " changes, give --on-change with the scan interval."
        )
