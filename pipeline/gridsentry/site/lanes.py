"""Lanes: the units of work. A lane is one stream's scans on one partition."""

from dataclasses import dataclass

import numpy as np

from gridsentry.arrays import Ints, Mask
from gridsentry.detect.residual.area_model import AreaModel
from gridsentry.detect.residual.calibration import Calibration
from gridsentry.detect.residual.conditioning import Conditioning
from gridsentry.grid.areas import meters_near
from gridsentry.grid.meters import Meter
from gridsentry.grid.model import KINDS_READ
from gridsentry.site.folder import Site
from gridsentry.site.timing import Timing

# Partition 0 serves what needs several areas, so that a new area never moves it.
SITE_WIDE = 0


@dataclass(frozen=True, eq=False)
class Lane:
    """`meters` are its columns, as positions in the site's list. The masks are over those.

    watched: the meters whose silence it reports.
    modelled: the meters in its estimate.
    switches: the statuses of the branches in its estimate.
    scored: the meters whose residuals count towards its level.
    """

    partition: int
    area: str
    stream: int
    meters: Ints
    watched: Mask
    modelled: Mask
    switches: Mask
    scored: Mask

    @property
    def name(self) -> str:
        return f"{self.area or '*'}/{self.stream}"

    @property
    def inputs(self) -> Ints:
        """The columns that its `AreaModel` reads."""
        return np.concatenate([np.flatnonzero(self.modelled), np.flatnonzero(self.switches)])


def lay_lanes(site: Site, timing: Timing, projection: str | None = None) -> list[Lane]:
    settings, lines = site.settings, site.network.branches
    projection = projection or settings.projection
    area_of, kind, bus, branch = (
        np.array([getattr(meter, name) for meter in site.meters])
        for name in ("area", "kind", "bus", "branch")
    )
    nothing, lanes = np.zeros(len(kind), bool), []

    def add(
        partition: int, area: str, stream: int, watched: Mask, near: Mask, scored: Mask
    ) -> None:
        touched = np.isin(lines.start, bus[near]) | np.isin(lines.end, bus[near])
        masks = (watched, near, (kind == "status") & touched[branch], scored)
        if len(meters := np.flatnonzero(np.any(masks, axis=0))):
            lanes.append(Lane(partition, area, stream, meters, *(mask[meters] for mask in masks)))

    for stream in range(len(timing.streams)):
        usable = np.isin(kind, KINDS_READ[settings.model]) & (timing.stream_of <= stream)
        if projection == "central":
            add(SITE_WIDE, "", stream, nothing, usable, usable)
        for partition, area in enumerate(settings.areas, SITE_WIDE + 1):
            scored = nothing if projection == "central" else usable & (area_of == area)
            near = usable & meters_near(site.network, site.meters, scored, _depth(site))
            # A status may come only when it changes, so its silence means nothing.
            watched = (area_of == area) & (timing.stream_of == stream) & (kind != "status")
            add(partition, area, stream, watched, near, scored)
    return lanes


def _depth(site: Site) -> int:
    return site.settings.overlap_depth if site.settings.projection == "overlap" else 0


def area_model(site: Site, lane: Lane, calibration: Calibration, firm: list[Meter]) -> AreaModel:
    """A lane's model, with the `firm` meters that it can use, before its residuals are known."""
    modelled = lane.meters[lane.modelled]
    meters = [site.meters[meter] for meter in modelled]
    own = np.r_[lane.scored[lane.modelled], [lane.area in ("", m.area) for m in firm]].astype(bool)
    scored = own & (np.arange(len(own)) < len(meters))
    near = own | meters_near(site.network, meters + firm, scored, _depth(site))
    near[: len(meters)] = True
    return AreaModel(
        calibration.applied_to(site.network),
        [meter for meter, kept in zip(meters + firm, near, strict=True) if kept],
        [site.meters[meter] for meter in lane.meters[lane.switches]],
        scored[near],
        site.settings.model,
        calibration.gain[modelled],
        calibration.offset[modelled],
        Conditioning.neutral(int(near.sum())),
    )
