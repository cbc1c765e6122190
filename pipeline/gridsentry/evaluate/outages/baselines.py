"""The methods that the DynWatch paper compares with. Each sees the whole recording at once."""

from collections.abc import Callable

import numpy as np
from scipy import special

from gridsentry.arrays import Floats
from gridsentry.detect.standalone import Setup
from gridsentry.detect.topology.channels import Channels
from gridsentry.detect.topology.dynwatch import Sensors
from gridsentry.errors import import_extra

_NEIGHBOURS = 20
_MOST_LAGS = 5


def gridwatch(setup: Setup, values: Floats) -> Floats:
    """The sensors' metrics against their median and IQR, blind to the topology.

    A one-scan outage jumps twice, so it takes the lesser of this scan's score and the next one's.
    """
    channels = Channels(setup)
    sensors, flows = Sensors(channels), channels.split(values)[0]
    metrics = np.array([sensors.metrics(change) for change in np.diff(flows, axis=0)])
    low, median, high = np.quantile(metrics, [0.25, 0.5, 0.75], axis=0)
    scores = (np.abs(metrics - median) / (high - low + 1e-4)).max(axis=(1, 2))
    return np.asarray(np.r_[0.0, np.minimum(scores[:-1], scores[1:]), 0.0])


def _features(setup: Setup, values: Floats) -> Floats:
    """The voltages and flows, standardised."""
    features = values[:, [meter.kind != "status" for meter in setup.meters]]
    features = features[:, features.std(axis=0) > 0]
    return np.asarray((features - features.mean(axis=0)) / features.std(axis=0))


def isolation_forest(setup: Setup, values: Floats) -> Floats:
    features = _features(setup, values)
    forest = import_extra("sklearn.ensemble", "baselines").IsolationForest(random_state=0)
    return np.asarray(-forest.fit(features).score_samples(features))


def local_outlier_factor(setup: Setup, values: Floats) -> Floats:
    model = import_extra("sklearn.neighbors", "baselines").LocalOutlierFactor(_NEIGHBOURS)
    return np.asarray(-model.fit(_features(setup, values)).negative_outlier_factor_)


def parzen(setup: Setup, values: Floats) -> Floats:
    """The negative log of a Gaussian kernel density over the nearest other scans."""
    model = import_extra("sklearn.neighbors", "baselines").NearestNeighbors(n_neighbors=_NEIGHBOURS)
    distances = model.fit(_features(setup, values)).kneighbors()[0]
    return np.asarray(-special.logsumexp(-0.5 * (distances / np.median(distances)) ** 2, axis=1))


def vector_autoregression(setup: Setup, values: Floats) -> Floats:
    """The residual's norm, at the order with the best AIC among those that the scans can fit."""
    features = _features(setup, values)
    model = import_extra("statsmodels.tsa.vector_ar.var_model", "baselines").VAR(features)
    most = min(len(features) // (3 * features.shape[1]), _MOST_LAGS)
    fits = [model.fit(order) for order in range(1, max(most, 1) + 1)]
    best = min(fits, key=lambda fit: fit.aic) if len(fits) > 1 else fits[0]
    return np.asarray(np.r_[np.zeros(best.k_ar), np.linalg.norm(best.resid, axis=1)])


BASELINES: dict[str, Callable[[Setup, Floats], Floats]] = {
    "GridWatch": gridwatch,
    "Isolation Forest": isolation_forest,
    "LOF": local_outlier_factor,
    "VAR": vector_autoregression,
    "Parzen": parzen,
}
