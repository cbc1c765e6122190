"""An alarm as one line of ArcSight's Common Event Format."""

from functools import cache
from importlib.metadata import version

from gridsentry.errors import printable
from gridsentry.stages.alarm import CLEARED, Alarm

_SEVERITIES = {"critical": 9, "warning": 6, "info": 3}
_HEADER_ESCAPES = {"|": r"\|"}
_EXTENSION_ESCAPES = {"=": r"\=", "\n": r"\n", "\r": r"\r"}
_CUT = "..."


def cef_line(alarm: Alarm) -> str:
    """The fields' sizes keep a syslog message in the 2,048 bytes that receivers should take."""
    header = [
        "CEF:0|GridSentry|GridSentry",
        _version(),
        _escaped(f"{alarm.kind}:{alarm.state}", _HEADER_ESCAPES, 32),
        _escaped(alarm.summary, _HEADER_ESCAPES, 160),
        str(0 if alarm.state == CLEARED else _SEVERITIES.get(alarm.severity, 6)),
    ]
    fields = [
        _field("externalId", alarm.id, 40),
        f"rt={alarm.time // 1000} start={alarm.onset // 1000}",
        _field("cat", alarm.kind, 16),
        _field("act", alarm.state, 16),
    ]
    labelled = [
        ("site", alarm.site, 64),
        ("episode", alarm.episode, 40),
        ("detector", alarm.detector, 40),
        ("areas", ",".join(alarm.areas), 100),
        ("suspects", ",".join(suspect.id for suspect in alarm.suspects), 400),
        ("event", alarm.event, 40),
    ]
    for number, (label, text, most) in enumerate(labelled, 1):
        if text:
            fields += [f"cs{number}Label={label}", _field(f"cs{number}", text, most)]
    return "|".join([*header, " ".join([*fields, _field("msg", alarm.summary, 500)])])


@cache
def _version() -> str:
    return version("gridsentry")


def _field(key: str, text: str, most: int) -> str:
    return f"{key}={_escaped(text, _EXTENSION_ESCAPES, most)}"


def _escaped(text: str, escapes: dict[str, str], most: int) -> str:
    """In `most` bytes, and never cut inside a character or an escape."""
    pieces = [escapes.get(c) or printable(c).replace("\\", r"\\") for c in text[: most + 1]]
    size = len("".join(pieces).encode())
    if size <= most:
        return "".join(pieces)
    while size > most - len(_CUT):
        size -= len(pieces.pop().encode())
    return "".join(pieces) + _CUT
