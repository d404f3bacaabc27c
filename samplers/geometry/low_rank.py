"""Fit a diagonal or low-rank frame to fewer draws than there are dimensions.

As in nutpie (Seyboldt and others), the frame makes the positions and the potential's gradients equally spread, which
whitens a Gaussian. Directions are proposed by one half of the draws and measured on the other, since the leading
directions of a small sample are mostly noise, and look wide only in that sample.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from .frame import LowRankFrame, geometric_mean

MOST_GROWTH = 10.0  # of a scale in one fit; along a flat direction, the gradient has no spread to divide by
EXPLORED = 4.0  # nor may a scale grow past so many times the spread that the chains have shown
PROPOSED = 8  # directions from the positions, and as many from the gradients
MOST_RANK = 32
WORTH_A_DIRECTION = 1.5  # a stretch, or its inverse


def fitted_scales(frame: LowRankFrame, sample: Tensor, gradients: Tensor) -> LowRankFrame:
    """For a diagonal frame: scaleᵢ² = sd(positionᵢ) / sd(gradientᵢ)."""
    ratios = (sample.std(0) / gradients.std(0)).sqrt().nan_to_num(1.0)
    ratios = ratios.minimum((EXPLORED * sample.std(0)).clamp(1, MOST_GROWTH))
    return replace(frame, origin=frame.lift(sample.mean(0)), scales=frame.scales * torch.where(ratios > 0, ratios, 1))


def fitted_directions(frame: LowRankFrame, sample: Tensor, gradients: Tensor) -> LowRankFrame:
    """With the scales in the same proportions, since the directions so far are relative to them."""
    origin, half = frame.lift(sample.mean(0)), len(sample) // 2
    sample, gradients = sample - sample.mean(0), gradients - gradients.mean(0)
    proposed = torch.cat([frame.directions, _leading(sample[:half]), _leading(gradients[:half])])
    span = torch.linalg.qr(proposed.T).Q
    held_out = frame.stretched(sample[half:]), frame.stretched(gradients[half:], -1)
    within = [rows @ span for rows in held_out]
    variances, axes = torch.linalg.eigh(geometric_mean(*(rows.T @ rows / len(rows) for rows in within)))
    rest = [(rows - part @ span.T).norm() for rows, part in zip(held_out, within)]
    bulk = (rest[0] / rest[1]).sqrt().nan_to_num(1.0).clamp(1 / MOST_GROWTH, MOST_GROWTH)
    stretches = variances.clamp_min(1e-24).sqrt() / bulk
    sizes, order = stretches.log().abs().sort(descending=True)
    kept = order[sizes > math.log(WORTH_A_DIRECTION)][:MOST_RANK]
    return LowRankFrame(origin, frame.scales * bulk, (span @ axes[:, kept]).T, stretches[kept])


def _leading(rows: Tensor) -> Tensor:
    """Principal directions, from the rows' Gram matrix."""
    found = torch.linalg.eigh(rows @ rows.T).eigenvectors[:, -PROPOSED:].T @ rows
    return found / found.norm(dim=-1, keepdim=True).clamp_min(torch.finfo(rows.dtype).tiny)
