"""Where a solve starts: afresh, from an earlier answer, or in the middle of a stored run."""

import math
import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import torch

from ..context import Context
from ..formats.errors import FormatError
from ..formats.writing import remove_drafts
from ..methods.base import Method, Warm
from ..methods.fixed_pair import where_defined
from ..planning.goals import FixedPair, Goal, OneDesign, Separable
from ..planning.options import Options
from ..planning.plan import Plan
from ..results.plain import from_plain
from ..results.solution import Record, Solution, load, run_tree
from ..results.strategy import Strategy, pure
from .fingerprint import SCHEME, fingerprint
from .migrations import migrated
from .run import Run, Settings


@dataclass(frozen=True)
class Start:
    """A run to go on with, and the strategies that a method without a state begins from."""

    run: Run
    warm: Warm | None = None
    history: tuple[Record, ...] = ()
    seconds: float = 0.0
    spared_rounds: int = 0  # of the history, which do not count toward this call's `max_rounds`


def begin(
    context: Context, plan: Plan, options: Options, goal: Goal, checkpoint: str | os.PathLike[str] | None
) -> Start:
    """A new run, or the one that a checkpoint or an unfinished warm start holds."""
    settings = Settings(repr(options.method), repr(options.kernel), str(options.seed), isinstance(goal, OneDesign))
    fresh = Run(settings, None, context.generator.get_state(), method=plan.methods[0].name)
    if isinstance(goal, FixedPair):
        if plan.methods[0].needs.draws:
            return Start(fresh, Warm((goal.x, goal.y)))
        return Start(fresh, where_defined(context, (goal.x, goal.y)))
    if isinstance(goal, Separable):
        return Start(fresh)
    start = _from_earlier(context, plan.methods, fresh, options.warm_start, checkpoint)
    if checkpoint is not None and context.oracle.ranks.rank == 0:
        remove_drafts(checkpoint)
    if start.warm or all(point is None for point in context.start):
        return start
    points = (space.center if point is None else point for space, point in zip(context.game.spaces, context.start))
    return replace(start, warm=Warm(tuple(map(pure, points))))


def _from_earlier(
    context: Context,
    plan: Sequence[Method],
    fresh: Run,
    warm_start: Solution | None,
    checkpoint: str | os.PathLike[str] | None,
) -> Start:
    game = fingerprint(context)
    fresh, settings = replace(fresh, game=game), fresh.settings
    saved = load(checkpoint) if checkpoint is not None and os.path.exists(checkpoint) else None
    earlier = saved or warm_start
    if earlier is None:
        return Start(fresh)
    old = _stored_run(earlier, plan, context)
    same = bool(old and old.game and old.game.same_game(game, context))
    if saved and not same and not (old and _from_earlier_release(old, saved, context)):
        raise FormatError(
            f"{checkpoint} is the checkpoint of another game: the payoff or the sets differ. It was left as "
            "it was; give another path, and warm_start=rfp.load(path) to start from it"
        )
    if old and same and _can_go_on(old, plan, settings) and (saved or _unfinished(old, context)):
        with suppress(RuntimeError):  # a state from another kind of device
            context.generator.set_state(old.random.cpu())
        context.oracle.evaluations, context.sampling.looks = old.evaluations, old.looks
        return Start(old, None, earlier.history, earlier.seconds, 0 if saved else len(earlier.history))
    alike = old and old.game and old.game.same_sets(game) and old.settings.kernel == settings.kernel
    warm = _strategies(earlier, context, old.state if old and alike else None)
    if warm and old and warm.state is not None:
        stage = [method.name for method in plan].index(old.method)
        if plan[stage].needs.convexity:
            fresh = replace(fresh, stage=stage, method=old.method)
    return Start(fresh, warm)


def _from_earlier_release(old: Run, saved: Solution, context: Context) -> bool:
    """Its outlines cannot be drawn again, so the game is known by what it holds: that serves as a warm start."""
    spaces, strategies = context.game.spaces, (saved.x_strategy, saved.y_strategy)
    if (
        not old.game
        or old.game.scheme == SCHEME
        or any(strategy.points.shape[1:] != space.shape for strategy, space in zip(strategies, spaces))
    ):
        return False
    pair = [
        Strategy(
            strategy.points.reshape(len(strategy.weights), -1).to(context.game.device),
            strategy.weights.to(context.game.device),
        )
        for strategy in strategies
    ]
    outlines = [(space, edge) for space, edge in zip(spaces, old.game.outlines) if edge.ndim == 2]
    held = [*outlines, *zip(spaces, (strategy.points for strategy in pair))]
    if not all(space.holds_to_tolerance(points, 1e-6).all() for space, points in held):
        return False
    return math.isclose(context.oracle.expected(*pair), saved.value, rel_tol=1e-9, abs_tol=1e-12)


def _can_go_on(old: Run, plan: Sequence[Method], settings: Settings) -> bool:
    planned = [method.name for method in plan[old.stage :][:1]] == [old.method]
    return planned and old.settings == settings and old.state is not None


def _unfinished(old: Run, context: Context) -> bool:
    """A warm start never ends on old bounds: the payoff may have changed where the fingerprint does not look."""
    return not old.stop and (old.best is None or old.best.gap > context.eps)


def _stored_run(solution: Solution, plan: Sequence[Method], context: Context) -> Run | None:
    """The run behind a solution, with its method's state if this plan and this release can use it."""
    try:
        run: Run = from_plain(Run, migrated(run_tree(solution)), context.game.device)
    except (TypeError, ValueError, KeyError):
        return None
    try:
        method = next(method for method in plan if method.name == run.method)
        return replace(run, state=from_plain(method.State, run.state, context.game.device))
    except (StopIteration, TypeError, ValueError, KeyError):
        return replace(run, state=None)


def _strategies(solution: Solution, context: Context, state: Any) -> Warm | None:
    """None if the sets have moved from under the old strategies."""
    flat = []
    for name, player, strategy in zip("XY", context.players, (solution.x_strategy, solution.y_strategy)):
        shape = tuple(strategy.points.shape[1:])
        if shape != player.space.shape:
            raise ValueError(
                f"warm_start has points of shape {shape}, but {name} has {player.space.shape}; leave it out"
            )
        points = strategy.points.reshape(len(strategy.weights), -1).to(context.game.device)
        if not player.space.holds_to_tolerance(points, 1e-12).all():
            return None
        if not context.structure.bilinear:  # strictly inside, unless the payoff can be evaluated anywhere
            points = torch.where(player.space.inside(points)[:, None], points, points.lerp(player.space.center, 1e-11))
        flat.append(replace(strategy, points=points, weights=strategy.weights.to(context.game.device)))
    return Warm(tuple(flat), state)
