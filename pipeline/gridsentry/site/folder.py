"""Making a site's folder, and reading one."""

from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from gridsentry.arrays import Mask
from gridsentry.detect.registry import SETTINGS
from gridsentry.errors import InputError, raise_faults, some_of
from gridsentry.formats.cases import Case, read_case
from gridsentry.formats.toml import read_toml
from gridsentry.grid.areas import cut_into_areas, sensible_area_count
from gridsentry.grid.meters import Meter, meter_everything
from gridsentry.grid.model import KINDS_READ
from gridsentry.grid.network import Network
from gridsentry.grid.topology import passive_buses
from gridsentry.site.fit_file import Fit, read_fit
from gridsentry.site.meter_list import meters_text, read_meters
from gridsentry.site.settings import (
    NAME,
    NAME_RULE,
    Settings,
    known_detector,
    settings_text,
    topic_safe,
)
from gridsentry.state import digest

SETTINGS_FILE = "site.toml"
METERS_FILE = "meters.csv"
CASE_FILE = "case.m"
FIT_FILE = "fit.npz"


@dataclass(frozen=True, eq=False)
class Site:
    """`notes` tells of anything in its files that was not used."""

    folder: Path
    settings: Settings
    network: Network
    meters: list[Meter]
    fit: Fit | None = None
    notes: list[str] = field(default_factory=list)

    @cached_property
    def ids(self) -> list[str]:
        return [meter.id for meter in self.meters]

    @cached_property
    def devices(self) -> dict[str, list[int]]:
        """Each device's meters, as positions in `meters`."""
        devices: dict[str, list[int]] = {}
        for position, meter in enumerate(self.meters):
            devices.setdefault(meter.device, []).append(position)
        return devices

    @cached_property
    def basis(self) -> str:
        """A hash of what a fit depends on. Other settings can change with no new fit."""
        settings, network = self.settings, self.network
        lines = [getattr(network.branches, part.name) for part in fields(network.branches)]
        # Rounded, since the last bits of a sine differ from one machine to another.
        grid = [np.round(part + 0.0, 9).tolist() for part in (*lines, network.buses.shunt)]
        meters = [(m.id, m.kind, m.bus, m.branch, m.sigma, m.unit, m.area) for m in self.meters]
        method = (settings.model, settings.projection, settings.overlap_depth)
        return digest(
            network.base_mva, grid, meters, method, settings.scan_interval, self.passive.tolist()
        )

    @cached_property
    def is_status(self) -> Mask:
        return np.array([meter.kind == "status" for meter in self.meters])

    @cached_property
    def passive(self) -> Mask:
        """The buses that the case lets us hold to zero injection."""
        return passive_buses(self.network) & self.settings.zero_injection

    def detector_settings(self, detector: str) -> Any:
        return getattr(self.settings, detector, None) or SETTINGS[detector]()

    def with_settings(self, **changes: object) -> "Site":
        return replace(self, settings=self.settings.model_copy(update=changes))

    def with_detectors(self, detectors: list[str] | None) -> "Site":
        if not detectors:
            return self
        try:
            return self.with_settings(detectors=list(dict.fromkeys(map(known_detector, detectors))))
        except ValueError as fault:
            raise InputError(f"--detector: {fault}.") from None


def read_settings(folder: Path) -> Settings:
    if not (folder / SETTINGS_FILE).is_file():
        raise InputError(
            f"{folder}: there is no {SETTINGS_FILE} here. Make a site with"
            f" `gridsentry init CASE -o {folder}`."
        )
    return read_toml(folder / SETTINGS_FILE, Settings)


