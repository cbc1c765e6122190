from pathlib import Path
from typing import Annotated

import typer

from gridsentry.cli.arguments import Json


def waveform(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A COMTRADE record or a CSV file.")],
    channels: Annotated[
        str | None,
        typer.Option(metavar="A,B,C", help="The three voltages. Unset: every triple in the file."),
    ] = None,
    cycles: Annotated[
        int, typer.Option(min=3, max=120, metavar="N", help="Steady cycles to calibrate on.")
    ] = 12,
    json: Json = False,
) -> None:
    """Check a file of three-phase voltage samples for disturbances and tampering, with no site."""
    from gridsentry.alerts.terminal import alarm_line
    from gridsentry.cli.output import log, print_json, results
    from gridsentry.engine.waveform_file import check_waveforms

    checked = check_waveforms(file, channels, cycles)
    for note in checked.notes:
        log.warning("%s", note)
    for alarm in checked.alarms:
        seconds = checked.seconds(alarm)
        if json:
            print_json({**alarm.to_json(), "seconds": seconds})
        else:
            results.print(f"{seconds:10.4f} s ", alarm_line(alarm), soft_wrap=True)
    episodes = len({alarm.episode for alarm in checked.alarms})
    log.info("Checked %s. Episodes: %d.", "; ".join(checked.triples), episodes)
