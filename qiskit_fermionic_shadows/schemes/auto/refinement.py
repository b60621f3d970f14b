"""Covariances measured in the settings themselves, for states that are no mixture of determinants."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.linalg.blas import dtrmm
from scipy.linalg.lapack import dtrtri

from ..._base.arrays import Array, as_words, parities
from .block_diagonal import BlockDiagonal, Blocks
from .clifford_design import CliffordDesign

# Each setting's covariances are taken from at most this many of its latest shots.
MOST_SHOTS = 8192


def refined_covariances(design: CliffordDesign, bits: Sequence[Array]) -> BlockDiagonal:
    """For each setting, its sample covariance, shrunk toward the model's as far as noise explains the gap."""
    incidence, model = design.candidates.incidence, design.covariances
    refined = BlockDiagonal.zeros(Blocks(incidence.offsets))
    for setting, shots in enumerate(bits):
        entries = slice(incidence.offsets[setting], incidence.offsets[setting + 1])
        odd = parities(as_words(shots[-MOST_SHOTS:]), incidence.masks[entries])
        readings = incidence.signs[entries].astype(np.float32) * (1 - 2 * odd.astype(np.float32))
        readings -= readings.mean(axis=0)
        prior = model.dense(entries.start, entries.stop)
        refined[setting][:] = shrunk_covariance(readings, prior, design.model.ridge)
    return refined


def shrunk_covariance(readings: Array, prior: Array, ridge: float) -> Array:
    """The estimator of Ledoit and Wolf, in the coordinates where the prior is the identity."""
    shots, size = readings.shape
    sample = (readings.T @ readings).astype(float) / (shots - 1)
    whitener = dtrtri(np.linalg.cholesky(prior), lower=True)[0]
    white = _whitened(whitener, _whitened(whitener, sample).T)
    gap = np.sum((white + ridge * (whitener @ whitener.T) - np.eye(size)) ** 2)
    lengths = np.sum((readings @ whitener.T.astype(np.float32)) ** 2, axis=1, dtype=float)
    noise = (np.mean(lengths**2) - np.sum(white**2)) / shots
    # Outcomes that never came up leave no trace in the noise, so some of the prior always stays.
    trust = np.clip(1 - noise / max(gap, 1e-300), 0, shots / (shots + 2 * size + 8))
    shrunk: Array = (1 - trust) * prior + trust * (sample + ridge * np.eye(size))
    return shrunk


def _whitened(whitener: Array, matrix: Array) -> Array:
    """The product, for a lower triangular ``whitener``."""
    return np.asarray(dtrmm(1.0, whitener, matrix, lower=True))