def open_site(folder: Path, *, with_fit: bool = True) -> Site:
    settings, notes = read_settings(folder), list[str]()
    network = read_case((folder / settings.case).absolute()).network
    meters = _with_areas(read_meters(folder / METERS_FILE, network, notes), network)
    _check_devices(meters, folder / METERS_FILE)
    if unlisted := sorted({meter.area for meter in meters} - set(settings.areas)):
        raise InputError(
            f"{folder / METERS_FILE} has meters in area {some_of(unlisted)}, which"
            f" {SETTINGS_FILE} does not list. Add that at the end of `areas`."
        )
    if not any(meter.kind in KINDS_READ[settings.model] for meter in meters):
        raise InputError(
            f"{folder / METERS_FILE}: the {settings.model} model can check none of these meters."
            f" It reads the kinds {', '.join(KINDS_READ[settings.model])}."
        )
    site = Site(folder, settings, network, meters, notes=notes)
    if not with_fit or not (folder / FIT_FILE).exists():
        return site
    fit = read_fit(folder / FIT_FILE)
    if fit.basis != site.basis:
        raise InputError(
            f"{folder / FIT_FILE}: the case, meters or model have changed since this fit."
            " Run `gridsentry fit` again, or remove the file to run with no fit."
        )
    return replace(site, fit=fit)


def create_site(
    case: str | Path,
    folder: Path,
    meter_list: Path | None = None,
    areas: int | None = None,
    name: str | None = None,
) -> Site:
    """With no meter list, meter everything."""
    grid, notes = read_case(case), list[str]()
    network = grid.network
    listed = read_meters(meter_list, network, notes) if meter_list else meter_everything(network)
    meters = assign_areas(listed, network, areas)
    _check_devices(meters, meter_list or folder)
    name = topic_safe(folder.resolve().name) if name is None else name
    if not NAME.fullmatch(name):
        raise InputError(f"The name {name!r} will not do: {NAME_RULE}.")
    return replace(write_site(folder, grid, meters, {"name": name}), notes=notes)


def assign_areas(meters: list[Meter], network: Network, count: int | None) -> list[Meter]:
    """Areas come from `count`, else the meters, else the case, else a sensible cut."""
    if count is not None and not 1 <= count <= network.bus_count:
        raise InputError(f"--areas is {count}. Give 1 to {network.bus_count}, the number of buses.")
    stated = any(meter.area for meter in meters) or len(set(network.buses.area)) > 1
    if count is None and stated:
        return _with_areas(meters, network)
    area = cut_into_areas(network, count or sensible_area_count(network.bus_count))
    # A device speaks for one area, even if its meters lie in two.
    first_bus = {meter.device: meter.bus for meter in reversed(meters)}
    return [replace(meter, area=str(area[first_bus[meter.device]])) for meter in meters]


def area_names(meters: list[Meter]) -> list[str]:
    return sorted({meter.area for meter in meters}, key=lambda area: (len(area), area))


def write_site(folder: Path, case: Case, meters: list[Meter], settings: dict[str, object]) -> Site:
    texts = {
        CASE_FILE: case.text,
        METERS_FILE: meters_text(meters, case.network),
        SETTINGS_FILE: settings_text({"areas": area_names(meters), **settings}),
    }
    if taken := [file for file in (*texts, FIT_FILE) if (folder / file).exists()]:
        raise InputError(f"{folder}: it already holds {some_of(taken)}. Choose another folder.")
    folder.mkdir(parents=True, exist_ok=True)
    for file, text in texts.items():
        (folder / file).write_text(text, encoding="utf-8")
    return open_site(folder)


def _with_areas(meters: list[Meter], network: Network) -> list[Meter]:
    """A meter with no area takes its device's, its bus's other meters', or the case's."""
    by_bus = {meter.bus: meter.area for meter in meters if meter.area}
    by_device = {meter.device: meter.area for meter in meters if meter.area}
    for meter in meters:
        in_case = str(abs(network.buses.area[meter.bus]))
        by_device.setdefault(meter.device, by_bus.get(meter.bus, in_case))
    return [replace(meter, area=meter.area or by_device[meter.device]) for meter in meters]


def _check_devices(meters: list[Meter], path: Path) -> None:
    areas: dict[str, set[str]] = {}
    for meter in meters:
        areas.setdefault(meter.device, set()).add(meter.area)
    raise_faults(
        [
            f"{path}: the device {device!r} has meters in areas {some_of(sorted(names))}. A device"
            " publishes to one area's topic, so give them one area or separate devices."
            for device, names in areas.items()
            if len(names) > 1
        ]
    )
