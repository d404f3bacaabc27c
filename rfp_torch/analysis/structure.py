"""What analysis found. It never changes: a finding that is refuted gives a new structure, and a new plan."""

from dataclasses import dataclass, field

from samplers.functions.cost import CallCost
from samplers.graphs.expressions import Untraceable
from samplers.graphs.traced_function import NoCurvature

from ..oracles.closed_forms import BilinearForm
from .traced import TracedPayoff


class Refuted(Exception):
    """A finding has turned out wrong, so the run that rested on it is void.

    `graph` says why the trace cannot be trusted. Without it, a function has fallen back to a safer way of being called.
    """

    def __init__(self, graph: Untraceable | None = None) -> None:
        super().__init__(graph)
        self.graph = graph


@dataclass(frozen=True)
class Structure:
    """The payoff's graph or why there is none, its matrix, whether it has gradients, and what a call costs.

    A payoff that is solved from its graph alone is not probed. It is then taken to have gradients, until refuted.
    """

    traced: TracedPayoff | None = None
    untraceable: Untraceable | None = None
    bilinear: BilinearForm | None = None
    declared: bool = False
    differentiable: bool = True
    linear_in_x: bool = False  # only looked for on behalf of a method that needs it
    linear_in_y: bool = False  # only looked for against a module, as y then only weighs its losses
    cost: CallCost = field(default_factory=CallCost)

    @property
    def has_convex_graph(self) -> bool:
        return bool(self.traced and self.traced.is_convex_concave)

    @property
    def is_convex_concave(self) -> bool:
        """Whether that is known, so that it need not be tested."""
        return self.declared or bool(self.traced and self.traced.is_convex_concave and not self.traced.may_leave_domain)

    @property
    def interior_point_obstacle(self) -> str | None:
        """Why the interior-point method cannot run."""
        if self.traced:
            return self.traced.obstacle
        return f"the payoff uses {self.untraceable}" if self.untraceable else "it needs a membership test for both sets"

    @property
    def suits_interior_point(self) -> bool:
        return self.has_convex_graph and not self.interior_point_obstacle

    @property
    def notes(self) -> tuple[str, ...]:
        if not self.untraceable or isinstance(self.untraceable, NoCurvature):
            return ()
        return (f"the payoff is treated as a black box, since it uses {self.untraceable}",)
