"""How flows usually move from scan to scan: a few common load modes, and each channel's noise."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from gridsentry.arrays import Floats, Ints, column_medians, compiled_sums, largest_size

LEAST_DIFFERENCES = 30
_MOST_MODES = 3
_FLOOR = 1e-4
# A channel that repeats this share of its values has a deadband, which a few moves cannot size.
_HELD_SHARE, _FEWEST_MOVES = 0.25, 8
# The sigma of a change between two readings, each anywhere within the band, as a share of the band.
_DEADBAND_NOISE = 0.8
_CLIP = 4.0
_SHARE_KEPT = 0.85
_POWER_STEPS = 3
# The modes are less true the further a flow is from where they were learned.
_MODE_ERROR = 0.03


class Modes(NamedTuple):
    """The patterns in which load moves the flows, and each channel's own noise.

    Per unit. `shapes` is (channels, modes); `sigma` is infinite for a channel seldom heard.
    """

    shapes: Floats
    sigma: Floats
    centre: Floats

    def weights(self, reference: Floats) -> Floats:
        drift = _MODE_ERROR * (reference - self.centre)
        return np.asarray(np.nan_to_num(1 / np.sqrt(self.sigma**2 + drift**2)))


def fit_modes(flows: Floats, differences: Floats) -> Modes:
    """Learn the modes from flows and their differences: (scans, channels), NaN where missing."""
    # With a channel to a row, each median is a sort in place.
    changes = differences.T.copy()
    heard = np.count_nonzero(np.isfinite(changes), axis=1)
    count = min(_MOST_MODES, int((heard > 0).sum()) // 4)
    sizes = np.abs(changes)
    scale = _spread(sizes, heard)
    floor = np.maximum(_DEADBAND_NOISE * _deadbands(sizes, heard), _FLOOR)
    scale = np.fmax(scale, floor)
    scaled = _scaled(changes, scale)

    def left_by(basis: Floats) -> Floats:
        """The sizes of what these modes leave."""
        return _sizes_left(changes, scale, basis @ (basis.T @ scaled))

    rough = left_by(_leading(scaled.clip(-_CLIP, _CLIP).T, count))
    rough /= np.fmax(_spread(rough.copy(), heard), floor)[:, None]
    worst = np.fmax.reduce(rough, axis=0, initial=0.0)
    calm = worst <= np.sort(worst)[int(_SHARE_KEPT * (len(worst) - 1))]
    basis = _leading(scaled.compress(calm, axis=1).T, count)
    sigma = np.fmax(_spread(left_by(basis), heard), np.maximum(0.2 * scale, floor))
    sigma *= 1 + (2 * count + 10) / np.maximum(heard, 1)
    sigma[heard < LEAST_DIFFERENCES // 2] = np.inf
    return Modes(
        np.ascontiguousarray(scale[:, None] * basis), sigma, np.nan_to_num(column_medians(flows))
    )


def _spread(sizes: Floats, heard: Ints) -> Floats:
    """From the median of each row's `heard` numbers. It sorts them in place, with NaN last."""
    sizes.sort()
    rows = np.arange(len(sizes))
    return np.asarray(1.4826 * (sizes[rows, (heard - 1) // 2] + sizes[rows, heard // 2]) / 2)


def _deadbands(sizes: Floats, heard: Ints) -> Floats:
    """Each channel's smallest usual change if it often repeats its value, and otherwise 0.

    Each row of `sizes` is in order. A channel that seldom changes is taken to be like the others.
    """
    repeats = np.count_nonzero(sizes == 0, axis=1)
    held, moves = repeats > _HELD_SHARE * heard, heard - repeats
    if not (held & (moves > 0)).any():
        return np.zeros(len(sizes))
    bands = sizes[np.arange(len(sizes)), np.minimum(repeats + moves // 4, heard - 1)]
    usual = np.median(bands[held & (moves > 0)])
    return np.asarray(held * np.where(moves < _FEWEST_MOVES, usual, bands))


@compiled_sums
def _scaled(changes: Floats, scale: Floats) -> Floats:
    scaled = np.empty(changes.shape)
    for at in range(len(scale)):
        for scan in range(changes.shape[1]):
            change = changes[at, scan]
            scaled[at, scan] = 0.0 if math.isnan(change) else change * (1 / scale[at])
    return scaled


@compiled_sums
def _sizes_left(changes: Floats, scale: Floats, explained: Floats) -> Floats:
    """It overwrites `explained`, which is in units of `scale`."""
    for at in range(len(scale)):
        for scan in range(changes.shape[1]):
            explained[at, scan] = abs(changes[at, scan] - scale[at] * explained[at, scan])
    return explained


@lru_cache(maxsize=16)
def _probes(rows: int, columns: int) -> Floats:
    return np.random.default_rng(0).standard_normal((rows, columns))


def _orthonormal(columns: Floats) -> Floats:
    """The Q of `np.linalg.qr`, whose wrapping costs more than so small a factorisation."""
    reflectors, scales = lapack.dgeqrf(columns)[:2]
    return np.asarray(lapack.dorgqr(reflectors[:, : len(scales)], scales)[0])


def _leading(rows: Floats, count: int) -> Floats:
    """The top right singular vectors, by subspace iteration: linear in the channels."""
    basis = rows.T @ _probes(len(rows), count + 5)
    for _ in range(_POWER_STEPS):
        basis = _orthonormal(rows.T @ (rows @ basis))
    return np.asarray(basis @ np.linalg.svd(rows @ basis, full_matrices=False)[2][:count].T)


def surprises(modes: Modes, flows: Floats, references: Floats) -> Floats:
    """For each scan, the largest change from its reference that no mode explains, in sigmas.

    It is infinite where the two have no channel in common.
    """
    return _surprises(modes.shapes.T.copy(), modes.sigma, modes.centre, flows, references)


@compiled_sums
def _surprises(
    shapes: Floats, sigma: Floats, centre: Floats, flows: Floats, references: Floats
) -> Floats:
    count, channels = shapes.shape
    largest, columns = np.empty(len(flows)), np.empty((count + 1, channels))
    weights, everywhere = np.empty(channels), np.ones(channels, np.bool_)
    for scan in range(len(flows)):
        shared = 0
        for at in range(channels):
            change = flows[scan, at] - references[scan, at]
            drift, known = _MODE_ERROR * (references[scan, at] - centre[at]), not math.isnan(change)
            weights[at] = 1 / math.sqrt(sigma[at] ** 2 + drift**2) if known else 0.0
            columns[count, at] = weights[at] * change if known else 0.0
            shared += known
        for mode in range(count):
            for at in range(channels):
                columns[mode, at] = weights[at] * shapes[mode, at]
        # Gram-Schmidt leaves the regression's residual in the last column.
        for mode in range(count):
            length = 1e-12
            for at in range(channels):
                length += columns[mode, at] ** 2
            for later in range(mode + 1, count + 1):
                along = 0.0
                for at in range(channels):
                    along += columns[mode, at] * columns[later, at]
                along /= length
                for at in range(channels):
                    columns[later, at] -= along * columns[mode, at]
        largest[scan] = largest_size(columns[count], everywhere) if shared else math.inf
    return largest


class Change:
    """One scan's change in sigmas, with the common modes taken out."""

    def __init__(self, modes: Modes, flows: Floats, reference: Floats) -> None:
        self.flows, self.reference = flows, reference
        self.weights = modes.weights(reference) * np.isfinite(flows)
        basis, sizes, _ = np.linalg.svd(self.weights[:, None] * modes.shapes, full_matrices=False)
        self._basis = basis[:, sizes > 1e-6]
        self.residual = self.seen(np.nan_to_num(flows - reference)[:, None])[:, 0]

    @property
    def misfit(self) -> float:
        """The mean square over the channels that both scans have."""
        return (
            float(np.mean(self.residual[self.weights > 0] ** 2)) if self.weights.any() else np.inf
        )

    def without_modes(self, columns: Floats) -> Floats:
        return np.asarray(columns - self._basis @ (self._basis.T @ columns))

    def seen(self, patterns: Floats) -> Floats:
        """What (channels, patterns) of changes in flow would leave as residuals."""
        return self.without_modes(self.weights[:, None] * patterns)
