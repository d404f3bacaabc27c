"""`gap`: how good is a pair that came from anywhere?"""

import time
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import nn

from samplers.core.errors import check_count
from samplers.core.tensors import as_tensor, own_autograd, show
from samplers.functions.substitution import StandIn
from samplers.geometry.convex_set import ConvexSet
from samplers.sets.parameters import Parameters, weights_of

from ..games.game import Game, as_game
from ..games.payoffs import ImplicitMatrix
from ..methods.population.learning import LOCAL_REPLIES, Population
from ..methods.population.trained_replies import TrainReplies
from ..planning.goals import FixedPair
from ..planning.options import Options
from ..results.bounds import Bounds
from ..results.modules import Template
from ..results.status import Status
from ..results.strategy import Strategy, buffers_of, module_of
from ..running.pipeline import run


def gap(
    payoff: Callable[..., Any] | Game,
    X: Any = None,
    Y: Any = None,
    x: Any = None,
    y: Any = None,
    *,
    eps: float = 1e-6,
    method: str | Population = "auto",
    chains: int | None = None,
    seed: int | None = None,
    device: torch.device | str | None = None,
    verify: bool = False,
    max_seconds: float | None = None,
    max_rounds: int | None = None,
    max_evaluations: int | None = None,
    memory: float | None = None,
    batches: Iterable[Any] | None = None,
    held_out: Iterable[Any] | None = None,
) -> Bounds:
    """Bound the gap of x and y, each a point in its set's shape or a mixed `Strategy`. `gap(game, x, y)` works too.

    For a convex-concave payoff the bounds are proved or statistical, and overstate the gap by at most about a quarter
    of it or of `eps`. Otherwise they are empirical, from a search with `chains` chains for each player.
    `method="cutting_plane"` proves them from values and membership tests; "auto" does so where sampling costs more.
    With `verify` they are verified, to within `eps`. The budgets are those of `solve`: if one runs out, the bounds
    are the best so far, and a note says so.

    The point of a `Parameters` player may be a module, and is by default the set's own as it is now. A module may also
    stand for its set, as in `gap(payoff, generator, discriminator)`. Replies are then trained, and no module changes.
    A random payoff, `batches` and `held_out` are as in `solve`: no reply is measured on a draw that it was trained on.
    `method=Population(respond=...)` finds the replies by your own means.

        gap(lambda x, y: x @ y, Box([-1], [1]), Box([-1], [1]), [0.5], [0.0]).gap   # 0.5
    """
    if isinstance(payoff, Game) and x is None and y is None and not isinstance(X, ConvexSet):
        X, Y, x, y = None, None, X, Y
    if not isinstance(method, Population) and method not in ("auto", "cutting_plane", Population.name):
        raise ValueError(f"gap takes method='auto', 'cutting_plane' or 'population', not {method!r}")
    started, game = time.perf_counter(), as_game(payoff, X, Y)
    budgets: dict[str, Any] = {"max_seconds": max_seconds, "max_rounds": max_rounds, "max_evaluations": max_evaluations}
    others: dict[str, Any] = {"device": device, "memory": memory, "batches": batches, "held_out": held_out}
    options = Options(eps=eps, method=method, seed=seed, verify=verify, progress=False, **budgets, **others)
    if isinstance(game.payoff, ImplicitMatrix):
        raise ValueError("gap would read the whole of an ImplicitMatrix; use the bounds that solve returns")
    chains = None if chains is None else check_count("chains", chains, 4)
    with own_autograd():
        pair = FixedPair(_strategy("x", game.X, x), _strategy("y", game.Y, y), chains)
    outcome = run(game, options, pair, started)
    found = outcome.solution
    has_limit = any(budgets.values()) or found.method == TrainReplies.name
    cut_short = found.status in (Status.TIME_LIMIT, Status.ITERATION_LIMIT) and has_limit
    if found.status == Status.INTERRUPTED:
        raise KeyboardInterrupt
    notes = (*found.notes, f"stopped at {found.status}, before the bounds were final") if cut_short else found.notes
    notes = (*notes, LOCAL_REPLIES) if found.method == TrainReplies.name else notes
    return Bounds(
        found.lower, found.upper, found.certificate, notes, found.verified, found.standard_error, *outcome.replies
    )


def _strategy(name: str, space: ConvexSet, given: Any) -> Strategy:
    """Checked, flat, and in the set."""
    buffers, module = buffers_of(given), module_of(given)
    if isinstance(space, Parameters) and (given is None or isinstance(given, nn.Module)):
        given = weights_of(space, given)
    if module is not None and isinstance(context := space.point_context(), StandIn) and module is not context.module:
        template = Template(context.module, context.layout.trained)
        if not template.has_frozen_weights_of(module):
            raise ValueError(f"{name} has other frozen weights than its player; give {name}'s own module as the player")
    if given is None:
        raise ValueError(f"{name} is missing: call gap(payoff, X, Y, x, y)")
    if isinstance(given, Strategy):
        points, weights = as_tensor(name, given.points), as_tensor("weights", given.weights)
    else:
        points, weights = as_tensor(name, given)[None], as_tensor("weights", [1.0])
    if points.shape[1:] != space.shape:
        raise ValueError(f"{name} has shape {tuple(points.shape[1:])}, but its set has points of shape {space.shape}")
    if weights.shape != points.shape[:1] or (weights < 0).any() or abs(float(weights.sum()) - 1) > 1e-5:
        raise ValueError(f"the weights of {name} must be non-negative and sum to 1, with one for each point")
    points = points.reshape(len(weights), -1)
    # People hand over float32 results and rounded figures, so the test is looser than `contains`.
    inside = space.holds_to_tolerance(points, 1e-6)
    if not inside.all():
        raise ValueError(f"{name} = {show(points[~inside][0])} is outside its set; project it onto the set first")
    if space.can("project"):
        points = space.project(points)
    elif not space.feasible_to_rounding(points).all():
        points = space.restored_to_set(points)
    return Strategy(points, (weights / weights.sum()).to(points), buffers)
