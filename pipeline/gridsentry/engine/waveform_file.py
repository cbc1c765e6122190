"""Checking a waveform file, through the usual stages, on a site made for the purpose."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from gridsentry.arrays import Floats, Ints
from gridsentry.detect.base import DISTURBANCE, Estimate
from gridsentry.detect.waveform.calibration import UnfitError, calibrate
from gridsentry.detect.waveform.harmonic import Harmonic
from gridsentry.detect.waveform.monitor import calibration_span
from gridsentry.detect.waveform.tracker import WaveformSettings
from gridsentry.detect.waveform.wording import why_unfit
from gridsentry.engine.feed import Feed
from gridsentry.engine.local import LocalEngine
from gridsentry.errors import InputError, some_of
from gridsentry.formats.cases.case import read_case
from gridsentry.formats.recordings.recording import Recording
from gridsentry.formats.recordings.triples import Triple, find_triples, named_triple
from gridsentry.formats.recordings.waveforms import Waveforms, read_waveforms
from gridsentry.grid.meters import off_grid_meter
from gridsentry.site.folder import Site
from gridsentry.site.plan import Plan
from gridsentry.site.settings import Settings, topic_safe
from gridsentry.stages.alarm import Alarm
from gridsentry.times import SECOND, format_duration


@dataclass(frozen=True)
class Checked:
    """What checking a waveform file found.

    `triples` names the three-phase sets that could be checked, and `notes` tells of the others.
    """

    start: int
    triples: list[str]
    alarms: list[Alarm]
    notes: list[str]

    def seconds(self, alarm: Alarm) -> float:
        return (alarm.time - self.start) / SECOND


def check_waveforms(path: Path, channels: str | None = None, cycles: int = 12) -> Checked:
    """Raises InputError when no triple can be checked."""
    waves = read_waveforms(path)
    triples = [named_triple(waves, channels)] if channels is not None else find_triples(waves)
    if not triples:
        raise InputError(
            f"{path}: found no three-phase voltage among {some_of(waves.names) or 'its columns'}."
            " Name one with --channels A,B,C."
        )
    stated = waves.frequency if 10 <= waves.frequency <= 1000 else None
    chosen = {"frequency": stated, "calibration_cycles": cycles, "estimate_every": "1ms"}
    settings = Settings.model_validate(
        {
            "name": topic_safe(path.stem),
            "areas": ["1"],
            "detectors": ["harmonic"],
            "harmonic": chosen,
        }
    )
    checked, alarms, faults = [], [], []
    for triple in triples:
        names, values = _phases(waves, triple)
        device = ", ".join(waves.names[at] for at in triple)
        meters = [
            off_grid_meter(
                name, "wave", "1", unit=waves.units[triple[0]], device=device, phase=phase
            )
            for name, phase in zip(names, "ABC", strict=True)
        ]
        site = Site(Path(), settings, read_case(None).network, meters)
        found = _alarms(site, Recording(waves.times, values))
        if found is None:
            why = _why_not(waves.times, values, names, site.detector_settings(Harmonic.name))
            faults.append(f"{path}: cannot check {device}. {why}")
        else:
            checked.append(device)
            alarms += found
    if not checked:
        raise InputError("\n".join(faults))
    alarms.sort(key=lambda alarm: alarm.time)
    return Checked(int(waves.times[0]), checked, alarms, waves.notes + faults)


def _phases(waves: Waveforms, triple: Triple) -> tuple[list[str], Floats]:
    names, values = [waves.names[at] for at in triple], waves.values[:, triple]
    if len(triple) == 3:
        return names, values
    # Two that share their second line, as AB and CB do, are 60 degrees apart and not 120.
    sign = 1 if np.nansum(values[:, 0] * values[:, 1]) < 0 else -1
    third = values[:, 0] + sign * values[:, 1]
    return [*names, (" + " if sign > 0 else " - ").join(names)], np.column_stack([values, third])


def _alarms(site: Site, recording: Recording) -> list[Alarm] | None:
    """None when the detector never came to track the voltage."""
    engine, alarms, tracked = LocalEngine(Plan(site), replay=True), [], False
    for batch, _ in Feed(site, recording).replay():
        for record in engine.run(batch):
            tracked |= isinstance(record, Estimate)
            # A recorder's pause is no silent meter.
            if isinstance(record, Alarm) and record.detector == Harmonic.name:
                tracked |= record.kind == DISTURBANCE
                alarms.append(record)
    return alarms if tracked else None


def _why_not(times: Ints, values: Floats, names: list[str], settings: WaveformSettings) -> str:
    span, cycles = calibration_span(settings), settings.calibration_cycles
    cycle, length, rows = span / cycles, times[-1] - times[0], times < times[0] + span
    short = (
        f"The record is too short to calibrate on: that takes {cycles} steady cycles"
        f" ({format_duration(span)}), with more samples after them, and"
    )
    try:
        if length >= 2 * cycle:
            calibrate(times[rows], values[rows], settings.frequency)
    except UnfitError as fault:
        if fault.dead or length > span:
            reason = why_unfit(fault, names)
            return f"{reason if fault.dead else reason.capitalize()}."
    if length > span + cycle:
        return f"{short} it pauses too soon. Try fewer with --cycles."
    hint = " Try fewer with --cycles." if length > 4 * cycle else ""
    return f"{short} it lasts {format_duration(length)}.{hint}"
