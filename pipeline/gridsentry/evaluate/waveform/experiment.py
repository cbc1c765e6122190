"""The `waveform` experiment."""

from gridsentry.evaluate.results import Result, Run
from gridsentry.evaluate.waveform import field, paper


def waveform(run: Run) -> list[Result]:
    """Tampered waveforms: estimates, delays, false alarms and adaptive sampling."""
    parts = (
        paper.delays,
        field.detection,
        field.false_alarms,
        field.adaptive_sampling,
        field.speed,
    )
    return [*paper.estimation(run), *(part(run) for part in parts)]
