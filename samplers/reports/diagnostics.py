"""Rank-normalised split R-hat and bulk effective sample size (Vehtari, Gelman, Simpson, Carpenter, Bürkner 2021).

ArviZ computes the same numbers, and the tests hold these to it; it is too heavy a dependency for two functions.
Coordinates are taken a few at a time, so little memory is needed beside the draws. NumPy sorts them, several times
sooner than torch.
"""

import math
from functools import lru_cache

import numpy as np
import torch
from scipy import fft
from scipy.special import ndtri
from torch import Tensor

from ..core.tensors import Array

LEAST_DRAWS = 4
BATCH = 2**17  # numbers, which stay in the processor's cache


def diagnose(draws: Tensor) -> tuple[Tensor, Tensor]:
    """ESS and R-hat for each column of chains × draws × size. A constant column has full ESS and an R-hat of 1."""
    chains, length, size = draws.shape
    found, each = np.full((2, size), math.nan), max(BATCH // max(chains * length, 1), 1)
    for first in range(0, size if length >= LEAST_DRAWS else 0, each):
        values = draws[..., first : first + each].detach().permute(2, 0, 1).double().cpu().numpy()
        halves = np.concatenate([values[..., : length // 2], values[..., -(length // 2) :]], 1)
        is_constant = (halves == halves[:, :1, :1]).all((1, 2))
        with np.errstate(all="ignore"):
            bulk, tail = _bulk_and_tail(halves)
            figures = np.array([_ess(bulk), np.fmax(_r_hat(bulk), _r_hat(tail))])
        found[:, first : first + each] = np.where(is_constant, np.c_[chains * length, 1.0].T, figures)
    ess, r_hat = torch.from_numpy(found).to(draws.device)
    return ess, r_hat


def _bulk_and_tail(chains: Array) -> tuple[Array, Array]:
    """The normal scores of the draws, and of their distances from the median. Each is columns × chains × draws."""
    flat = chains.reshape(len(chains), -1)
    bulk, ordered = _normal_scores(flat)
    median = ordered[:, (flat.shape[1] - 1) // 2, None]
    return bulk.reshape(chains.shape), _normal_scores(np.abs(flat - median))[0].reshape(chains.shape)


def _normal_scores(rows: Array) -> tuple[Array, Array]:
    """With the rows in order. Ties share their mean rank."""
    count = rows.shape[1]
    order = (rows.argsort() + count * np.arange(len(rows))[:, None]).ravel()
    ordered = rows.ravel()[order]
    is_new = np.r_[True, ordered[1:] != ordered[:-1]]
    is_new[::count] = True
    starts = np.flatnonzero(is_new)
    ties, scores = np.diff(starts, append=rows.size), np.empty(rows.size)
    scores[order] = _score_table(count)[2 * (starts % count) + ties - 1].repeat(ties)
    return scores.reshape(rows.shape), ordered.reshape(rows.shape)


@lru_cache(1)
def _score_table(count: int) -> Array:
    """For the ranks 1, 1.5, 2 and so on."""
    return ndtri((np.arange(2, 2 * count + 1) / 2 - 3 / 8) / (count + 1 / 4))


def _variances(chains: Array) -> tuple[Array, Array]:
    within = chains.var(-1, ddof=1).mean(-1)
    return within, within * (1 - 1 / chains.shape[-1]) + chains.mean(-1).var(-1, ddof=1)


def _r_hat(chains: Array) -> Array:
    within, pooled = _variances(chains)
    return np.sqrt(pooled / within)


def _ess(chains: Array) -> Array:
    length, count = chains.shape[-1], chains[0].size
    padded = fft.next_fast_len(2 * length, real=True)
    spectrum = fft.rfft(chains - chains.mean(-1, keepdims=True), padded)
    covariance = fft.irfft((spectrum.real**2 + spectrum.imag**2).mean(1), padded)[:, :length] / length
    within, pooled = _variances(chains)
    rho = 1 - (within[:, None] - covariance) / pooled[:, None]
    rho[:, 0] = 1
    # Geyer's rule: sum the pairs of lags while they stay positive, and let them only fall.
    pairs = rho[:, : length // 2 * 2].reshape(len(rho), -1, 2).sum(-1).clip(0)
    return count / (2 * np.minimum.accumulate(pairs, -1).sum(-1) - 1).clip(1 / math.log10(count))
