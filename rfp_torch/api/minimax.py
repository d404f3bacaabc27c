"""`minimax`: one x, against its worst case."""

from collections.abc import Callable
from typing import Any, Unpack

from torch import nn

from samplers.geometry.convex_set import ConvexSet

from ..games.game import Game, as_game
from ..planning.goals import OneDesign
from ..planning.options import Options, TrainingOptions, warned
from ..results.solution import Solution
from ..running.pipeline import run


def minimax(
    payoff: Callable[..., Any] | Game,
    X: ConvexSet | nn.Module | None = None,
    Y: ConvexSet | nn.Module | None = None,
    **options: Unpack[TrainingOptions],
) -> Solution:
    """Solve min over x of max over y with one x, as for a design that must be built. It takes the options of `solve`.

    `lower` ≤ min max ≤ max F(x, ·) ≤ `upper`, and `y_strategy` holds the worst cases. On a convex-concave payoff it is
    `solve`. From 100 dimensions of x, or for a module, the minimum is local, and a note says so.

        minimax(lambda x, y: (x - y) ** 2, Box([-1], [1]), Box([-1], [1])).x   # 0, whose worst case is 1
    """
    checked = Options.of("minimax", options, TrainingOptions)
    return warned(run(as_game(payoff, X, Y), checked, OneDesign()).solution, checked)
