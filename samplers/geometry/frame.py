"""Whitened coordinates on a set's affine hull. Kernels work in these, so the frame is their mass matrix."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from ..core.tensors import identity


@dataclass(frozen=True)
class Frame:
    """point = origin + position @ axes, and position = (point − origin) @ inverse."""

    origin: Tensor
    axes: Tensor
    inverse: Tensor

    @property
    def dimension(self) -> int:
        return len(self.axes)

    def offsets(self, moves: Tensor) -> Tensor:
        """Changes of position, as changes of point."""
        return moves @ self.axes

    def pulled(self, slopes: Tensor) -> Tensor:
        """Gradients in the point, as gradients in the position."""
        return slopes @ self.axes.T

    def lift(self, position: Tensor) -> Tensor:
        return torch.addmm(self.origin, position, self.axes)

    def lower(self, points: Tensor) -> Tensor:
        return (points - self.origin) @ self.inverse

    def dense(self) -> Frame:
        return self

    def refit(
        self, sample: Tensor, position: Tensor, gradients: Tensor | None = None, efficiency: float = 1.0
    ) -> tuple[Frame, Tensor]:
        """The frame in which a sample of positions is white, and `position` in that frame.

        Each frame is built on the last, so widths of 1 and 1e-12 never meet in one covariance. With the
        potential's `gradients`, the two covariances are made equal instead, which is exact for a Gaussian from
        any sample. A sample along chains is worth only `efficiency` times its size.
        """
        count, dimension = sample.shape
        mean = sample.mean(0)
        centred = sample - mean
        covariance = centred.T @ centred / max(count - 1, 1)
        if gradients is not None:
            covariance = geometric_mean(covariance, gradients.T.cov().reshape(dimension, dimension))
        # Shrinking the correlations leans on the last frame, which damps noise and keeps the rank.
        shrink = (
            dimension / (dimension + efficiency * count)
            if gradients is None
            else (dimension / (dimension + count)) ** 3
        )
        variances = covariance.diagonal().clamp_min(1e-12)
        root = torch.linalg.cholesky((1 - shrink) * covariance + torch.diag(variances * (shrink + 1e-6))).T
        undo = torch.linalg.solve_triangular(root, identity(root, dimension), upper=True)
        return Frame(self.lift(mean[None])[0], root @ self.axes, self.inverse @ undo), (position - mean) @ undo


@dataclass(frozen=True)
class LowRankFrame:
    """point = origin + scales ∘ stretched position, which costs dimension × rank where `Frame` costs dimension².

    The position is stretched by so much along each of a few orthonormal `directions`.
    """

    origin: Tensor
    scales: Tensor
    directions: Tensor
    stretches: Tensor

    @classmethod
    def diagonal(cls, origin: Tensor, scales: Tensor) -> LowRankFrame:
        return cls(origin, scales, origin[None][:0], origin[:0])

    @property
    def dimension(self) -> int:
        return len(self.scales)

    def stretched(self, rows: Tensor, power: int = 1) -> Tensor:
        if not len(self.stretches):
            return rows
        return rows + (rows @ self.directions.T * (self.stretches**power - 1)) @ self.directions

    def offsets(self, moves: Tensor) -> Tensor:
        return self.stretched(moves) * self.scales

    def pulled(self, slopes: Tensor) -> Tensor:
        return self.stretched(slopes * self.scales)

    def lift(self, position: Tensor) -> Tensor:
        return self.origin + self.offsets(position)

    def lower(self, points: Tensor) -> Tensor:
        return self.stretched((points - self.origin) / self.scales, -1)

    def dense(self) -> Frame:
        eye = identity(self.origin, self.dimension)
        return Frame(self.origin, self.offsets(eye), self.stretched(eye / self.scales, -1))


def geometric_mean(covariance: Tensor, information: Tensor) -> Tensor:
    """The S with S · information · S = covariance."""

    def raised(matrix: Tensor, power: float) -> Tensor:
        values, vectors = torch.linalg.eigh(matrix)
        return vectors * values.clamp_min(1e-12 * values[-1]) ** power @ vectors.T

    if not (information.isfinite().all() and information.diagonal().min() > 0 and covariance.diagonal().min() > 0):
        return covariance
    root = raised(covariance, 0.5)
    return root @ raised(root @ information @ root, -0.5) @ root
