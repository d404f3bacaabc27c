"""A polytope's faces in a frame's coordinates."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from .frame import Frame, LowRankFrame

MOST_TABLED = 512  # faces; past this, the table of their cosines costs eager steps more to make and read than it saves
MANY = 512  # faces, from which the far ones are worth leaving out
NEAR = 12.0  # standard deviations, past which a log-concave density has under 2e-5 of its mass
PARALLEL = 1e-10  # between two normals, along a fixed direction of no special kind


@dataclass(frozen=True)
class Faces:
    """A · position < b, with rows of length 1."""

    A: Tensor
    b: Tensor

    @classmethod
    def in_frame(cls, A: Tensor, b: Tensor, frame: Frame | LowRankFrame) -> Faces:
        """From A · point < b."""
        rows = frame.pulled(A)
        norms = rows.norm(dim=-1).clamp_min(torch.finfo(rows.dtype).tiny ** 0.5)
        return cls(rows / norms[:, None], (b - A @ frame.origin) / norms)

    def distinct(self) -> Faces:
        """The nearest of each parallel group, such as the fluxes along one pathway give."""
        keys, order = (self.A @ torch.ones_like(self.A[0]).cumsum(0).square().cos()).sort()
        groups = (keys.diff(prepend=keys[:1]) > PARALLEL).cumsum(0)[order.argsort()]
        nearest = self.b.scatter_reduce(0, groups, self.b, "amin", include_self=False)
        return self._only(self.b <= nearest[groups])

    def nearby(self) -> Faces:
        """Without those that chains will seldom meet, if the frame whitens their density."""
        if len(self.b) < MANY:
            return self
        return self._only(self.b <= self.b.min().clamp_min(1) * NEAR).distinct()

    def _only(self, kept: Tensor) -> Faces:
        return Faces(self.A[kept], self.b[kept])

    def cosines(self, rows: Tensor) -> Tensor:
        """Between each of these faces and all the others."""
        return self.A.index_select(0, rows) @ self.A.T if self._table is None else self._table.index_select(0, rows)

    @cached_property
    def _table(self) -> Tensor | None:
        return self.A @ self.A.T if len(self.b) <= MOST_TABLED else None
