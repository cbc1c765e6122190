"""A site's readings as the data frames of one concentrator."""

from collections.abc import Iterator

import numpy as np

from gridsentry.arrays import Ints
from gridsentry.errors import InputError
from gridsentry.formats.recordings.c37118.config import (
    MOST_CHANNELS,
    NAME_BYTES,
    Analogue,
    Config,
    Phasor,
    Pmu,
    config_frames,
)
from gridsentry.formats.recordings.c37118.frames import Frame, Kind
from gridsentry.formats.recordings.c37118.readings import Layout, phasor_channels
from gridsentry.formats.recordings.recording import Recording
from gridsentry.formats.text.tables import name_key
from gridsentry.grid.meters import per_unit
from gridsentry.site.folder import Site
from gridsentry.times import SECOND

_PHASOR_UNITS = {"v": "V-LN", "i": "A"}
_MOST_DATAGRAM_BODY = 65_000


class PmuStream:
    """Encodes a site's readings as C37.118 frames.

    Meters whose aliases name a phasor go as phasors, in volts and amperes.

    The rest go as the analogues of a last, nameless station, so that their channels bear their
    ids. So do the phasors of a bus with no base voltage, which have no value in volts.
    """

    def __init__(self, site: Site, times: Ints) -> None:
        if any(meter.kind == "wave" for meter in site.meters):
            raise InputError("C37.118 carries no waveforms. Choose another scenario.")
        self._site = site
        stations = {device: self._pairs(device) for device in site.devices}
        self._pairs_of = {device: pairs for device, pairs in stations.items() if pairs}
        paired = {meter for pairs in stations.values() for pair in pairs for meter in pair}
        self._others = [meter for meter in range(len(site.meters)) if meter not in paired]
        pmus = [
            Pmu(device, code, tuple(self._phasor(size) for size, _ in pairs))
            for code, (device, pairs) in enumerate(self._pairs_of.items(), 1)
        ]
        if self._others:
            analogues = tuple(Analogue(site.ids[meter]) for meter in self._others)
            pmus.append(Pmu("", len(pmus) + 1, analogues=analogues))
        interval = float(np.median(np.diff(times))) if len(times) > 1 else SECOND
        rate = round(SECOND / interval) if interval <= SECOND else -round(interval / SECOND)
        self.config = Config(tuple(pmus), int(np.clip(rate, -0x7FFF, 0x7FFF)))
        self._layout = layout = Layout(self.config)
        if layout.dtype.itemsize > _MOST_DATAGRAM_BODY or len(layout.names) > MOST_CHANNELS:
            raise InputError(f"The scenario's {len(site.meters):,} meters do not fit in a frame.")

    @property
    def needs_config_3(self) -> bool:
        frames = config_frames(self.config, Kind.CONFIG_2, 0)
        longest = max(len(name.encode()) for name in (*self._site.ids, *self._pairs_of))
        return longest > NAME_BYTES or not frames or len(frames[0].body) > _MOST_DATAGRAM_BODY

    def _phasor(self, meter: int) -> Phasor:
        return Phasor(self._site.ids[meter], self._site.meters[meter].kind == "i")

    def _pairs(self, device: str) -> list[tuple[int, int]]:
        site, pairs = self._site, []
        for place in site.devices[device]:
            meter = site.meters[place]
            if meter.kind in _PHASOR_UNITS and site.network.buses.base_kv[meter.bus] > 0:
                names = phasor_channels(device, meter.id)
                size, angle = (site.naming.places.get(name_key(name)) for name in names)
                if size == place and angle is not None:
                    pairs.append((place, angle))
        return pairs

    def frames(self, recording: Recording, stream: int) -> Iterator[tuple[int, bytes]]:
        """Each scan's time and frame. What was not read then is sent as NaN, which means absent."""
        site, row = self._site, np.zeros(1, self._layout.dtype)
        blocks = [row[name] for name in self._layout.dtype.names or ()]
        places = [np.array(pairs) for pairs in self._pairs_of.values()]
        factors = np.array([float(meter.sign) for meter in site.meters])
        for size, angle in (pair for pairs in places for pair in pairs):
            meter = site.meters[size]
            unit = per_unit(_PHASOR_UNITS[meter.kind], site.network, meter.bus)
            factors[size] *= meter.per_unit / unit
            factors[angle] *= site.meters[angle].per_unit
        for block in blocks:
            block["frequency"] = (60, 0)
        for time, readings in zip(recording.times.tolist(), recording.values, strict=True):
            values = readings * factors
            for block, pairs in zip(blocks, places, strict=False):
                block["phasors"] = values[pairs]
            blocks[-1]["analogues"] = values[self._others]
            yield time, Frame(Kind.DATA, stream, row.tobytes(), *divmod(time, SECOND)).to_bytes()
