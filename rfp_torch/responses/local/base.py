"""What a local solver is: immutable settings with `init` and `step`, under one driver."""

from dataclasses import dataclass
from typing import Any, Protocol

from torch import Generator, Tensor

from samplers.geometry.convex_set import ConvexSet

from ..minima import Minima


class Objective(Protocol):
    """A cost on a set, for flat batches."""

    space: ConvexSet
    differentiable: bool

    @property
    def generator(self) -> Generator: ...

    @property
    def nudge(self) -> float:
        """The share of the way to an interior point that takes a point off the boundary, or off a kink."""

    def __call__(self, points: Tensor) -> Tensor: ...

    def value_and_grad(self, points: Tensor) -> tuple[Tensor, Tensor]: ...


@dataclass(frozen=True, kw_only=True)
class Progress:
    """What every solver's state holds: the best point of each chain, its cost, and whether more steps are of no use."""

    best: Tensor
    least: Tensor
    done: bool = False


class LocalSolver(Protocol):
    """State is passed in and returned. Each solver has a subclass of `Progress` for it."""

    @property
    def steps(self) -> int:
        """At most."""

    def init(self, objective: Any, start: Any) -> Any: ...

    def step(self, objective: Any, state: Any, iteration: int) -> Any: ...


def iterate(solver: LocalSolver, objective: Any, start: Any) -> Any:
    """The solver's last state."""
    state = solver.init(objective, start)
    for iteration in range(solver.steps):
        if state.done:
            break
        state = solver.step(objective, state, iteration)
    return state


def descend(solver: LocalSolver, objective: Objective, points: Tensor) -> Minima:
    """The best point that the chain from each of these met."""
    if not objective.space.dimension:
        return Minima(points, objective(points))
    state = iterate(solver, objective, points)
    return Minima(state.best, state.least)


def inward(objective: Objective, points: Tensor) -> Tensor:
    """The points, moved by a few roundings toward random interior ones.

    A payoff may be undefined on the boundary, and autograd's gradient can be wrong exactly on a kink.
    """
    if not len(points):
        return points
    return points.lerp(objective.space.spread_points(len(points), objective.generator), objective.nudge)


def into(space: ConvexSet, points: Tensor) -> Tensor:
    """The nearest points of the set, or where the rays from its centre leave it."""
    if space.can("project"):
        return space.project(points)
    ways = space.along_hull(points - space.center)
    shares = space.ray_exit_step(space.center.expand_as(ways), ways, 24).clamp_max(1) * (1 - 1e-12)
    return space.center + ways * shares[:, None]
