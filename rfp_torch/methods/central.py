"""The central path: the mode of the Gibbs pair exp(∓βF), followed by Newton steps on the payoff's graph as β grows."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from torch import Tensor

from samplers.core.tensors import Array

from ..analysis.structure import Structure
from ..certificates.certify import certify, cheap_responses
from ..certificates.graph import feasible_pair, first_iterate, graph_response, iterate_response
from ..certificates.second_order import refuse_false_minimum
from ..context import Context
from ..games.placed import PlacedGame
from ..interior_point import solver
from ..interior_point.barrier import BarrierProblem, Iterate
from ..interior_point.factorisation import Stalled
from ..interior_point.workload import newton_workload
from ..oracles.budget import Workload
from ..responses.response import Response, gap_of
from ..results.plain import stored_as
from ..results.status import Status
from .base import Method, Needs, Step, Warm


@dataclass(frozen=True)
class _Settings:
    """The method's knobs."""

    steps: int = 6  # in a round
    patience: int = 12  # rounds in which the gap must halve; near the end a round is one step
    # An iterate at this share of the first μ is still far enough inside to start a changed game from.
    warm_mu: float = 1e-3
    far: float = 1e3  # a player who is past this, and has gone ten times as far in one round, may be running off
    # At these multiples of its point, a player must still gain at a linear rate to be called unbounded.
    rays: tuple[float, ...] = (1e15, 1e50)
    near_rounding: float = 30.0  # a stall within this many roundings is no fault of the method


SETTINGS = _Settings()


@dataclass(frozen=True)
class StoredIterate:
    """An iterate as tensors."""

    points: tuple[Tensor, ...]
    multipliers: tuple[Tensor, ...] = field(metadata=stored_as("prices"))
    cones: tuple[tuple[Tensor, ...], ...]
    mu: float
    first_mu: float


@dataclass(frozen=True)
class CentralState:
    """What a file keeps of a `_Path`."""

    iterate: StoredIterate = field(metadata=stored_as("now"))
    for_warm_start: StoredIterate | None = field(default=None, metadata=stored_as("rung"))
    gaps: tuple[float, ...] = ()
    warm: bool = False
    whitens: bool = False


@dataclass(frozen=True)
class _Path:
    """The barrier problem, its first iterate and its latest."""

    problem: BarrierProblem
    start: Iterate
    iterate: Iterate
    for_warm_start: StoredIterate | None = None
    gaps: tuple[float, ...] = ()  # the best so far, in each round
    warm: bool = False  # it began at another game's iterate, so a stall is a reason to begin again


