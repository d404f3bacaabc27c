"""Each player's cutting-plane model: planes below its cost, and feasibility cuts around its set.

A plane taken at (xₖ, yₖ) lies below F(·, yₖ). By concavity in y, any mixture μ of x's planes then lies below F(·, ȳ)
for ȳ = Σ μₖ yₖ, and its least value over the feasibility cuts is a lower bound against ȳ. Likewise y's planes give x̄
and an upper bound (Lemaréchal, Nemirovskii and Nesterov, 1995).
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from samplers.core.tensors import ROUNDOFF, Array

from .centring import Block
from .separation import Chart, Region

KNOWN = -2  # in `queries`, for a feasibility cut that was given
FOUND = -1  # and for one from secants or a barrier


@dataclass(frozen=True)
class Model:
    """Rows on (u, s), where s is the cost: slopes · u − s ≤ limit for a plane, and normal · u ≤ limit for a cut.

    A plane's row holds near its point, and on the whole set once its limit is raised by its `errors`. `queries` numbers
    the planes. The `active` rows shape the centre, which has their slacks and multipliers. `step` is the secants'.
    """

    chart: Chart
    rows: Array
    limits: Array
    errors: Array
    points: Array
    queries: Array
    active: Array
    centre: Array
    slacks: Array
    duals: Array
    step: float = 0.0

    @classmethod
    def of_cuts(cls, region: Region) -> Model:
        """The box alone is active."""
        (A, b), count = region.known_cuts(), len(region.chart.reach)
        box = b[: 2 * count]
        return cls(
            chart=region.chart,
            rows=np.c_[A, 0 * b],
            limits=b,
            errors=0 * b,
            points=0 * A,
            queries=np.full(len(b), KNOWN),
            active=np.arange(2 * count),
            centre=np.zeros(count + 1),
            slacks=box,
            duals=1 / box,
        )

    @property
    def planes(self) -> Array:
        """Their places, in the order of the queries."""
        return np.flatnonzero(self.queries >= 0)

    def with_rows(self, rows: Array, limits: Array, errors: Array, points: Array, queries: Array) -> Model:
        added = {"rows": rows, "limits": limits, "errors": errors, "points": points, "queries": queries}
        return replace(self, **{name: np.concatenate([getattr(self, name), new]) for name, new in added.items()})  # type: ignore[arg-type]

    def block(self, whole_set: bool = False) -> Block:
        limits = self.limits + self.errors if whole_set else self.limits
        return Block(self.rows[self.active], limits[self.active], self.centre, self.slacks, self.duals)

    def at_centre_of(self, block: Block) -> Model:
        return replace(self, centre=block.point, slacks=block.slacks, duals=block.duals)

    def bound(self, duals: Array) -> tuple[float, Array]:
        """A lower bound on the cost against the opponent's mixture of its queries, and the weights of that mixture.

        It holds for any multipliers, since the chart's box takes up what they leave unbalanced.
        """
        rows, queries, limits = (
            self.rows[self.active],
            self.queries[self.active],
            (self.limits + self.errors)[self.active],
        )
        weights = duals / duals[queries >= 0].sum()
        unbalanced = np.abs(weights @ rows[:, :-1]) @ self.chart.reach
        rounding = 4 * ROUNDOFF * weights @ (np.abs(limits) + np.abs(rows[:, :-1]) @ self.chart.reach)
        mixture = np.bincount(queries[queries >= 0], weights[queries >= 0], len(self.planes))
        return float(-weights @ limits - unbalanced - rounding), mixture
