"""Turn the answer of a run into a `Solution`, with its label and its notes."""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from samplers.core.clock import OutOfCalls
from samplers.functions.batched import Probe
from samplers.functions.conventions import conventions
from samplers.functions.guard import CallGuard
from samplers.functions.substitution import StandIn
from samplers.geometry.convex_set import ConvexSet

from ..certificates.rounding import is_covered
from ..context import Context
from ..games.game import BareModule, Game, on_points
from ..methods.population.learning import LOCAL_REPLIES
from ..oracles.learners import ModuleLearner
from ..oracles.stochastic import StochasticOracle
from ..planning.plan import Plan
from ..results.bounds import Certificate, brief
from ..results.modules import Template
from ..results.plain import to_plain
from ..results.solution import Record, Solution
from ..results.status import Status
from ..results.strategy import Strategy, of_modules, of_states, pure, reshaped
from .run import Answer, Run
from .verdict import claimed

UNTESTED = (
    "the bounds assume that the payoff is convex-concave, and the run ended before the tests of that did, so they are "
    "only empirical"
)


def unstarted(game: Game, guard: CallGuard, method: str, status: Status, seconds: float) -> Solution:
    """The budget ran out while the sets or the payoff were being made ready: any pair, with no bounds."""
    pair, value = guard.first_call or _any_pair(game, guard)
    return Solution(
        x_strategy=with_modules(game.X, reshaped(pure(pair[0][0]), game.X.shape)),
        y_strategy=with_modules(game.Y, reshaped(pure(pair[1][0]), game.Y.shape)),
        value=value,
        lower=-math.inf,
        upper=math.inf,
        certificate=Certificate.EMPIRICAL,
        status=status,
        method=method,
        evaluations=guard.calls,
        seconds=seconds,
        notes=("the budget ran out while the game was being made ready, before any search or bound",),
        _gives_modules=_are_bare(game),
    )


def _any_pair(game: Game, guard: CallGuard) -> tuple[list[Tensor], float]:
    pair = [space.any_member()[None] for space in (game.X, game.Y)]
    for way in conventions(on_points(game), [game.X.shape, game.Y.shape], pair[0], True, guard):
        with suppress(Exception, OutOfCalls), guard.discovering():  # a wrong guess can fail in any way
            return pair, float(way(pair))
    return pair, math.nan


def to_solution(
    context: Context, plan: Plan, run: Run, answer: Answer, status: Status, history: Sequence[Record], seconds: float
) -> Solution:
    (X, Y), method = context.game.spaces, plan.methods[run.stage]
    stored = replace(run, state=None if run.state is None else method.stored(run.state))
    (x, y), bounds = answer.profile, claimed(context, answer).of_saddle()
    no_extent = [x.weights[:0]] * 2
    return Solution(
        x_strategy=_presented(context, 0, reshaped(x, X.shape)),
        y_strategy=_presented(context, 1, reshaped(y, Y.shape)),
        value=answer.value,
        lower=bounds.lower,
        upper=bounds.upper,
        certificate=bounds.certificate,
        status=status,
        method=run.method,
        evaluations=context.oracle.evaluations + _counted_probes(context),
        seconds=seconds,
        history=tuple(history),
        notes=(
            *(() if run.state is None else method.notes(context, run.state)),
            *context.notes,
            *plan.notes,
            *run.notes,
            *([UNTESTED] if bounds.certificate != answer.regrets.certificate and bounds.gap < math.inf else []),
            *_notes_on_rounding(context, answer),
            *_notes_on_curvature(context, answer),
            *(_notes_on(run, answer) if run.game else ()),
        ),
        violation=run.violation,
        _run=to_plain(stored) if run.game else None,
        _extents=tuple(
            torch.stack(space.extent if space.size == 2 and space.extent else no_extent) for space in (X, Y)
        ),
        _pinned=(not X.dimension, not Y.dimension) if context.sole_player else (),
        verified=bounds.verified,
        standard_error=bounds.standard_error,
        _gives_modules=_are_bare(context.game.given),
    )


def _are_bare(game: Game) -> tuple[bool, ...]:
    return isinstance(game.X, BareModule), isinstance(game.Y, BareModule)


def with_modules(space: ConvexSet, strategy: Strategy) -> Strategy:
    """Let a strategy on a module's weights be had as modules, if that module can be copied."""
    if isinstance(context := space.point_context(), StandIn):
        with suppress(ValueError):
            return of_modules(strategy, Template(context.module, context.layout.trained))
    return strategy


def _presented(context: Context, player: int, strategy: Strategy) -> Strategy:
    if isinstance(context.oracle, StochasticOracle) and isinstance(
        each := context.oracle.learners[player], ModuleLearner
    ):
        return of_modules(strategy, each.template)
    return with_modules((context.game.given.X, context.game.given.Y)[player], strategy)


def replies_of(context: Context, answer: Answer) -> tuple[Any, ...]:
    """Give the best replies as the payoff takes them: points in their sets' shapes, or modules."""
    replies = []
    for player, (space, row) in enumerate(zip(context.game.spaces, answer.replies)):
        strategy = _presented(context, player, reshaped(of_states(row[None], row.new_ones(1), space.size), space.shape))
        replies.append(getattr(strategy, "modules", strategy.points)[0])
    return tuple(replies) or (None, None)


def _counted_probes(context: Context) -> int:
    """Where evaluations are scarce, the calls that analysis made count too."""
    budget, adapter = context.budget, context.oracle.adapter
    scarce = budget.limits.evaluations < math.inf or (adapter and adapter.probed == Probe.QUICK)
    return budget.used - budget.spent if scarce else 0


def _notes_on_rounding(context: Context, answer: Answer) -> Iterator[str]:
    traced = context.structure.traced
    if traced and answer.regrets.verified and not is_covered(context, *answer.profile, gap=answer.gap):
        size = f"may reach {traced.rounding:.2g}" if traced.rounding < math.inf else "has no bound"
        yield f"the bounds are the graph's, and not verified, since the payoff's own rounding {size} on these sets"
        if answer.gap > context.eps:
            yield "the rounding near the answer, which may be far less, is bounded only for a gap within eps"


def _notes_on_curvature(context: Context, answer: Answer) -> Iterator[str]:
    """Where convexity was tested and held, so that another way of writing the payoff might be verified."""
    structure, is_assumed = (
        context.structure,
        answer.regrets.certificate != Certificate.EMPIRICAL and not context.verify,
    )
    if is_assumed and structure.traced and not structure.has_convex_graph and not structure.declared:
        yield structure.traced.where_rules_fail()


def _notes_on(run: Run, answer: Answer) -> Iterator[str]:
    if run.method == "population":
        yield LOCAL_REPLIES
    if run.violation:
        yield brief(run.violation) + ("; auto turned to mixed strategies" if run.method == "mixed" else "")
    if len(answer.profile[0].weights) > 1:
        yield "x is a mixture, and its value is not what any one x can guarantee; for one x, use `rfp.minimax`"
    if run.stop == Status.UNBOUNDED and run.last:
        x, y = run.last.profile
        is_y = y.points.abs().max() > x.points.abs().max()
        yield "the multipliers diverge: the constraints are infeasible" if is_y else "the value falls without limit"
    if run.method == "local":
        yield "the minimum is local: `upper` is this x's worst case, and `lower` only extends the last gains"