@dataclass(frozen=True)
class Central(Method):
    """Each round takes a few steps of the interior-point method, and bounds the pair from the last iterate."""

    name = "central"
    State = CentralState
    needs = Needs(calls=False, batches=False)

    def unfit(self, game: PlacedGame, structure: Structure) -> str | None:
        return structure.interior_point_obstacle

    def workload(self, game: PlacedGame, structure: Structure) -> Workload:
        return newton_workload(structure.traced) if structure.traced else Workload()

    @np.errstate(all="ignore")
    def init(self, context: Context, warm: Warm | None) -> _Path:
        assert context.structure.traced
        problem = BarrierProblem(context.structure.traced)
        start = first_iterate(context, problem, [space.center for space in context.game.spaces])
        kept = warm.state.for_warm_start if warm and warm.state else None
        iterate = _restored(problem, start, kept) if kept else None
        return _Path(problem, start, iterate, kept, warm=True) if iterate else _Path(problem, start, start)

    def stored(self, state: _Path) -> CentralState:
        return CentralState(
            _stored(state.iterate), state.for_warm_start, state.gaps, state.warm, bool(state.problem.whitened)
        )

    def resume(self, context: Context, stored: CentralState) -> _Path:
        fresh = self.init(context, None)
        fresh = replace(fresh, problem=fresh.problem.with_whitening()) if stored.whitens else fresh
        iterate = _restored(fresh.problem, fresh.start, stored.iterate)
        if not iterate:
            return fresh
        return replace(fresh, iterate=iterate, for_warm_start=stored.for_warm_start, gaps=stored.gaps, warm=stored.warm)

    @np.errstate(all="ignore")
    def step(self, context: Context, state: _Path) -> tuple[_Path, Step]:
        # A round late, so that the next method is handed the pair. A pair that ends the run is tested in any case.
        if state.iterate.complementarity <= context.eps:
            _test_convexity(context, state)
        before, (state, stalled) = state, _advanced(context, state)
        pair, responses = _bounded(context, state, is_last=stalled or len(state.gaps) >= SETTINGS.patience)
        gap = gap_of(responses) if responses else math.inf
        gap = gap if gap < math.inf else max(state.iterate.complementarity, context.eps)
        gaps = (*state.gaps, min((gap, *state.gaps)))
        is_unshown = not state.problem.payoff.is_convex_concave
        if is_unshown and min(before.gaps, default=math.inf) < context.eps:  # the run would have ended, had that held
            return state, Step.of(pair, stop=Status.ITERATION_LIMIT)
        goes_on = not stalled and (len(gaps) <= SETTINGS.patience or gaps[-1] < gaps[-SETTINGS.patience - 1] / 2)
        if any(_runs_off(context, before if goes_on else None, state, pair, index) for index in (0, 1)):
            return state, Step.of(pair, responses, stop=Status.UNBOUNDED)
        if goes_on:
            return replace(state, gaps=gaps), Step.of(pair, responses, beta=1 / state.iterate.mu)
        if state.warm:
            return _Path(state.problem, state.start, state.start), Step.of(pair, responses)
        at_rounding = gaps[-1] <= SETTINGS.near_rounding * sum(response.rounding for response in responses)
        if state.problem.whitenable != state.problem.whitened:
            return _Path(state.problem.with_whitening(), state.start, state.start), Step.of(pair, responses)
        stop = Status.PRECISION_LIMIT if at_rounding else Status.ITERATION_LIMIT
        return replace(state, gaps=gaps), Step.of(
            pair, responses, stop=stop, beta=1 / state.iterate.mu, hands_over=is_unshown
        )

    def last_steps(self, context: Context, state: _Path | None, last: Step) -> Iterator[Step]:
        if not context.budget.limits.obstacle(self.workload(context.game, context.structure)):
            with np.errstate(all="ignore"):
                step = Step.of(*_bounded(context, state or self.init(context, None)))
            yield step


def _advanced(context: Context, path: _Path) -> tuple[_Path, bool]:
    """After a round's steps, and whether Newton's method has stalled."""
    if not path.problem.free:
        return path, True
    for _ in range(SETTINGS.steps):
        context.oracle.charge(1)
        try:
            iterate = solver.step(path.problem, path.iterate, context.eps / 4)
        except (Stalled, np.linalg.LinAlgError):
            return path, True
        kept = _stored(iterate) if iterate.mu >= SETTINGS.warm_mu * iterate.first_mu else path.for_warm_start
        path = replace(path, iterate=iterate, for_warm_start=kept)
        if iterate.complementarity <= context.eps / 2:
            break
    return path, False


def _runs_off(context: Context, before: _Path | None, path: _Path, pair: list[Tensor], index: int) -> bool:
    """Whether a player gains without limit along the ray through its point.

    For multipliers m this is Farkas's certificate that the constraints h(x) ≤ 0 cannot be met: min of m · h(x) > 0.
    It is tried when the point has leapt since the round `before`, and at the end of a path, where that is None.
    """
    space, problem = context.game.spaces[index], path.problem
    reach = np.abs(path.iterate.points[index]).max(initial=0)
    least_reach = max(SETTINGS.far, 10 * np.abs(before.iterate.points[index]).max(initial=0)) if before else 0.0
    gain = (2 * index - 1) * (problem.value(path.iterate.at) - problem.value(path.start.at))
    if space.unbounded_coordinates is None or not (reach > least_reach and 0 < gain < math.inf):
        return False
    leading = space.unbounded_coordinates.to(pair[index].device) & (pair[index].abs() > reach / SETTINGS.far)
    opponent = BarrierProblem(problem.payoff, [1 - index])

    def still_gains(ray: float) -> bool:
        far = [torch.where(leading, ray * point, point) if at == index else point for at, point in enumerate(pair)]
        enough = ray * gain / SETTINGS.far
        return bool(space.feasible_to_rounding(far[index][None])) and (
            graph_response(replace(context, eps=enough), opponent, far[0], far[1], 1 - index).bound > enough
        )

    return all(map(still_gains, SETTINGS.rays))


