"""What the payoff's graph says: its shape on the two sets, and its matrix if it is bilinear."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from samplers.core.tensors import Array, make_generator
from samplers.functions.batched import Batched
from samplers.geometry.convex_set import ConvexSet, domain_of, scatter
from samplers.geometry.description import Domain
from samplers.graphs.algebra import multiply
from samplers.graphs.atoms import atoms_of
from samplers.graphs.expressions import Unreadable, allowing
from samplers.graphs.matrices import as_csr, is_dense, shape_of, tidy
from samplers.graphs.passes import backward, forward, second_derivative
from samplers.graphs.reader import leaves_domain, read_function
from samplers.graphs.shapes import Shapes, degree
from samplers.graphs.tracing import Trace

from .payoffs import Bilinear
from .sharding import ALONE, Team
from .structured import Structured

BILINEAR_ENTRIES = 2**26


class Reading:
    """`shown` says that the payoff is convex-concave. A quadratic form whose matrix depends on the opponent is only
    known to be so at the opponents that have been tried, so every bound asks `convex_against` again.
    """

    def __init__(self, domains: Sequence[Domain], found: Trace, example: Sequence[Array], team: Team = ALONE) -> None:
        self.team = team
        self.domains, self.trace, self.result = tuple(domains), found, found.result.reshape(1)
        self.variables, self.atoms = tuple(domain.variable for domain in domains), atoms_of(found.result)
        with np.errstate(all="ignore"):
            self.always = tuple(Shapes(own).convex(self.result, 1 - 2 * at) for at, own in enumerate(self.variables))
            self.doubtful = leaves_domain(self.atoms)
        self.always, self.doubtful = tuple(map(team.all, self.always)), not team.all(not self.doubtful)
        self.shown = all(self.convex_against(at, example) for at in (0, 1))

    @classmethod
    def of_function(cls, function: Batched, spaces: Sequence[ConvexSet], whole: bool) -> Reading:
        examples = function.probed[0]
        domains = [domain_of(space, rows) for space, rows in zip(spaces, examples)]
        given = {domain.variable: domain.coordinates(rows) for domain, rows in zip(domains, examples)}
        team, fault = getattr(function, "team", ALONE), None
        try:
            with function.as_traced() as values:
                found = read_function(function, examples, [domain.point for domain in domains], given, whole, values)
        except Unreadable as reason:
            fault = reason
        if not team.all(fault is None):
            raise fault or Unreadable("something that another rank could not read")
        return cls(domains, found, [domain.coordinates(space.center) for domain, space in zip(domains, spaces)], team)

    @classmethod
    def of_matrix(cls, payoff: Structured, spaces: Sequence[ConvexSet]) -> Reading:
        domains = [domain_of(space, scatter(space, 3, make_generator(0, space.center.device))) for space in spaces]
        (x, y), (a, b) = (domain.point for domain in domains), (part.cpu().numpy() for part in payoff.linear)
        coupled = y.mapped(tidy(payoff.matrix)) + a
        result = multiply(x, coupled).sum() + (y * b).sum() + payoff.offset
        example = [domain.coordinates(space.center) for domain, space in zip(domains, spaces)]
        return cls(domains, Trace(result, False, True), example)

    def convex_against(self, index: int, points: Sequence[Array]) -> bool:
        """Whether that player's cost is convex, with the other at its own of these points."""
        if self.always[index]:
            return True
        with np.errstate(all="ignore"):
            shapes = Shapes(self.variables[index], dict(zip(self.variables, points)))
            return self.team.all(shapes.convex(self.result, 1 - 2 * index))

    def coordinates(self, pair: Sequence[Tensor]) -> tuple[Array, ...]:
        return tuple(domain.coordinates(point) for domain, point in zip(self.domains, pair))

    def as_bilinear(self, device: torch.device) -> Structured | None:
        if (
            self.trace.narrow
            or self.team.size > 1
            or any(degree(self.result, [variable], {}) > 1 for variable in self.variables)
        ):
            return None
        origin = {variable: np.zeros(variable.size) for variable in self.variables}
        try:
            with allowing(BILINEAR_ENTRIES):
                A = second_derivative(self.result, np.ones(1), self.variables, origin)
        except Unreadable:
            return None
        at = forward(self.atoms, origin)
        slopes = backward(
            self.atoms,
            [(self.result, np.ones(1))],
            self.variables,
            lambda a, w: [w * s for s in a.slopes(*at.arguments[a])],
        )
        a, b = (np.bincount(d.free, slopes.get(d.variable, origin[d.variable]), d.point.size) for d in self.domains)
        if shape_of(A) != (len(a), len(b)) or not is_dense(A):
            entries, (rows, columns) = as_csr(A).tocoo(), (domain.free for domain in self.domains)
            A = sparse.csr_array((entries.data, (rows[entries.row], columns[entries.col])), shape=(len(a), len(b)))
        return Structured(Bilinear(A, a, b), device, float(self.result.at(at.values)[0]))
