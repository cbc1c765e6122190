"""Every detector that a site can name."""

from gridsentry.detect.agc.balance import Balance
from gridsentry.detect.agc.ou_mle import OuMle
from gridsentry.detect.residual.statistics.glr import Glr
from gridsentry.detect.residual.statistics.rao import Rao
from gridsentry.detect.residual.statistics.signed import Signed
from gridsentry.detect.residual.statistics.statistic import Statistic
from gridsentry.detect.residual.statistics.transfer import Transfer
from gridsentry.detect.standalone import Standalone
from gridsentry.detect.topology.dynwatch import DynWatch, DynWatchLocal
from gridsentry.detect.topology.outage import Outage
from gridsentry.detect.waveform.harmonic import Harmonic
from gridsentry.detect.waveform.smc import Smc
from gridsentry.options import Options

# Summed over the areas. Together they share the site's false-alarm period.
STATISTICS: dict[str, type[Statistic]] = {
    "signed": Signed,
    "glr": Glr,
    "rao": Rao,
}

STANDALONE: dict[str, type[Standalone]] = {
    "balance": Balance,
    "ou-mle": OuMle,
    "harmonic": Harmonic,
    "smc": Smc,
    "outage": Outage,
    "dynwatch": DynWatch,
    "dynwatch-local": DynWatchLocal,
}

# Each detector has a table of its own in `site.toml`.
SETTINGS: dict[str, type[Options]] = {
    **{name: statistic.Settings for name, statistic in STATISTICS.items()},
    "transfer": Transfer.Settings,
    **{name: detector.Settings for name, detector in STANDALONE.items()},
}
