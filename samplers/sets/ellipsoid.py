"""Ellipsoids."""

from functools import cached_property
from typing import Any

import torch
from torch import Generator, Tensor

from ..core.gradients import motion, refusing_gradient
from ..core.tensors import Array, as_tensor, needing_grad, normal, precision_of, uniform
from ..geometry.convex_set import ConvexSet, squash
from ..geometry.description import Description
from ..graphs.algebra import power
from ..graphs.expressions import Expr, Range
from ..graphs.matrices import Matrix


class Ellipsoid(ConvexSet):
    """{z : (z − center)' covariance⁻¹ (z − center) ≤ 1}. A singular covariance gives a flat ellipsoid.

    `covariance` is n × n for a centre with n coordinates.
    """

    facets = 1

    def __init__(self, center: Any, covariance: Any) -> None:
        super().__init__(as_tensor("center", center))
        matrix = as_tensor("covariance", covariance)
        if matrix.shape != (self.size, self.size):
            raise ValueError(f"covariance must be {self.size} × {self.size}, like center, not {tuple(matrix.shape)}")
        # Judge the rank on the correlations, so that each coordinate is held to its own width.
        widths = matrix.diagonal().abs().sqrt()
        scale = torch.where(widths > 0, widths, 1.0)
        correlation = matrix / scale / scale[:, None]
        values, vectors = torch.linalg.eigh(correlation)
        # Rounding each entry moves an eigenvalue by about this much.
        noise = max(1e-14 * self.size, precision_of(covariance) * (4 * self.size**0.5 + float(values[-1])))
        if (correlation - correlation.T).abs().max() > max(1e-6, noise) or values[0] < -max(1e-12, 4 * noise):
            raise ValueError("covariance must be symmetric and positive semidefinite")
        kept, self._sources = values > noise, (center, covariance)
        self.basis = (vectors[:, kept] * values[kept].sqrt()).T * widths

    @cached_property
    def extent(self) -> tuple[Tensor, Tensor]:
        widths = self.basis.norm(dim=0)
        return self.center - widths, self.center + widths

    def _shrunk(self, offsets: Tensor, back: bool = False) -> Tensor:
        """Onto the unit ball; with `back`, the transpose of that map."""
        return offsets @ (self.basis_pseudoinverse.T if back else self.basis_pseudoinverse)

    def _grown(self, units: Tensor, back: bool = False) -> Tensor:
        return units @ (self.basis.T if back else self.basis)

    def _unit(self, points: Tensor) -> Tensor:
        return self._shrunk(points - self.center)

    def inside(self, points: Tensor) -> Tensor:
        return self._unit(points).square().sum(-1) < 1

    def barrier(self, points: Tensor) -> tuple[Tensor, Tensor]:
        unit = self._unit(points)
        slack = 1 - unit.square().sum(-1)
        return -slack.log(), self._shrunk(2 * unit / slack[:, None], back=True)

    def bijection(self, free: Tensor) -> tuple[Tensor, Tensor]:
        unit, log_jacobian = squash(free, (free.square().sum(-1) + 1e-30).sqrt())
        return self.center + self._grown(unit), log_jacobian

    def chord(self, points: Tensor, directions: Tensor) -> tuple[Tensor, Tensor]:
        unit, along = self._unit(points), self._shrunk(directions)
        a, b = along.square().sum(-1).clamp_min(torch.finfo(points.dtype).tiny), (unit * along).sum(-1)
        c = (1 - unit.square().sum(-1)).clamp_min(0)
        root = (b * b + a * c).sqrt()
        moving = along.square().sum(-1) > 0
        return torch.where(moving, (-b - root) / a, -torch.inf), torch.where(moving, (root - b) / a, torch.inf)

    def minimize_linear(self, slopes: Tensor) -> Tensor:
        along = self._grown(slopes, back=True)
        length = along.norm(dim=-1, keepdim=True)
        return self.center - self._grown(torch.where(length > 0, along / length, 0.0))

    def support_formula(self, losses: Tensor) -> Tensor:
        along = self._grown(losses.to(self.center), back=True)
        return losses @ self.center.to(losses) + along.norm(dim=-1).to(losses)

    def draw_uniform(self, count: int, generator: Generator) -> Tensor:
        direction = normal(self.center, generator, count, self.dimension)
        radius = uniform(self.center, generator, count, 1) ** (1 / max(self.dimension, 1))
        return self.center + self._grown(direction * radius / direction.norm(dim=-1, keepdim=True))

    def _unit_map(self) -> Matrix:
        return self.basis_pseudoinverse.T.cpu().numpy()

    def graph_description(self) -> Description:
        center, (low, high), equalities = self.center.cpu().numpy(), self.extent, None
        if 0 < self.dimension < self.size:
            normals = (
                torch.linalg.qr((self.basis / self.typical_widths).T, mode="complete").Q.T[self.dimension :]
                / self.typical_widths
            )
            equalities = normals.cpu().numpy(), normals.cpu().numpy() @ center

        def inequalities(z: Expr) -> list[Expr]:
            return [power((z - center).each(self._unit_map()), 2).sum(-1) - 1] if self.dimension else []

        def span(M: Array) -> Range:
            length = self._grown(torch.from_numpy(M).to(self.center), back=True).norm(dim=-1).cpu().numpy()
            return M @ center - length, M @ center + length

        return Description(
            low.cpu().numpy(), high.cpu().numpy(), equalities=equalities, inequalities=inequalities, span=span
        )

    def tied_to_definition(self, points: Tensor) -> Tensor:
        center, covariance = self._sources
        moved = points + motion(center, points).expand(self.shape).reshape(-1)
        if not needing_grad(covariance) or self.dimension < self.size:
            return refusing_gradient(moved, needing_grad(covariance), f"the flat {self!r}")
        held, change = (self.basis.T @ self.basis).to(points), motion(covariance, points)
        return moved + torch.linalg.solve(held, (points - self.center.to(points)).T).T @ (change + change.T) / 4
