"""What the console's tests share."""

import json
import urllib.error
import urllib.request
from dataclasses import replace
from pathlib import Path

import numpy as np

from gridsentry.addresses import LOOPBACK, Address
from gridsentry.alerts.console.access import Access
from gridsentry.alerts.console.server import serving
from gridsentry.detect.base import Report, Suspect, Trace
from gridsentry.formats.cases.case import read_case
from gridsentry.grid.meters import meter_everything
from gridsentry.site.folder import Site, assign_areas
from gridsentry.site.settings import Settings
from gridsentry.stages.alarm import Alarm
from gridsentry.stages.records import Levels
from gridsentry.times import SECOND

TOKEN = "a-token-for-the-tests"
START = 1_718_697_600 * SECOND
METER = "P 4-5/1"


def site_of(case="case14", meters=None, name="plant"):
    network = read_case(case).network
    meters = meters or assign_areas(meter_everything(network), network, None)
    areas = sorted({meter.area for meter in meters}, key=lambda area: (len(area), area))
    return Site(Path(), Settings(name=name, areas=areas), network, meters)


def at(scan):
    return START + scan * SECOND


def alarm(episode="e1", state="raised", suspect=METER, scan=105, **changes):
    suspects = (Suspect(suspect, at(100), 20.0, 4.0, 1.0, "MW"),)
    about = ("false-data", "signed", "critical", at(scan), at(100), ("1",), suspects)
    words = (f"{suspect} reads too high", "plant", "sum", 30.0, 20.0)
    return replace(Alarm(f"{episode} {state}", episode, state, *about, *words), **changes)


def silence(device, **changes):
    about = {"kind": "data-quality", "detector": "silence", "cause": f"device {device}"}
    return alarm("quiet", suspect=device, severity="warning", **about | changes)


def levels(lane, sequence, scan, level=None, threshold=20.0, plan="plan"):
    reports = () if level is None else (Report("signed", "sum", at(scan), level),)
    return Levels(plan, lane, sequence, reports, at(scan), thresholds={"signed": threshold})


def trace(first, stop, meter=METER):
    """The meter reads 4 too high from scan 100."""
    scans = np.arange(first, stop)
    implied = 50 + np.sin(scans / 9)
    return Trace(meter, "MW", at(scans), implied + 4 * (scans >= 100), implied)


def served(board, token=None, port=0):
    return serving(board, Access(Address(LOOPBACK, port), token))


def ask(url, body=None, headers=None):
    """The status, text and headers. With a body it posts JSON."""
    data = body if body is None or isinstance(body, bytes) else json.dumps(body).encode()
    request = urllib.request.Request(
        url, data, {"Content-Type": "application/json"} | (headers or {})
    )
    try:
        response = urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request)
    except urllib.error.HTTPError as refusal:
        response = refusal
    with response:
        return response.status, response.read().decode(), response.headers
