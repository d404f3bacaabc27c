"""The payoff's graph: its curvature on the two sets, and its matrix if it is bilinear."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from samplers.core.tensors import Array, make_generator
from samplers.functions.batched import Batched
from samplers.geometry.convex_set import ConvexSet, domain_of
from samplers.geometry.description import Domain
from samplers.graphs.algebra import multiply
from samplers.graphs.atoms import Heaviside, atoms_of, leaves_domain
from samplers.graphs.curvature import DCPAnalysis
from samplers.graphs.expressions import Expr, Untraceable, allowing
from samplers.graphs.matrices import as_csr, is_dense, shape_of, tidy
from samplers.graphs.passes import backward, forward, second_derivative
from samplers.graphs.polynomials import degree
from samplers.graphs.traced_function import trace_function
from samplers.graphs.tracing import Trace

from ..games.payoffs import Bilinear
from ..oracles.closed_forms import BilinearForm
from ..oracles.ranks import ONE_RANK, Ranks

BILINEAR_ENTRIES = 2**26  # of a matrix that is worth writing out for an LP


class TracedPayoff:
    """The payoff as a graph of the two sets' free coordinates.

    `is_convex_concave` is what DCP shows. A quadratic form whose matrix depends on the opponent is not `always_convex`:
    it is only known to be so at the opponents that have been tried, and every bound asks `convex_against` again.
    """

    def __init__(
        self, domains: Sequence[Domain], found: Trace, example: Sequence[Array], ranks: Ranks = ONE_RANK
    ) -> None:
        self.ranks, self.rounding = ranks, float(ranks.sum(found.rounding)[0])
        self.domains, self.trace, self.result = tuple(domains), found, found.result.reshape(1)
        self.variables, self.atoms = tuple(domain.variable for domain in domains), atoms_of(found.result)
        self.covered_pairs: set[bytes] = set()  # whose bounds allow for the rounding near them
        with np.errstate(all="ignore"):
            self._analyses = [DCPAnalysis(each) for each in self.variables]
            self.always_convex = tuple(each.convex(self.result, 1 - 2 * at) for at, each in enumerate(self._analyses))
            self.may_leave_domain = leaves_domain(self.atoms) or bool(found.checks)
        self.always_convex, self.may_leave_domain = (
            tuple(map(ranks.all, self.always_convex)),
            not ranks.all(not self.may_leave_domain),
        )
        self.is_convex_concave = all(self.convex_against(at, example) for at in (0, 1))

    @classmethod
    def of_function(cls, function: Batched, spaces: Sequence[ConvexSet], whole: bool) -> TracedPayoff:
        examples = function.examples
        domains = [domain_of(space, rows) for space, rows in zip(spaces, examples)]
        given = {domain.variable: domain.coordinates(rows) for domain, rows in zip(domains, examples)}
        ranks, fault = getattr(function, "ranks", ONE_RANK), None
        try:
            with function.as_traced() as values:
                found = trace_function(function, examples, [domain.point for domain in domains], given, whole, values)
        except Untraceable as reason:
            fault = reason
        if not ranks.all(fault is None):
            raise fault or Untraceable("something that another rank could not trace")
        return cls(domains, found, [domain.coordinates(space.center) for domain, space in zip(domains, spaces)], ranks)

    @classmethod
    def of_matrix(cls, payoff: BilinearForm, spaces: Sequence[ConvexSet]) -> TracedPayoff:
        domains = [domain_of(space, space.spread_points(3, make_generator(0, space.center.device))) for space in spaces]
        (x, y), (a, b) = (domain.point for domain in domains), (part.cpu().numpy() for part in payoff.linear)
        coupled = y.mapped(tidy(payoff.matrix)) + a
        result = multiply(x, coupled).sum() + (y * b).sum() + payoff.offset
        example = [domain.coordinates(space.center) for domain, space in zip(domains, spaces)]
        return cls(domains, Trace(result), example)

    def convex_against(self, index: int, points: Sequence[Array]) -> bool:
        """Whether that player's cost is convex, with the other at its own of these points."""
        return self.deficits_against(index, points) is not None

    def deficits_against(self, index: int, points: Sequence[Array]) -> dict[Expr, Array] | None:
        """Return how far rounding leaves each part of that player's cost from convex, or None if it is not convex."""
        if self.always_convex[index]:
            return self._analyses[index].deficits
        with np.errstate(all="ignore"):
            analysis = DCPAnalysis(self.variables[index], dict(zip(self.variables, points)))
            return analysis.deficits if self.ranks.all(analysis.convex(self.result, 1 - 2 * index)) else None

    def where_rules_fail(self) -> str:
        """For a graph that is not shown to be convex-concave."""
        index = self.always_convex.index(False)
        with np.errstate(all="ignore"):
            atom = DCPAnalysis(self.variables[index]).first_lost(self.result)
        shape = ("convex in x", "concave in y")[index]
        where = f"they lose it at `{atom.name}` ({atom.place})" if atom else "one of its terms curves the other way"
        return f"the rules of DCP do not show the payoff {shape}: {where}"

    @cached_property
    def obstacle(self) -> str | None:
        """Why the interior-point method cannot take this graph."""
        for name, domain in zip("XY", self.domains):
            if domain.fault:
                return f"it cannot read {name}: {domain.fault}"
        atoms = [*self.atoms, *atoms_of(*(each for domain in self.domains for each in domain.inequalities))]
        return "the payoff jumps" if any(isinstance(atom, Heaviside) for atom in atoms) else None

    def coordinates(self, pair: Sequence[Tensor]) -> tuple[Array, ...]:
        return tuple(domain.coordinates(point) for domain, point in zip(self.domains, pair))

    def as_bilinear(self, device: torch.device) -> BilinearForm | None:
        """x′Ay + a′x + b′y + c, from the derivatives at the origin, if the graph is of degree 1 in each player."""
        if (
            self.trace.narrow
            or self.rounding
            or self.trace.checks
            or self.ranks.size > 1
            or any(degree(self.result, [variable], {}) > 1 for variable in self.variables)
        ):
            return None
        origin = {variable: np.zeros(variable.size) for variable in self.variables}
        try:
            with allowing(BILINEAR_ENTRIES):
                A = second_derivative(self.result, np.ones(1), self.variables, origin)
        except Untraceable:
            return None
        at = forward(self.atoms, origin)
        slopes = backward(
            self.atoms,
            [(self.result, np.ones(1))],
            self.variables,
            lambda a, w: [w * s for s in a.gradients(*at.arguments[a])],
        )
        a, b = (np.bincount(d.free, slopes.get(d.variable, origin[d.variable]), d.point.size) for d in self.domains)
        if shape_of(A) != (len(a), len(b)) or not is_dense(A):
            entries, (rows, columns) = as_csr(A).tocoo(), (domain.free for domain in self.domains)
            A = sparse.csr_array((entries.data, (rows[entries.row], columns[entries.col])), shape=(len(a), len(b)))
        return BilinearForm(Bilinear(A, a, b), device, float(self.result.at(at.values)[0]))
