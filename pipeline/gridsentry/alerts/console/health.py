"""How the devices and the workers are doing."""

from collections import defaultdict
from collections.abc import Iterable, Mapping

import numpy as np

from gridsentry.alerts.console.drawing import Json
from gridsentry.engine.kafka.state.tasks import AREA, FUSION, task_name
from gridsentry.site.folder import Site
from gridsentry.stages.alarm import Alarm
from gridsentry.stages.area.silence import DETECTOR as SILENCE
from gridsentry.stages.records import Progress, Window
from gridsentry.times import SECOND

_STALLED_AFTER = 20 * SECOND
_GAPPY_SHARE = 0.05
_DEVICES_LISTED = 50


class Health:
    """Tracks each device's missing readings, and each worker's progress."""

    def __init__(self, site: Site) -> None:
        self._devices = list(site.devices)
        self._area_of = {meter.device: meter.area for meter in site.meters}
        self._position = {name: at for at, name in enumerate(site.ids)}
        number = {name: at for at, name in enumerate(self._devices)}
        self._device_of = np.array([number[meter.device] for meter in site.meters])
        self._missing = np.full(len(site.meters), np.nan)
        self._tasks = {task_name(FUSION): "Fusion", task_name(AREA): "Site-wide"}
        listed, metered = site.settings.areas, set(self._area_of.values())
        self._areas = [area for area in listed if area in metered]
        self._tasks |= {task_name(AREA, listed.index(a) + 1): f"Area {a}" for a in self._areas}
        self._progress: dict[str, Progress] = {}
        self._lanes = defaultdict[str, set[str]](set)
        streams = site.fit.timing.stream_of.tolist() if site.fit else [0] * len(site.meters)
        for meter, stream in zip(site.meters, streams, strict=True):
            self._lanes[f"area {meter.area}/{stream}"].add(meter.device)

    def take_window(self, window: Window) -> None:
        for meter, share in zip(window.meters, window.missing.tolist(), strict=False):
            if meter in self._position:
                self._missing[self._position[meter]] = share

    def take_progress(self, progress: Progress) -> None:
        if progress.task in self._tasks:
            self._progress[progress.task] = progress

    def devices(self, open_alarms: Iterable[Alarm]) -> Json:
        """Counts, and the worst of those that are silent or lose readings."""
        silent = set[str]()
        for alarm in (alarm for alarm in open_alarms if alarm.detector == SILENCE):
            # The alarm for a whole lane names only a few of its devices.
            silent |= self._lanes.get(alarm.cause, set()) | {s.id for s in alarm.suspects}
        known, count = ~np.isnan(self._missing), len(self._devices)
        meters = np.maximum(np.bincount(self._device_of[known], minlength=count), 1)
        shares = np.bincount(self._device_of[known], self._missing[known], count) / meters
        troubled: list[Json] = [
            {"name": name, "area": self._area_of[name], "silent": name in silent, "missing": share}
            for name, share in zip(self._devices, shares.tolist(), strict=True)
            if name in silent or share >= _GAPPY_SHARE
        ]
        troubled.sort(key=lambda device: (not device["silent"], -device["missing"]))
        quiet = sum(device["silent"] for device in troubled)
        counts = {"count": count, "silent": quiet, "gappy": len(troubled) - quiet}
        return {**counts, "worst": troubled[:_DEVICES_LISTED]}

    def workers(self, now: int) -> list[Json]:
        rows = []
        for task, title in self._tasks.items():
            if progress := self._progress.get(task):
                state = "running" if now - progress.clock < _STALLED_AFTER else "stalled"
                known = {"scan": progress.last_scan, "missing": progress.missing}
                rows.append({"task": title, "state": state, "worker": progress.worker, **known})
            elif task != task_name(AREA):
                rows.append({"task": title, "state": "never run", "worker": ""})
        return rows

    def in_one_process(self, watermarks: Mapping[str, int]) -> list[Json]:
        """With no Kafka there are no workers to report."""
        same = {"state": "running", "worker": "this process"}
        return [
            {"task": f"Area {area}", "scan": watermarks.get(area), **same} for area in self._areas
        ]
