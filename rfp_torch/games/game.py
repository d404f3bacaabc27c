"""A payoff with its two sets."""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any

from torch import nn

from samplers.core.errors import PayoffError
from samplers.functions.conventions import Role
from samplers.functions.sharing import separated
from samplers.geometry.convex_set import check_set
from samplers.sets.parameters import Parameters
from samplers.sets.unbounded import Reals

from .payoffs import Bilinear, ImplicitMatrix

PAYOFF = Role(
    "payoff",
    arguments=("x", "y"),
    if_random=" (see ExpectedPayoff), or name method='cutting_plane' with no `verify`, which measures the noise",
    if_tuple="; only zero-sum games are solved, so give what y wins from x",
    if_module_refuses="; for a network of one input, pass lambda x, y: network(torch.cat([x, y], -1))",
)


class BareModule(Parameters, Reals):
    """The weights of a module that was itself given as a player. Its results are trained copies of the module."""


@dataclass(frozen=True, eq=False)
class Game:
    """min over x in X, max over y in Y, of payoff(x, y). `solve`, `gap` and `value` take one in place of the three.

    A player is a set, or a module.
    """

    payoff: Callable[..., Any]
    X: Any
    Y: Any

    def __post_init__(self) -> None:
        for name in ("X", "Y"):
            if isinstance(player := getattr(self, name), nn.Module):
                object.__setattr__(self, name, BareModule(player))
        if not callable(self.payoff):
            kind = type(self.payoff).__name__
            raise PayoffError(f"the payoff must be a function of x and y, not {kind}; for a matrix, use Bilinear(A)")
        sizes = check_set("X", self.X).size, check_set("Y", self.Y).size
        if isinstance(self.payoff, Bilinear | ImplicitMatrix) and self.payoff.shape != sizes:
            m, n = self.payoff.shape
            raise PayoffError(
                f"the matrix is {m} × {n}, but the sets have {sizes[0]} and {sizes[1]} coordinates; "
                "it needs a row for each of X's and a column for each of Y's"
            )


def on_points(game: Game, payoff: Callable[..., Any] | None = None) -> Callable[..., Any]:
    """The payoff, or another of the same game, as a function of two points, where a player is a module."""
    first, second = separated([game.X.point_context(), game.Y.point_context()])
    given = game.payoff if payoff is None else payoff
    if not first and not second:
        return given

    def on_both(x: Any, y: Any) -> Any:
        with (first or nullcontext)(x) as of_x, (second or nullcontext)(y) as of_y:
            return given(of_x, of_y)

    return on_both


def as_game(payoff: Any, X: Any, Y: Any) -> Game:
    if not isinstance(payoff, Game):
        return Game(payoff, X, Y)
    if X is not None or Y is not None:
        raise ValueError("a Game already holds its sets; leave out X and Y")
    return payoff
