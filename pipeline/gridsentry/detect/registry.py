"""Every detector that a site can name."""

from gridsentry.detect.residual.signed import Signed
from gridsentry.detect.residual.statistic import Statistic

STATISTICS: dict[str, type[Statistic]] = {
    "signed": Signed,
}
