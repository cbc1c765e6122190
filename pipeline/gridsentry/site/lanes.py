"""Lanes: the units of work. A lane is one stream's scans on one partition."""

from dataclasses import dataclass

import numpy as np

from gridsentry.arrays import Ints, Mask
from gridsentry.detect.residual.calibration import Calibration
from gridsentry.detect.residual.conditioning import Conditioning
from gridsentry.detect.residual.source import AreaModel
from gridsentry.grid.areas import meters_near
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
    scored: the meters whose residuals count towards its level.
    """

    partition: int
    area: str
    stream: int
    meters: Ints
    watched: Mask
    modelled: Mask
    scored: Mask

    @property
    def name(self) -> str:
        return f"{self.area or '*'}/{self.stream}"


def lay_lanes(site: Site, timing: Timing) -> list[Lane]:
    settings = site.settings
    area_of = np.array([meter.area for meter in site.meters])
    readable = np.isin([meter.kind for meter in site.meters], KINDS_READ[settings.model])
    nothing = np.zeros(len(area_of), bool)
    lanes = []

    def add(partition: int, area: str, stream: int, *masks: Mask) -> None:
        meters = np.flatnonzero(np.any(masks, axis=0))
        if len(meters):
            lanes.append(Lane(partition, area, stream, meters, *(mask[meters] for mask in masks)))

    central = settings.projection == "central"
    for stream in range(len(timing.streams)):
        usable = readable & (timing.stream_of <= stream)
        if central:
            add(SITE_WIDE, "", stream, nothing, usable, usable)
        for partition, area in enumerate(settings.areas, SITE_WIDE + 1):
            scored = nothing if central else usable & (area_of == area)
            near = usable & meters_near(site.network, site.meters, scored, settings.overlap_depth)
            watched = (area_of == area) & (timing.stream_of == stream)
            add(partition, area, stream, watched, near, scored)
    return lanes


def area_model(site: Site, lane: Lane, calibration: Calibration) -> AreaModel:
    """A lane's model, before anything is known about its residuals."""
    meters = lane.meters[lane.modelled]
    return AreaModel(
        calibration.applied_to(site.network),
        [site.meters[meter] for meter in meters],
        lane.scored[lane.modelled],
        site.settings.model,
        calibration.gain[meters],
        calibration.offset[meters],
        Conditioning.neutral(len(meters)),
    )