def _bounded(context: Context, path: _Path, is_last: bool = True) -> tuple[list[Tensor], list[Response]]:
    problem, iterate = path.problem, path.iterate
    pair, at = feasible_pair(context, problem, iterate, path.start)
    if not math.isfinite(problem.value(at)):
        return [space.center for space in context.game.spaces], []
    if not problem.payoff.is_convex_concave:
        return pair, _by_tangent_planes(context, path, pair, is_last)
    smaller = int(len(pair[1]) < len(pair[0]))
    first = iterate_response(context, problem, iterate, pair, at, smaller)
    if first.bound == -math.inf and context.game.is_unbounded and not is_last:  # the other's bound may be expensive
        return pair, []
    second = iterate_response(context, problem, iterate, pair, at, 1 - smaller)
    if is_last:
        _test_convexity(context, path)
    return pair, [second, first] if smaller else [first, second]


def _by_tangent_planes(context: Context, path: _Path, pair: list[Tensor], is_last: bool) -> list[Response]:
    """For a graph that no rule shows convex-concave, once the path has come to its end.

    Without linear minimisers one plane is not enough. That work may outlast the time, so it waits until a pair is kept.
    """
    is_quick = context.game.both_can("minimize_linear")
    has_ended = path.iterate.complementarity <= context.eps
    is_due = (has_ended or is_last) if is_quick else (has_ended and bool(path.gaps))
    if not is_due:
        return []
    for cost, point in zip(context.costs(*pair), pair):
        refuse_false_minimum(cost, path.problem, path.iterate, point)
    return cheap_responses(context, *pair) if is_quick else certify(context, *pair, thorough=False)


def _test_convexity(context: Context, path: _Path) -> None:
    """For a form that is convex against some opponents, but is not shown to be against this one."""
    payoff = path.problem.payoff
    if all(payoff.always_convex) or not payoff.is_convex_concave or context.game.is_unbounded:
        return
    pair, at = feasible_pair(context, path.problem, path.iterate, path.start)
    for player in context.players:
        if not payoff.convex_against(player.index, [at.values[variable] for variable in payoff.variables]):
            context.convexity.screen(player.cost(pair[1 - player.index]))


def _stored(iterate: Iterate) -> StoredIterate:
    def tensors(arrays: Iterable[Array]) -> tuple[Tensor, ...]:
        return tuple(map(torch.from_numpy, arrays))

    cones = tuple(tensors(cone.variables) for cone in iterate.cones.values())
    return StoredIterate(tensors(iterate.points), tensors(iterate.multipliers), cones, iterate.mu, iterate.first_mu)


def _restored(problem: BarrierProblem, start: Iterate, stored: StoredIterate) -> Iterate | None:
    """None if it was stored for a graph of other sizes."""

    def groups(iterate: StoredIterate) -> tuple[tuple[Tensor, ...], ...]:
        return iterate.points, iterate.multipliers, *iterate.cones

    found, wanted = (
        [[tensor.shape for tensor in group] for group in groups(each)] for each in (stored, _stored(start))
    )
    if not problem.ranks.all(found == wanted):
        return None
    points, multipliers, *variables = (tuple(tensor.cpu().numpy() for tensor in group) for group in groups(stored))
    cones = {atom: type(cone)(atom, of_cone) for (atom, cone), of_cone in zip(start.cones.items(), variables)}
    return Iterate(points, multipliers, cones, problem.evaluate(points), mu=stored.mu, first_mu=stored.first_mu)
