"""What analysis must find out for a plan to be made. Tracing and probing cost calls, so no more is asked for."""

from samplers.functions.batched import Probe

from ..analysis.analyse import Inquiry
from ..games.placed import PlacedGame
from ..methods.base import Method
from ..methods.central import Central
from .goals import FixedPair, Goal, SaddlePoint, Separable
from .options import Options

LARGEST_PROGRAM = 20_000  # coordinates, past which a bilinear graph goes to `central` and not to an LP


def inquiry_for(game: PlacedGame, options: Options, goal: Goal) -> Inquiry:
    if isinstance(goal, Separable):
        return Inquiry(depth=Probe.QUICK)  # one call is a batch already
    needs_graph = options.verify or game.is_unbounded
    if isinstance(goal, FixedPair):
        graph = needs_graph or not (game.is_declared and game.both_can("minimize_linear"))
        return Inquiry(graph=graph, needs_graph=needs_graph, whole_graph=options.verify)
    method = options.named_method
    if method:
        return _for_named(game, method, options.verify)
    is_program = options.kernel == "auto" and game.both_can("inequalities") and not game.is_unbounded
    return Inquiry(
        graph=options.verify or not (game.is_declared and is_program),
        needs_graph=options.verify,
        whole_graph=options.verify,
        matrix=is_program and sum(space.size for space in game.spaces) <= LARGEST_PROGRAM,
        linearity_in_y=isinstance(goal, SaddlePoint) and game.x_is_module and not game.y_is_module,
        probe=options.kernel != "auto",
    )


def _for_named(game: PlacedGame, method: Method, verify: bool) -> Inquiry:
    needs_graph = verify or isinstance(method, Central) or (method.needs.matrix and not game.is_declared)
    has_exact_responses = game.is_declared and game.both_can("minimize_linear")
    return Inquiry(
        graph=needs_graph or (method.needs.convexity and not has_exact_responses),
        needs_graph=needs_graph,
        whole_graph=verify,
        matrix=method.needs.matrix,
        linearity=method.needs.linearity,
        probe=method.needs.calls,
        depth=Probe.FULL if method.needs.calls and method.needs.batches else None,
    )
