"""`minimize`: a game with one player."""

from collections.abc import Callable
from typing import Any, Unpack

from torch import nn

from samplers.core.errors import PayoffError
from samplers.functions.conventions import home_device, unwrapped_module
from samplers.geometry.convex_set import ConvexSet
from samplers.sets.box import Box

from ..games.game import Game
from ..planning.goals import SaddlePoint
from ..planning.options import Options, TrainingOptions, warned
from ..results.solution import Solution
from ..running.pipeline import run


def minimize(f: Callable[..., Any], space: ConvexSet | nn.Module, **options: Unpack[TrainingOptions]) -> Solution:
    """Minimise a function over a set, or over a module's weights. It takes the options of `solve`.

    The minimiser is `.x`, and the minimum lies between `.lower` and `.upper`. A function that is caught not being
    convex is searched, and its bounds are empirical.

        minimize(lambda z: (z - 0.3).abs().sum(), Box([0, 0], [1, 1])).x   # (0.3, 0.3)
    """
    if not callable(f):
        raise PayoffError(f"f must be a function of one point, not {type(f).__name__}")
    f = unwrapped_module(f)
    checked = Options.of(
        "minimize", {"device": home_device(space if isinstance(space, nn.Module) else f), **options}, TrainingOptions
    )
    game = Game(lambda x, _, *batch: f(x, *batch), space, Box([0.0], [0.0]))
    return warned(run(game, checked, SaddlePoint()).solution, checked)
