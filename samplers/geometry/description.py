"""A set as constraints that a graph can hold: a box, equalities, and convex inequalities."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from scipy import sparse
from scipy.linalg import qr
from torch import Tensor

from ..core.tensors import Array
from ..functions.batched import Batched
from ..graphs.atoms import LambdaMax
from ..graphs.curvature import DCPAnalysis
from ..graphs.expressions import Expr, Input, Range, Untraceable, as_expr, concatenated
from ..graphs.matching import pick, sole
from ..graphs.matrices import Matrix, as_csr, as_dense, box_span, tidy
from ..graphs.traced_function import trace_function
from .enclosure import MOST_FACTORED
from .linear import LinearSystem

Inequalities = Callable[[Expr], list[Expr]]


@dataclass(frozen=True)
class Description:
    """All on flat points z. The box holds the set, and `floors` and `ceilings` say which of its sides are faces.

    `inequalities` ≤ 0 on each row of a batch, and each function of `constraints` is ≤ 0 on its own coordinates. `span`
    gives the range of a dense matrix's rows over the set, and `twins` the first coordinate that each one always equals.
    """

    lower: Array
    upper: Array
    floors: Any = False
    ceilings: Any = False
    equalities: tuple[Matrix, Array] | None = None
    inequalities: Inequalities = lambda z: []
    constraints: tuple[tuple[Batched, Array], ...] = ()
    span: Callable[[Array], Range] | None = None
    twins: Array | None = None

    @classmethod
    def of_system(cls, system: LinearSystem, floors: Any = True, ceilings: Any = True) -> Description:
        def inequalities(z: Expr) -> list[Expr]:
            return [z.each(tidy(system.A_ub)) - system.b_ub] if len(system.b_ub) else []

        equalities = (system.A_eq, system.b_eq) if len(system.b_eq) else None
        return cls(system.lower, system.upper, floors, ceilings, equalities, inequalities)

    @classmethod
    def product(cls, parts: Sequence[Description]) -> Description:
        starts = np.cumsum([0, *(len(part.lower) for part in parts)])
        columns = [np.arange(start, end) for start, end in itertools.pairwise(starts)]

        def joined(name: str) -> Array:
            return np.concatenate([np.broadcast_to(getattr(part, name), part.lower.shape) for part in parts])

        def span(M: Array) -> Range:
            ends = [
                (part.span or partial(box_span, low=part.lower, high=part.upper))(M[:, ids])
                for part, ids in zip(parts, columns)
            ]
            return sum(end[0] for end in ends), sum(end[1] for end in ends)  # type: ignore[return-value]

        rows, limits = zip(*(part.rows for part in parts))
        return cls(
            joined("lower"),
            joined("upper"),
            joined("floors"),
            joined("ceilings"),
            (sparse.csr_array(sparse.block_diag(rows)), np.concatenate(limits)),
            lambda z: [inequality for part, ids in zip(parts, columns) for inequality in part.inequalities(z[:, ids])],
            tuple((g, ids[places]) for part, ids in zip(parts, columns) for g, places in part.constraints),
            span,
            np.concatenate([ids if part.twins is None else ids[part.twins] for part, ids in zip(parts, columns)]),
        )

    def copies(self, count: int) -> Description:
        """Of the product of so many copies."""
        (E, e), columns = self.rows, np.arange(count * len(self.lower)).reshape(count, -1)
        lower, upper, floors, ceilings = (
            np.broadcast_to(part, columns.shape).flatten()
            for part in (self.lower, self.upper, self.floors, self.ceilings)
        )
        return Description(
            lower,
            upper,
            floors,
            ceilings,
            (sparse.kron(sparse.eye_array(count), E, format="csr"), np.tile(e, count)),
            lambda z: self.inequalities(z.reshape(-1, len(self.lower))),
            tuple((g, ids[places]) for g, places in self.constraints for ids in columns),
            twins=None if self.twins is None else columns[:, self.twins].ravel(),
        )

    def __and__(self, other: Description) -> Description:
        lower, upper = np.maximum(self.lower, other.lower), np.minimum(self.upper, other.upper)
        rows, limits = zip(self.rows, other.rows)
        return Description(
            lower,
            upper,
            (self.floors & (self.lower == lower)) | (other.floors & (other.lower == lower)),
            (self.ceilings & (self.upper == upper)) | (other.ceilings & (other.upper == upper)),
            (sparse.vstack(rows, format="csr"), np.concatenate(limits)),
            lambda z: self.inequalities(z) + other.inequalities(z),
            self.constraints + other.constraints,
            self.span or other.span,
            other.twins if self.twins is None else self.twins,
        )

    @property
    def rows(self) -> tuple[Matrix, Array]:
        E, e = self.equalities or (sparse.csr_array((0, len(self.lower))), np.zeros(0))
        return as_csr(E), e


class Domain:
    """A set's free coordinates as one input of a graph. `fault` says why it has no constraints, if it has none."""

    def __init__(self, description: Description, examples: Tensor, fault: str = "") -> None:
        lower, upper, ids = description.lower, description.upper, np.arange(len(description.lower))
        twins = ids if description.twins is None else description.twins
        free = (lower < upper) & (twins == ids)
        self.free, self.fault = np.flatnonzero(free), fault
        self.variable = Input(lower[free], upper[free], description.span if free.all() else None)
        self.point = self.variable.whole()
        if not free.all():
            places = (np.cumsum(free) * free)[twins]
            self.point = concatenated([as_expr(0.0), self.point]).take(places) + np.where(places, 0.0, lower)
        self.floors, self.ceilings = (
            np.broadcast_to(side, ids.shape)[free] for side in (description.floors, description.ceilings)
        )
        E, e = description.rows
        self._apart = np.bincount(E.indices).max(initial=0) <= 1 and description.twins is None  # no shared coordinate
        self.independent = self._apart or len(e) * self.variable.size <= MOST_FACTORED
        self._all_equalities = self.point.mapped(tidy(E)) - e if len(e) else as_expr(e)
        self.variable.equalities = self._all_equalities if self._all_equalities.terms else None
        self.inequalities: list[Expr] = []
        self.deficits: dict[Expr, Array] = {}  # of their curvature, as `DCPAnalysis` has them
        try:
            self.inequalities = self._inequalities(description, examples)
        except Untraceable as reason:
            self.fault = f"its constraint uses {reason}"
        self.variable.semidefinite = [
            constraint for constraint in map(self._semidefinite, self.inequalities) if constraint is not None
        ]

    @cached_property
    def equalities(self) -> Expr:
        """Each is 0 on the set. If `independent`, those that follow from the others are left out."""
        equalities, (lower, upper) = self._all_equalities, self.variable.range
        if not equalities.terms or equalities.size == 1 or self._apart or not self.independent:
            return equalities
        rows = as_dense(equalities.terms[self.variable]) * (upper - lower)
        R, order = qr(rows.T / np.linalg.norm(rows, axis=1).clip(1e-300), mode="r", pivoting=True)
        return equalities.take(order[: int((np.abs(R.diagonal()) > 1e-12).sum())])

    def _inequalities(self, description: Description, examples: Tensor) -> list[Expr]:
        inequalities = [inequality.reshape(-1) for inequality in description.inequalities(self.point.reshape(1, -1))]
        for g, ids in description.constraints:
            found = trace_function(
                g, [examples[:, ids]], [self.point.take(ids)], {self.variable: self.coordinates(examples)}
            )
            if found.narrow or found.rounding:
                raise Untraceable("low precision")
            analysis, result = DCPAnalysis(self.variable), found.result.reshape(-1)
            if found.checks or not analysis.convex(result):
                raise Untraceable("a function that is not shown to be convex")
            rows = [result] if analysis.deficits else _split_maximum(result)
            inequalities, self.deficits = inequalities + rows, self.deficits | analysis.deficits
        return [inequality for inequality in inequalities if inequality.terms]

    def _semidefinite(self, inequality: Expr) -> Array | None:
        """The coordinates of Z, if this says λmax(−Z) ≤ 0 of a symmetric matrix of distinct variables."""
        part = sole(inequality, "eigvalsh") if inequality.size == 1 and inequality.const >= 0 else None
        if not part or part.factor <= 0:
            return None
        u = part.atom.args[0].reshape(part.atom.side, -1)
        is_linear = list(u.terms) == [self.variable] and not u.const.any()
        entries = pick(u, self.variable) if is_linear else None
        if not entries or (entries.factor != -1).any() or (entries.ids != entries.ids.T).any():
            return None
        side = len(entries.ids)
        return entries.ids if len(np.unique(entries.ids)) == side * (side + 1) // 2 else None

    def coordinates(self, points: Tensor) -> Array:
        return points.detach().cpu().double().numpy()[..., self.free]

    def lifted(self, v: Array) -> Tensor:
        return torch.from_numpy(
            np.broadcast_to(self.point.at({self.variable: v}), (*v.shape[:-1], self.point.size)).copy()
        )


def _split_maximum(u: Expr) -> list[Expr]:
    """max(a, b) ≤ 0 is a ≤ 0 and b ≤ 0. An eigenvalue's bound then stands alone, and so becomes a matrix inequality."""
    part = sole(u, "amax")
    if not part or part.atom.size > 1 or part.atom.count > 1 or part.factor <= 0:
        return [u]
    entries = part.atom.args[0].reshape(-1) * part.factor + u.const
    if not any(isinstance(source, LambdaMax) for source in entries.terms):
        return [u]
    return [each for at in range(entries.size) for each in _split_maximum(entries[at : at + 1])]
