"""`cutting_plane`: a proved gap from values and membership tests, in O(N² log 1/ε) of each."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from torch import Tensor

from samplers.densities.convexity import MARGIN, segment_counterexample
from samplers.functions.probing import REPEATS, monte_carlo_error

from ...analysis.structure import Structure
from ...context import Context
from ...games.placed import PlacedGame
from ...oracles.players import Cost, Player
from ...responses.noise import measure_noise
from ...responses.response import Response
from ...responses.violations import refuse
from ...results.status import Status
from ...results.strategy import Profile
from ..base import Method, Needs, Step, Warm
from .centring import Coupling
from .charts import region_of
from .localisation import SCALES, Contradicted, Localisation, Progress, Proof, proof_of
from .models import FOUND, KNOWN, Model
from .separation import Region


@dataclass(frozen=True)
class _Settings:
    """The method's knobs."""

    most_dimensions: int = 1000  # for each player; a step costs their cube
    most_idle: int = 12  # queries in a row that cut nothing
    patience: int = 6  # steps for each dimension and 20 more, in which the gap must fall by a tenth
    queries_in_a_round: float = 1 / 8  # for each dimension
    most_restarts: int = 3
    noise_margin: float = 3.0  # times the least noise that explains a contradiction
    refused: float = 0.1  # of eps: a run that goes on past such a gap has had its bounds beaten


SETTINGS = _Settings()
TOO_NOISY = "cutting planes stalled at a gap of {:.2g}; the noise that limits their secants is {:.1g} in the payoff"
CONTRADICTED = "cutting planes were given up, since their secants contradict each other by more than the measured noise"


@dataclass(frozen=True)
class CuttingPlaneState:
    """The models, the least gap that they have shown and at which step, and the payoff's noise."""

    progress: Progress
    gap: float = math.inf
    gained_at: int = 0
    noise: float = 0.0
    restarts: int = 0


@dataclass(frozen=True)
class CuttingPlane(Method):
    """Each round makes a few queries, and weighs all of them into a pair with its bounds."""

    name = "cutting_plane"
    State = CuttingPlaneState
    needs = Needs(batches=False, only_values=True)
    most_rounds = 20_000

    def unfit(self, game: PlacedGame, structure: Structure) -> str | None:
        if max(space.dimension for space in game.spaces) > SETTINGS.most_dimensions:
            return f"it is limited to {SETTINGS.most_dimensions:,} dimensions for each player"
        return super().unfit(game, structure) if game.dimension else "neither player has a choice"

    def init(self, context: Context, warm: Warm | None) -> CuttingPlaneState:
        """The feasibility cuts of an earlier run are kept, and the first query is at its answer."""
        for cost in context.costs(*(space.center for space in context.game.spaces)):
            measure_noise(cost)
        earlier = warm.state.progress.models if warm and warm.state else (None, None)
        starts = warm.means if warm else (None, None)
        return first_state([first_model(*each) for each in zip(context.players, earlier, starts)])

    def step(self, context: Context, state: CuttingPlaneState) -> tuple[CuttingPlaneState, Step]:
        regions = _regions(context, state)
        try:
            if state.gap < SETTINGS.refused * context.eps:
                raise Contradicted
            state, proof = advanced(context, regions, lambda side, other: context.players[side].cost(other), state)
            _hold_to_noise(context, regions, proof)
            _hold_to_incumbent(context, regions, proof)
        except Contradicted as caught:
            return _after_contradiction(context, regions, state, caught.noise)
        step = _offered(context, regions, proof)
        if has_stalled(state) and proof.gap > context.eps:
            note = TOO_NOISY.format(state.gap, context.oracle.noise(step.value or 0.0))
            step = replace(step, stop=Status.PRECISION_LIMIT, hands_over=True, note=note)
        return state, step

    def resume(self, context: Context, stored: CuttingPlaneState) -> CuttingPlaneState:
        """Go on only if the payoff has the same values at all the queries, and the sets the same cuts."""
        regions, (progress, oracle) = _regions(context, stored), (stored.progress, context.oracle)
        if oracle.adapter:
            oracle.adapter.noise, oracle.noise_measured = max(oracle.adapter.noise, stored.noise), {0, 1}
        if len(progress.values) and all(map(_still_fits, regions, progress.models)):
            xs, ys = (region.points(model.points[model.planes]) for region, model in zip(regions, progress.models))
            values = oracle.evaluate(xs, ys)[0]
            if np.abs(values.cpu().numpy() - progress.values).max() <= 4 * oracle.noise(values):
                return stored
        return self.init(context, None)

    def proposed_again(self, context: Context, state: CuttingPlaneState | None, profile: Profile) -> Step:
        """Propose the models' own pair, with their bounds. Any other way to bound it would take far more calls."""
        if state is None or not len(state.progress.values):
            return Step(profile)
        return _offered(context, _regions(context, state), proof_of(state.progress))

    def last_steps(self, context: Context, state: CuttingPlaneState | None, last: Step) -> Iterator[Step]:
        return iter(())


def first_model(player: Player, old: Model | None = None, start: Tensor | None = None) -> Model:
    """Its centre is where the first query is to be."""
    if old and _still_fits(region := Region(player, old.chart), old):
        found = old.queries == FOUND
        parts = (part[found] for part in (old.rows, old.limits, old.errors, old.points, old.queries))
        model = Model.of_cuts(region).with_rows(*parts)
    else:
        model = Model.of_cuts(region_of(player))
    if start is None:
        return model
    return replace(model, centre=np.r_[(start.cpu().numpy() - model.chart.origin) @ model.chart.inverse, 0])


