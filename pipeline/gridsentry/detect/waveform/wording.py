"""The reports of a waveform detector."""

from collections.abc import Sequence

import numpy as np

from gridsentry.arrays import Floats
from gridsentry.detect.base import DATA_QUALITY, DISTURBANCE, STRONG, Report, Suspect
from gridsentry.detect.waveform.calibration import Calibration, UnfitError
from gridsentry.grid.meters import Meter

# A phase is named when its squared error is this share of the worst one's.
_NAMED_SHARE = 0.25


def why_unfit(fault: UnfitError, names: Sequence[str]) -> str:
    dead = [names[phase] for phase in fault.dead]
    if not dead:
        return str(fault)
    return f"{', '.join(dead)} {'are dead channels' if dead[1:] else 'is a dead channel'}: {fault}"


class Wording:
    """Writes the reports of one detector on one device."""

    def __init__(self, detector: str, meters: Sequence[Meter]) -> None:
        self._detector, self._meters, self._device = detector, meters, meters[0].device
        self._cause, self._unfit_cause = f"wave {self._device}", f"calibration {self._device}"

    def alarm(
        self, time: int, onset: int, normal: Calibration, errors: Floats | None, looks: str = ""
    ) -> Report:
        """The report of an alarm. `errors` is each phase's mean squared error.

        With no errors to go by, it names the device and no phase.
        """
        suspects, what = [Suspect(self._device, onset, STRONG)], "the voltage has left its waveform"
        if errors is not None:
            order = np.argsort(-errors, kind="stable")
            named = order[errors[order] >= _NAMED_SHARE * errors.max()].tolist()
            suspects = [self._suspect(phase, onset, normal, errors[phase]) for phase in named]
            phases = ", ".join(self._meters[phase].phase for phase in sorted(named))
            what = (
                f"{'phases' if named[1:] else 'phase'} {phases} left the waveform by about"
                f" {100 * float(f'{np.sqrt(errors.max()):.2g}'):.6g}% of the peak"
            )
        summary = f"{self._device}: {what}, from a disturbance or tampering"
        summary += f"; it looks like {looks}" if looks else ""
        return Report(
            self._detector, self._cause, time, 1.0, tuple(suspects), DISTURBANCE, summary=summary
        )

    def _suspect(self, phase: int, onset: int, normal: Calibration, error: float) -> Suspect:
        meter, size = self._meters[phase], float(np.sqrt(error))
        score = max(size / float(np.sqrt(normal.noise[0, phase] + 1e-8)), STRONG)
        return Suspect(meter.id, onset, score, None, size * float(normal.peak[phase]), meter.unit)

    def cleared(self, time: int) -> Report:
        return Report(self._detector, self._cause, time, 0.0, kind=DISTURBANCE)

    def unfit(self, time: int, onset: int, fault: UnfitError) -> Report:
        ids = [meter.id for meter in self._meters]
        named = [ids[phase] for phase in fault.dead] or [self._device]
        suspects = tuple(Suspect(name, onset) for name in named)
        summary = f"{self._device} is not being checked, since {why_unfit(fault, ids)}"
        return Report(
            self._detector, self._unfit_cause, time, 1.0, suspects, DATA_QUALITY, "warning", summary
        )

    def fit_again(self, time: int) -> Report:
        return Report(self._detector, self._unfit_cause, time, 0.0, kind=DATA_QUALITY)
