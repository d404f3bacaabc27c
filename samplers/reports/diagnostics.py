"""Rank-normalised split R-hat and bulk effective sample size (Vehtari, Gelman, Simpson, Carpenter, Bürkner 2021).

ArviZ computes the same numbers, and the tests hold these to it; it is too heavy a dependency for two functions.
Coordinates are taken one at a time, so the memory needed is that of one coordinate's draws.
"""

import math

import torch
from torch import Tensor

LEAST_DRAWS = 4


def diagnose(draws: Tensor) -> tuple[Tensor, Tensor]:
    """ESS and R-hat for each column of chains × draws × size. A constant column has full ESS and an R-hat of 1."""
    chains, length, size = draws.shape
    ess = torch.full((size,), math.nan, dtype=torch.float64, device=draws.device)
    r_hat = ess.clone()
    for column in range(size if length >= LEAST_DRAWS else 0):
        values = draws[:, :, column].double()
        halves = torch.cat([values[:, : length // 2], values[:, -(length // 2) :]])
        if (halves == halves[0, 0]).all():
            ess[column], r_hat[column] = chains * length, 1.0
            continue
        bulk, tail = _normal_scores(halves), _normal_scores((halves - halves.median()).abs())
        ess[column], r_hat[column] = _ess(bulk), torch.fmax(_r_hat(bulk), _r_hat(tail))
    return ess, r_hat


def _normal_scores(values: Tensor) -> Tensor:
    _, index, counts = values.unique(return_inverse=True, return_counts=True)
    ranks = counts.cumsum(0).double() - (counts - 1) / 2  # ties share their mean rank
    return torch.special.ndtri((ranks - 3 / 8) / (values.numel() + 1 / 4))[index]


def _variances(chains: Tensor) -> tuple[Tensor, Tensor]:
    within = chains.var(1).mean()
    return within, within * (1 - 1 / chains.shape[1]) + chains.mean(1).var()


def _r_hat(chains: Tensor) -> Tensor:
    within, pooled = _variances(chains)
    return (pooled / within).sqrt()


def _ess(chains: Tensor) -> Tensor:
    length = chains.shape[1]
    spectrum = torch.fft.rfft(chains - chains.mean(1, keepdim=True), 2 * length)
    covariance = torch.fft.irfft(spectrum.abs().square().mean(0), 2 * length)[:length] / length
    within, pooled = _variances(chains)
    rho = 1 - (within - covariance) / pooled
    rho[0] = 1
    # Geyer's rule: sum the pairs of lags while they stay positive, and let them only fall.
    pairs = rho[: length // 2 * 2].reshape(-1, 2).sum(-1).clamp_min(0).cummin(0).values
    return chains.numel() / (2 * pairs.sum() - 1).clamp_min(1 / math.log10(chains.numel()))
