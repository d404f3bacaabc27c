"""Annealed fictitious play: the paper's densities, at a geometric pace.

Algorithm 1's averages creep toward the pair with x = E[ξ], y = E[η] under p ∝ exp(−βF(·, y)), q ∝ exp(+βF(x, ·)),
whose gap is at most N/β. This solves for that pair directly, and raises β by a factor each round.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

from torch import Tensor

from samplers.chains.annealing import particle_count
from samplers.chains.ensemble import Ensemble
from samplers.core.errors import check_count

from ...analysis.structure import Structure
from ...certificates.planes import provable
from ...context import Context
from ...games.placed import PlacedGame
from ...oracles.budget import Workload
from ...oracles.sampling import ensemble_workload
from ...responses.response import gap_of
from ...results.status import Status
from ..base import Method, Step, Warm
from .bounding import hoped_bound, refined, survey
from .handover import rung_near
from .polishing import can_polish, polish
from .recentring import Cloud, Trial, couplings_of, recentre
from .rungs import Rung, clouds_of, samplers_of


@dataclass(frozen=True)
class _Settings:
    """The method's knobs."""

    kept_share: float = 0.5  # of the effective sample size, which a rise of β aims at
    first_growth: float = 0.3  # of β in a round; later rounds aim it by the effective sample size
    growth_range: tuple[float, ...] = (0.01, 4.0)
    retries: int = 6  # of a rise of β, each half as large
    look_spacing: float = 50.0  # in β, between statistical looks that only report progress
    first_polish: float = 100.0  # times the first round's β, for each dimension
    polish_spacing: float = 8.0  # in β, between later tries
    # Once β is this times dimension / eps, the true gap is under eps and the bounds are worth refining.
    near: float = 3.0
    refinements: int = 12  # LPs that they then get
    most_failures: int = 3  # after which the particles have lost the pair, and start again, twice as many
    most_restarts: int = 3
    rung_spacing: float = 3.0  # in β, between the copies that a later warm start can resume from


SETTINGS = _Settings()


@dataclass(frozen=True)
class AnnealedState:
    """The particles at the present β, the `ladder` of earlier ones, and when each costlier step is next due."""

    rung: Rung
    growth: float = SETTINGS.first_growth
    looked_at: float = 0.0  # the β of the last statistical look
    refined_at: float = 0.0  # and that of the last refinement of the proved bounds
    ladder: tuple[Rung, ...] = ()
    polish_at: float = 0.0  # the β of the next try
    failures: int = 0  # rounds in which no β, however near, was acceptable
    restarts: int = 0


@dataclass(frozen=True)
class Annealed(Method):
    """Settings for `method="annealed"`.

    `particles` is for each player; by default 8 times its dimension, and at least 64. With `polish`, the particles'
    tangent planes propose a pair now and then, which can end a game on polytopes early.
    """

    name = "annealed"
    State = AnnealedState
    particles: int | None = None
    polish: bool = True

    def __post_init__(self) -> None:
        if self.particles is not None:
            check_count("particles", self.particles, 16)

    def unfit(self, game: PlacedGame, structure: Structure) -> str | None:
        reason = super().unfit(game, structure)
        if not reason and self.particles:
            least = 2 * max(space.dimension for space in game.spaces)
            if self.particles < least:
                return f"{self.particles} particles cannot span these sets; give at least {least}"
        return reason

    def workload(self, game: PlacedGame, structure: Structure) -> Workload:
        return ensemble_workload(*(space.size for space in game.spaces))

    def init(self, context: Context, warm: Warm | None) -> AnnealedState:
        samplers = samplers_of(context)
        # The coldest rung whose particles still serve the changed payoff; a stale ladder has none.
        ladder = warm.state.ladder if warm and warm.state else ()
        low, high, found = 0, len(ladder), None
        while low < high:
            middle = (low + high) // 2
            clouds = clouds_of(context, samplers, ladder[middle])
            trial = recentre(clouds, couplings_of(clouds), ladder[middle].beta)
            if trial.acceptable:
                low, found = middle + 1, ladder[middle]
            else:
                high = middle
        if found:
            return AnnealedState(found, ladder=ladder[:low], polish_at=found.beta)
        state = self._fresh(context, 0)
        if warm and warm.gap < math.inf:
            return replace(state, rung=rung_near(context, state.rung, warm.means, warm.gap))
        return state

    def _fresh(self, context: Context, restarts: int) -> AnnealedState:
        samplers = samplers_of(context)
        counts = [self.particles or particle_count(sampler.space.dimension) for sampler in samplers]
        ensembles = tuple(s.start(count * 2**restarts, context.generator) for s, count in zip(samplers, counts))
        points = [sampler.points(ensemble) for sampler, ensemble in zip(samplers, ensembles)]
        centers = tuple(cloud.mean(0) for cloud in points)
        costs = tuple(
            player.cost(other)(particles) for player, particles, other in zip(context.players, points, centers[::-1])
        )
        return AnnealedState(Rung(ensembles, centers, costs), restarts=restarts)

    def step(self, context: Context, state: AnnealedState) -> tuple[AnnealedState, Step]:
        if state.failures >= SETTINGS.most_failures and state.restarts < SETTINGS.most_restarts:
            state = self._fresh(context, state.restarts + 1)
        clouds = clouds_of(context, samplers_of(context), state.rung)
        if not all(cloud.white.isfinite().all() for cloud in clouds):
            return state, Step.of(state.rung.centers, stop=Status.PRECISION_LIMIT)
        rises = _propose(context, state)
        state, beta, trial = _reweight(state, clouds, rises)
        ensembles = _move(context, state.rung, trial, beta)
        state, step = _bound(context, state, ensembles, trial.centers)
        return _polish(context, state, step) if self.polish else (state, step)

    def last_steps(self, context: Context, state: AnnealedState | None, last: Step) -> Iterator[Step]:
        if state is None:
            return
        samplers, rung = samplers_of(context), state.rung
        costs = context.costs(*rung.centers)
        ensembles = [ensemble if ensemble.beta else replace(ensemble, beta=1e-300) for ensemble in rung.ensembles]
        responses = survey(costs, samplers, ensembles, rung.centers, look=True)[1]
        tolerance = min(response.width for response in responses) / 20 + context.eps / 4
        yield Step.of(rung.centers, refined(costs, samplers, rung, responses, tolerance, 4))