def first_state(models: Sequence[Model]) -> CuttingPlaneState:
    return CuttingPlaneState(Progress(tuple(models), np.zeros(0), Coupling()))


@np.errstate(all="ignore")
def advanced(
    context: Context, regions: Sequence[Region], cost_of: Callable[[int, Tensor], Cost], state: CuttingPlaneState
) -> tuple[CuttingPlaneState, Proof]:
    """After one round. It is short where calls are expensive, since a round that a budget cuts is lost."""
    work, dimension = Localisation(regions, cost_of, context.eps, state.progress), _dimension(state)
    if not len(state.progress.values):
        work.begin([model.centre[:-1] for model in state.progress.models])
    is_expensive = context.budget.cost.is_costly or context.budget.evaluations_left < 10 * dimension**2
    queries = 1 if is_expensive else max(SETTINGS.queries_in_a_round * dimension, 2)
    for _ in range(dimension + 8):
        if work.is_stuck or work.new_queries >= queries:
            break
        context.budget.check()
        work.step()
    progress = work.progress
    proof = proof_of(progress)
    gap, gained_at = (proof.gap, progress.steps) if proof.gap < 0.9 * state.gap else (state.gap, state.gained_at)
    return replace(state, progress=progress, gap=gap, gained_at=gained_at, noise=context.oracle.noise(0.0)), proof


def has_stalled(state: CuttingPlaneState) -> bool:
    progress = state.progress
    is_slow = progress.steps - state.gained_at > SETTINGS.patience * (_dimension(state) + 20)
    return progress.is_stuck or progress.idle_queries >= SETTINGS.most_idle or is_slow


def _dimension(state: CuttingPlaneState) -> int:
    return sum(len(model.chart.reach) for model in state.progress.models)


def _regions(context: Context, state: CuttingPlaneState) -> list[Region]:
    return [Region(player, model.chart) for player, model in zip(context.players, state.progress.models)]


def _after_contradiction(
    context: Context, regions: Sequence[Region], state: CuttingPlaneState, noise: float
) -> tuple[CuttingPlaneState, Step]:
    """Every plane so far allowed for too little noise. If more would explain it, begin again from the last query."""
    models, function = state.progress.models, context.oracle.adapter
    pair = [region.points(model.points[model.planes[-1:]].sum(0)) for region, model in zip(regions, models)]
    if not (noise and function and state.restarts < SETTINGS.most_restarts):
        return state, Step.of(pair, stop=Status.PRECISION_LIMIT, hands_over=True, retracts=True, note=CONTRADICTED)
    function.noise = max(function.noise, SETTINGS.noise_margin * noise)
    fresh = first_state([first_model(*each) for each in zip(context.players, models, pair)])
    return replace(fresh, noise=function.noise, restarts=state.restarts + 1), Step.of(pair, retracts=True)


def _hold_to_noise(context: Context, regions: Sequence[Region], proof: Proof) -> None:
    """A random payoff may vary more near the answer than where its noise was measured."""
    function = context.oracle.adapter
    if function and function.is_random:
        context.oracle.charge(REPEATS)
        error = monte_carlo_error(function.single, [region.points(u)[None] for region, u in zip(regions, proof.pair)])
        if error > SETTINGS.noise_margin * function.noise:
            function.noise = error
            raise Contradicted(error)


def _hold_to_incumbent(context: Context, regions: Sequence[Region], proof: Proof) -> None:
    """A sole player's best point, which a test of convexity may have found, must not be below the bound."""
    player, best = context.sole_player, context.oracle.incumbent
    if player and best and best.cost < proof.bounds[player.index] - MARGIN * context.oracle.noise(best.cost):
        point = regions[player.index].points(proof.pair[player.index])
        cost = player.cost(player.opponent_space.center)
        refuse(cost, segment_counterexample(cost, point, best.point[0], SCALES))
        raise Contradicted


def _offered(context: Context, regions: Sequence[Region], proof: Proof) -> Step:
    x, y = (region.points(u) for region, u in zip(regions, proof.pair))
    for region, u in zip(regions, proof.pair):
        if len(u) and not region.holds(u[None]).all():  # it is a mixture of points that were inside
            region.refuse_dent(region.chart.tips, -region.chart.tips)
            return Step.of([player.space.center for player in context.players])
    value = float(context.oracle.table(x[None], y[None]))
    responses = [Response(point, cost, bound) for point, cost, bound in zip((x, y), (value, -value), proof.bounds)]
    return Step.of((x, y), responses, value=value)


def _still_fits(region: Region, model: Model) -> bool:
    """Say whether the set has the same faces, holds the points where cuts were found, and has none just past them."""
    (A, b), known, found = region.known_cuts(), model.queries == KNOWN, model.queries == FOUND
    if not (np.array_equal(A, model.rows[known, :-1]) and np.array_equal(b, model.limits[known])):
        return False
    if not (count := len(model.chart.reach)):
        return bool(np.array_equal(model.chart.origin, region.space.center.cpu().numpy()))
    touches, tips = model.points[found], model.chart.tips
    past = touches * (model.limits[found] / (model.rows[found, :-1] * touches).sum(1) + 1e-9)[:, None]
    return bool(
        region.holds(np.r_[touches * (1 - 1e-9), tips]).all()
        and not region.holds(np.r_[past, tips * b[: 2 * count, None]]).any()
    )
