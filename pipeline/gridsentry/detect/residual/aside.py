"""Setting aside a meter that stays bad, so that it cannot hide a later attack."""

from dataclasses import dataclass

import numpy as np

from gridsentry.detect.base import Report
from gridsentry.detect.residual.source import ResidualSource
from gridsentry.detect.residual.suspects import Evidence, SuspectFinder

# Evidence beyond ln M that a clean meter never gathers.
_CERTAIN = 40.0


@dataclass(frozen=True)
class SetAside:
    """An area also sets aside a neighbour's border meter, but leaves the alarm to its owner."""

    source: ResidualSource
    finder: SuspectFinder
    detector: str
    after: float

    def review(self, scan: int, time: int, evidence: Evidence) -> list[Report]:
        source, turned = self.source, []
        for meter in np.flatnonzero(~source.trusted).tolist():
            if evidence.excess[meter] < 0 and self.finder.looks_clean(scan, meter):
                turned.append(meter)
        lasting = (evidence.excess >= _CERTAIN) & (evidence.onset <= time - self.after)
        if (lasting & source.trusted).any():
            suspects = self.finder.find(scan, evidence, source.trusted)
            turned += [m for m in suspects if lasting[m] and not self.finder.looks_clean(scan, m)]
        reports = []
        for meter in turned:
            bad = bool(source.trusted[meter])
            source.trust(meter, not bad)
            if source.area.scored[meter]:
                suspect = self.finder.describe(scan, meter, evidence)
                cause = f"meter {suspect.id}"
                reports.append(Report(self.detector, cause, time, float(bad), (suspect,) * bad))
        return reports