def _propose(context: Context, state: AnnealedState) -> list[tuple[float, float]]:
    """Step 1: higher βs, boldest first, each with its growth."""
    rung = state.rung
    unit = rung.beta or 1 / max(*(float(costs.std()) for costs in rung.costs), context.eps / 100)
    return [(rung.beta + state.growth / 2**retry * unit, state.growth / 2**retry) for retry in range(SETTINGS.retries)]


def _reweight(
    state: AnnealedState, clouds: list[Cloud], rises: list[tuple[float, float]]
) -> tuple[AnnealedState, float, Trial]:
    """Step 2: the new pair, at the first β to which the particles can be reweighted."""
    couplings = couplings_of(clouds)
    for beta, growth in rises:
        trial = recentre(clouds, couplings, beta)
        if trial.acceptable:
            break
        growth /= 2
    # log ESS falls with the square of the step, so aim by the root.
    aim = math.sqrt(math.log(SETTINGS.kept_share) / min(math.log(trial.share), -1e-3))
    growth = min(max(growth * min(aim, 2.0), SETTINGS.growth_range[0]), SETTINGS.growth_range[1])
    return (
        replace(state, growth=growth, failures=state.failures if trial.acceptable else state.failures + 1),
        beta,
        trial,
    )


def _move(context: Context, rung: Rung, trial: Trial, beta: float) -> list[Ensemble]:
    """Step 3: resample, and move the particles until they are in equilibrium."""
    parts = zip(samplers_of(context), rung.ensembles, trial.weights, context.costs(*trial.centers))
    return [
        sampler.equilibrate(sampler.resample(ensemble, weights, beta, context.generator), cost, context.generator)
        for sampler, ensemble, weights, cost in parts
    ]


def _bound(
    context: Context, state: AnnealedState, ensembles: list[Ensemble], centers: tuple[Tensor, ...]
) -> tuple[AnnealedState, Step]:
    """Step 4: bound both best responses. The costlier bounds wait until they can matter."""
    samplers, costs, beta = samplers_of(context), context.costs(*centers), ensembles[0].beta
    rung, responses = survey(costs, samplers, ensembles, centers, look=False)
    exhausted = any(beta * cost.noise(values) > 1 for cost, values in zip(costs, rung.costs))
    if gap_of(responses) > context.eps and beta > max(
        SETTINGS.near * context.game.dimension / context.eps, 2 * state.refined_at
    ):
        # The true gap is small by now, but the particles seldom touch the steep kinks that would prove it.
        responses = refined(costs, samplers, rung, responses, context.eps / 3, SETTINGS.refinements)
        state = replace(state, refined_at=beta)
    if not all(map(provable, context.players)):
        hoped = -sum(map(hoped_bound, costs, samplers, rung.ensembles, rung.costs, responses))
        if hoped <= context.eps or exhausted or beta > SETTINGS.look_spacing * state.looked_at:
            rung, looks = survey(costs, samplers, ensembles, centers, look=True)
            responses = [response.merge(look) for response, look in zip(responses, looks)]
            state = replace(state, looked_at=beta)
    if not state.ladder or beta > SETTINGS.rung_spacing * state.ladder[-1].beta:
        state = replace(state, ladder=(*state.ladder, rung))
    acceptance = min(ensemble.acceptance for ensemble in ensembles)
    stop = Status.PRECISION_LIMIT if exhausted else None
    return replace(state, rung=rung), Step.of(centers, responses, stop=stop, beta=beta, acceptance=acceptance)


def _polish(context: Context, state: AnnealedState, step: Step) -> tuple[AnnealedState, Step]:
    """Step 5: now and then, let the tangent planes propose a better pair."""
    beta = state.rung.beta
    state = replace(state, polish_at=state.polish_at or SETTINGS.first_polish * max(context.game.dimension, 1) * beta)
    if beta <= state.polish_at or gap_of(step.responses) <= context.eps or not can_polish(context):
        return state, step
    polished = polish(context, clouds_of(context, samplers_of(context), state.rung))
    if polished:
        step = Step.of(*polished, beta=beta, acceptance=step.acceptance)
    return replace(state, polish_at=SETTINGS.polish_spacing * beta), step
