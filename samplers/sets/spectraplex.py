"""Positive semidefinite matrices of trace 1."""

from functools import cached_property

import numpy as np
import torch
from scipy import sparse
from torch import Generator, Tensor

from ..core.errors import check_count, check_size
from ..core.tensors import identity, normal
from ..geometry.convex_set import ConvexSet, check_dense, chord_of_slacks
from ..geometry.description import Description
from ..geometry.linear import LinearSystem
from ..graphs.atoms import LambdaMax
from .simplex import Simplex


class Spectraplex(ConvexSet):
    """The symmetric positive semidefinite n × n matrices with trace 1. A point is an n × n tensor."""

    def __init__(self, n: int) -> None:
        check_size("n²", check_count("n", n) ** 2)
        self.facets = self._n = check_count("the spectraplex's n", n)
        super().__init__(np.eye(n) / n)
        self._spectrum = Simplex(n)
        rows, columns = torch.tril_indices(n, n, -1, device="cpu")
        self._below = rows * n + columns
        diagonal = self.center * n
        self.extent = ((diagonal - 1) / 2, (diagonal + 1) / 2)

    @cached_property
    def basis(self) -> Tensor:
        pairs = self.center.new_zeros(len(self._below), check_dense(self)).scatter_(
            1, self._below[:, None], 1 / self._n
        )
        return torch.cat([torch.diag_embed(self._spectrum.basis).flatten(1), self._symmetric(pairs).flatten(1)])

    @property
    def dimension(self) -> int:
        return self._n * (self._n + 1) // 2 - 1

    @property
    def typical_widths(self) -> Tensor:
        return torch.where(self.center > 0, self._spectrum.typical_widths[0], 1 / (2 * self._n))

    def along_hull(self, ways: Tensor) -> Tensor:
        flat = self._symmetric(ways.reshape(-1, self.size)).flatten(1)
        return (flat - self._n * (flat @ self.center)[:, None] * self.center).reshape(ways.shape)

    def holds_to_tolerance(self, points: Tensor, tolerance: float) -> Tensor:
        along = self.along_hull(points - self.center)
        flat = (points - self.center - along).abs().amax(-1) <= tolerance
        return flat & self.inside(self.center + (1 - tolerance) * along)

    def graph_description(self) -> Description:
        assert self.extent is not None
        ids, trace = np.arange(self.size).reshape(self._n, -1), np.eye(self._n).reshape(1, -1)
        low, high = (corner.cpu().numpy() if self._n > 1 else np.ones(1) for corner in self.extent)
        return Description(
            low,
            high,
            equalities=(trace, np.ones(1)),
            inequalities=lambda z: [LambdaMax(-z[at]).whole() for at in range(z.shape[0])] if self._n > 1 else [],
            twins=np.minimum(ids, ids.T).ravel(),
        )

    def _square(self, points: Tensor) -> Tensor:
        return points.reshape(len(points), self._n, self._n)

    def _symmetric(self, points: Tensor) -> Tensor:
        return (self._square(points) + self._square(points).mT) / 2

    def _root(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """Cholesky factors, with the identity for a matrix outside, and which matrices are inside."""
        root, failed = torch.linalg.cholesky_ex(self._square(points))
        inside = (failed == 0) & points.isfinite().all(-1)
        return torch.where(inside[:, None, None], root, identity(points, self._n)), inside

    def _inverse(self, root: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(root, identity(root, self._n), upper=False)

    def inside(self, points: Tensor) -> Tensor:
        return self._root(points)[1]

    def barrier(self, points: Tensor) -> tuple[Tensor, Tensor]:
        root, inside = self._root(points)
        inverse = self._inverse(root)
        value = -2 * root.diagonal(dim1=1, dim2=2).log().sum(-1)
        return torch.where(inside, value, torch.inf), -(inverse.mT @ inverse).flatten(1)

    def bijection(self, free: Tensor) -> tuple[Tensor, Tensor]:
        # LL' / trace, where L is lower triangular with L₀₀ = 1 and the logs of its other diagonal entries free.
        n = self._n
        logs = torch.cat([free.new_zeros(len(free), 1), free[:, : n - 1]], -1)
        below = free.new_zeros(len(free), n * n).index_copy(1, self._below, free[:, n - 1 :])
        root = self._square(below) + torch.diag_embed(logs.exp())
        trace = root.square().sum((1, 2))
        powers = n + 2 - free.new_ones(n).cumsum(0)
        return (root @ root.mT).flatten(1) / trace[:, None], logs @ powers - n * (n + 1) / 2 * trace.log()

    def chord(self, points: Tensor, directions: Tensor) -> tuple[Tensor, Tensor]:
        inverse = self._inverse(self._root(points)[0])
        rates = -torch.linalg.eigvalsh(inverse @ self._square(directions) @ inverse.mT)
        return chord_of_slacks(torch.ones_like(rates), rates)

    def minimize_linear(self, slopes: Tensor) -> Tensor:
        least = torch.linalg.eigh(self._symmetric(slopes)).eigenvectors[:, :, :1]
        return (least @ least.mT).flatten(1)

    def project(self, points: Tensor) -> Tensor:
        values, vectors = torch.linalg.eigh(self._symmetric(points))
        return (vectors * self._spectrum.project(values)[:, None] @ vectors.mT).flatten(1)

    def draw_uniform(self, count: int, generator: Generator) -> Tensor:
        # A Wishart matrix with n + 1 degrees of freedom has a density that depends on its trace alone.
        factor = normal(self.center, generator, count, self._n, self._n + 1)
        return (factor @ factor.mT).flatten(1) / factor.square().sum((1, 2))[:, None]

    def outer_polytope(self) -> LinearSystem:
        """Its hull is known, which spares the default's factorisation: a trace of 1, and symmetry."""
        assert self.extent is not None
        below, eye = self._below.cpu().numpy(), sparse.eye_array(self.size, format="csr")
        above = below % self._n * self._n + below // self._n
        rows = sparse.vstack([sparse.csr_array(np.eye(self._n).reshape(1, -1)), eye[below] - eye[above]], format="csr")
        box = LinearSystem.box(*(corner.cpu().numpy() for corner in self.extent))
        return box.with_equalities(rows, np.eye(1, rows.shape[0])[0])
