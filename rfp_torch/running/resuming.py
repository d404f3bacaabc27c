"""Where a solve starts: afresh, from an earlier answer, or in the middle of a stored run."""

import math
import os
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import torch

from samplers.geometry.convex_set import is_near

from ..formats.errors import FormatError
from ..games.problem import Problem
from ..methods.base import Method, Warm
from ..results.plain import from_plain
from ..results.solution import Record, Solution, load, run_tree
from ..results.strategy import Strategy
from .fingerprint import SCHEME, fingerprint
from .run import Run, Settings


@dataclass(frozen=True)
class Start:
    run: Run
    warm: Warm | None = None
    history: tuple[Record, ...] = ()
    seconds: float = 0.0
    spared_rounds: int = 0  # of the history, which do not count toward this call's `max_rounds`


def begin(
    problem: Problem,
    plan: list[Method],
    settings: Settings,
    warm_start: Solution | None,
    checkpoint: str | os.PathLike[str] | None,
) -> Start:
    """A new run, or the one that a checkpoint or an unfinished warm start holds."""
    fresh = Run(settings, fingerprint(problem), problem.generator.get_state(), method=plan[0].name)
    saved = load(checkpoint) if checkpoint is not None and os.path.exists(checkpoint) else None
    earlier = saved or warm_start
    if earlier is None:
        return Start(fresh)
    old = _stored_run(earlier, plan, problem)
    same = old is not None and old.game.same_game(fresh.game, problem)
    if saved and not same and not (old and _from_earlier_release(old, saved, problem)):
        raise FormatError(
            f"{checkpoint} is the checkpoint of another game: the payoff or the sets differ. It was left as "
            "it was; give another path, and warm_start=rfp.load(path) to start from it"
        )
    if old and same and _can_go_on(old, plan, settings) and (saved or _unfinished(old, problem)):
        with suppress(RuntimeError):  # a state from another kind of device
            problem.generator.set_state(old.random.cpu())
        problem.evaluations, problem.looks = old.evaluations, old.looks
        return Start(old, None, earlier.history, earlier.seconds, 0 if saved else len(earlier.history))
    alike = old is not None and old.game.same_sets(fresh.game) and old.settings.kernel == settings.kernel
    warm = _strategies(earlier, problem, old.state if old and alike else None)
    if warm and old and warm.state is not None:
        stage = [method.name for method in plan].index(old.method)
        if plan[stage].assumes_convexity:
            fresh = replace(fresh, stage=stage, method=old.method)
    return Start(fresh, warm)


def _from_earlier_release(old: Run, saved: Solution, problem: Problem) -> bool:
    """Its outlines cannot be drawn again, so the game is known by what it holds: that serves as a warm start."""
    spaces, strategies = [player.space for player in problem.players], (saved.x_strategy, saved.y_strategy)
    if old.game.scheme == SCHEME or any(own.points.shape[1:] != space.shape for own, space in zip(strategies, spaces)):
        return False
    pair = [
        Strategy(own.points.reshape(len(own.weights), -1).to(problem.device), own.weights.to(problem.device))
        for own in strategies
    ]
    outlines = [(space, edge) for space, edge in zip(spaces, old.game.outlines) if edge.ndim == 2]
    held = [*outlines, *zip(spaces, (own.points for own in pair))]
    if not all(is_near(space, points, 1e-6).all() for space, points in held):
        return False
    return math.isclose(problem.expected(*pair), saved.value, rel_tol=1e-9, abs_tol=1e-12)


def _can_go_on(old: Run, plan: list[Method], settings: Settings) -> bool:
    planned = [method.name for method in plan[old.stage :][:1]] == [old.method]
    return planned and old.settings == settings and old.state is not None


def _unfinished(old: Run, problem: Problem) -> bool:
    """A warm start never ends on old bounds: the payoff may have changed where the fingerprint does not look."""
    return not old.stop and (old.best is None or old.best.bounds.gap > problem.eps)


def _stored_run(solution: Solution, plan: list[Method], problem: Problem) -> Run | None:
    """The run behind a solution, with its method's state if this plan and this release can use it."""
    try:
        run: Run = from_plain(Run, run_tree(solution), problem.device)
    except (TypeError, ValueError, KeyError):
        return None
    try:
        method = next(method for method in plan if method.name == run.method)
        return replace(run, state=from_plain(method.State, run.state, problem.device))
    except (StopIteration, TypeError, ValueError, KeyError):
        return replace(run, state=None)


def _strategies(solution: Solution, problem: Problem, state: Any) -> Warm | None:
    """None if the sets have moved from under the old strategies."""
    flat = []
    for name, player, strategy in zip("XY", problem.players, (solution.x_strategy, solution.y_strategy)):
        shape = tuple(strategy.points.shape[1:])
        if shape != player.space.shape:
            raise ValueError(
                f"warm_start has points of shape {shape}, but {name} has {player.space.shape}; leave it out"
            )
        points = strategy.points.reshape(len(strategy.weights), -1).to(problem.device)
        if not is_near(player.space, points, 1e-12).all():
            return None
        if not problem.bilinear:  # strictly inside, unless the payoff can be evaluated anywhere
            points = torch.where(player.space.inside(points)[:, None], points, points.lerp(player.space.center, 1e-11))
        flat.append(Strategy(points, strategy.weights.to(problem.device)))
    return Warm(flat[0], flat[1], state)
