"""Networks as players: a portfolio of ways to train, among which held-out exploitability chooses.

It is the population loop, with each player's trained replies for its members. The meta-solver runs one recipe, which
proposes candidates. The responders train replies to those, and each player keeps whichever of its strategies is the
least exploitable: x by its upper bound and y by its lower one, each apart. The first strategies are the given ones.

With the caller's own `respond`, there are no recipes, and the meta-solver is an LP on the table of the replies so far,
as in PSRO.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from samplers.core.errors import PayoffError
from samplers.core.tensors import draw_seed

from ...analysis.structure import Structure
from ...certificates.empirical import provisional
from ...certificates.exploitability import Auditor, Measurement, Mixture, profile_of
from ...context import Context
from ...games.game import BareModule
from ...games.placed import PlacedGame
from ...oracles.learners import ModuleLearner
from ...responses.learning import Allowance
from ...responses.response import Response
from ...results.bounds import Certificate, broken_constraints
from ...results.status import Status
from ...results.strategy import Profile
from ..base import Needs, Step, Warm
from . import loop
from .loop import MetaSolution, PopulationMethod, Replies, Turnover
from .recipes import Recipe, Trainer, mixtures_of
from .schedule import (
    ONE_MODEL_RECIPES,
    RECIPES,
    SETTINGS,
    LearningState,
    affordable_steps,
    finalists,
    next_turn,
    round_allowance,
    round_shares,
    timed_steps,
    trained_oracle,
)
from .table import PayoffTable

BRIEF = "with so few calls the replies were barely trained, so the gap may be far too low"
STUCK = "the payoff's gradient is not finite at a strategy, so no reply could be trained from it"
BLURRED = "the payoff's rounding is larger than eps, so a reply may gain without showing it"
LOCAL_REPLIES = "the replies were trained from the strategies and near them, so a better one may lie elsewhere"


@dataclass(frozen=True, kw_only=True)
class _Candidates(MetaSolution):
    """Each player's new strategies, the recipe that gave them, and what their audit may take."""

    strategies: Sequence[Sequence[Mixture]]
    allowance: Allowance
    recipe: int | None = None


@dataclass(frozen=True)
class Population(PopulationMethod):
    """Settings for `method="population"`, which trains the players by stochastic gradients and audits them by replies.

    `optimizer(parameters)` makes the torch optimiser for a module, in place of Adam at several rates. Its rate is
    scaled down along each run. `respond(player, strategies)` finds a reply by your own means, such as PPO, so that the
    payoff needs no gradient. `player` is 0 for x, who minimises, and 1 for y; `strategies` holds both players'
    `Strategy`. It returns a module of that player's build, or a point of its set.

        Population(optimizer=lambda parameters: torch.optim.SGD(parameters, 0.1))
    """

    name = "population"
    State = LearningState
    needs = Needs(convexity=False, calls=False, batches=False, draws=True)
    respond: Callable[[int, tuple[Any, ...]], Any] | None = None
    optimizer: Callable[[Any], torch.optim.Optimizer] | None = None

    def __post_init__(self) -> None:
        for name in ("respond", "optimizer"):
            if getattr(self, name) is not None and not callable(getattr(self, name)):
                raise ValueError(f"{name} must be a function; `help(rfp.Population)` says of what")

    def __repr__(self) -> str:
        """With no addresses, since a checkpoint knows its method by this."""
        return f"Population({', '.join(f'{name}=…' for name in ('respond', 'optimizer') if getattr(self, name))})"

    def unfit(self, game: PlacedGame, structure: Structure) -> str | None:
        return None if game.both_can("inside") and not game.is_declared else "it needs a payoff that is a function"

    def round_limit(self, context: Context) -> int:
        return 50 if self.respond else len(round_shares(len(self._recipes(context, math.inf))))

    def init(self, context: Context, warm: Warm | None) -> LearningState:
        oracle = trained_oracle(context)
        for name, learner, has_gradient in zip("xy", oracle.learners, oracle.has_gradients):
            if learner.space.dimension and not (has_gradient or self.respond):
                raise PayoffError(
                    f"autograd does not reach {name} from the payoff, so it cannot be trained. Keep the payoff in "
                    "torch, with no `detach` or sampled actions; or bring a learner, by method=Population(respond=...)"
                )
        if not (oracle.starts_finite or self.respond or warm):
            raise PayoffError(
                "the payoff's gradient is not finite at the first weights, so nothing can be trained. The usual cause "
                "is a square root or a logarithm of 0, or a `where` that hides a NaN; add a small constant inside it"
            )
        starts = [Mixture.pure(learner.start) for learner in oracle.learners]
        best = tuple(map(Mixture.of, warm.profile, oracle.learners) if warm else starts)
        members = [each.rows if self.respond else each.heaviest[None] for each in best]
        table = PayoffTable.of(oracle, members, oracle.draws(SETTINGS.table_draws)) if self.respond else None
        return LearningState(loop.Population.of(members, table), best, tuple(each.heaviest for each in best))

    def resume(self, context: Context, stored: LearningState) -> LearningState:
        table = stored.population.table
        table = table and PayoffTable.of(trained_oracle(context), stored.population.members, table.draws)
        return replace(stored, population=replace(stored.population, table=table))

    def turnover(self, context: Context, state: LearningState) -> Turnover:
        most = _capacity(context) if self.respond else min(SETTINGS.kept_replies, _capacity(context))
        return Turnover(capacities=[most] * len(state.best))

    def meta_solve(self, context: Context, state: LearningState) -> tuple[LearningState, _Candidates]:
        oracle = trained_oracle(context)
        oracle.reseed(draw_seed(context.generator))
        if self.respond:
            return state, self._by_table(context, state)
        shares = round_shares(len(state.recipes) or len(RECIPES))
        allowance = round_allowance(context, state.cycle_steps, shares[state.place], sum(shares[state.place :]))
        if not (turn := next_turn(state)):
            return state, _Candidates((), strategies=finalists(state), allowance=allowance)
        (index, audit_share), steps = turn, max(allowance.steps_for(oracle), 1)
        audit_share, recipe = max(audit_share, min(SETTINGS.least_audit_steps / steps, 0.5)), state.recipes[index]
        # A payoff that repeats is measured on every pair of two mixtures' members.
        measurable = math.inf if oracle.is_random or oracle.maps_tables else max(audit_share * steps / 4, 4) ** 0.5
        trainer = Trainer(
            oracle, context.generator, self.optimizer, _capacity(context), _who_mixes(context), measurable
        )
        recipe, strategies = trainer.run(recipe, state.population.members, allowance * (1 - audit_share))
        # A short audit cannot tell a recipe's candidates apart, nor afford to measure a mixture that repeats.
        if audit_share * steps < 2 * SETTINGS.least_audit_steps and len(state.recipes) == 1:
            strategies = [[min(each, key=lambda mixture: len(mixture.rows))] for each in strategies]
        elif state.place <= len(state.recipes) > 1:
            strategies = [each[:1] for each in strategies]
        state = replace(state, recipes=(*state.recipes[:index], recipe, *state.recipes[index + 1 :]), last_recipe=index)
        return state, _Candidates((), strategies=strategies, allowance=allowance * audit_share, recipe=index)

    def _by_table(self, context: Context, state: LearningState) -> _Candidates:
        assert state.population.table
        mixtures, costs = mixtures_of(state.population), state.population.table.costs
        if not _who_mixes(context)[0]:
            mixtures[0] = Mixture.pure(state.population.members[0][costs[0].amax(1).argmin()])
        allowance = round_allowance(context, SETTINGS.measuring_steps, 1.0, 8.0)
        return _Candidates((), strategies=[[each] for each in mixtures], allowance=allowance)

    def find_replies(
        self, context: Context, state: LearningState, solution: _Candidates
    ) -> tuple[LearningState, Replies]:
        auditor, allowance = self._auditor(context, state), solution.allowance
        closing = SETTINGS.closing_share * (solution.recipe is None and any(solution.strategies) and not self.respond)
        state, added, gap = self._challenged(context, auditor, state, solution.strategies, allowance * (0.88 - closing))
        if closing:
            state, *_ = self._challenged(context, auditor, state, [[] for _ in state.best], allowance * closing)
        measured = _measured(context, auditor, state, allowance * 0.12)
        longer = round_allowance(context, SETTINGS.cycle_steps, SETTINGS.last_audit_share, 0.5)
        is_audited = bool(self.respond) or longer.steps_for(auditor.oracle) >= SETTINGS.least_confirming_steps
        if is_audited and _is_within_eps(context, measured[1]) and not self.respond:  # a longer audit must agree
            auditor.is_thorough = True
            state, *_ = self._challenged(context, auditor, measured[0], [[] for _ in state.best], longer * 0.85)
            measured = _measured(context, auditor, state, longer * 0.15)
        state = replace(measured[0], draws=auditor.draws, rates=tuple(auditor.rates))
        state = replace(state, gap=measured[1].gap, standard_error=measured[1].standard_error)
        state = replace(state, doubts=_doubts(context, auditor, measured[1]))
        step = _step(context, *measured, is_audited and not state.doubts)
        if (index := solution.recipe) is not None:
            recipe = replace(state.recipes[index], proposed=gap[0], gap=gap[1])
            state = replace(state, recipes=(*state.recipes[:index], recipe, *state.recipes[index + 1 :]))
        state, stop = (state, None) if self.respond else self._advanced(context, state)
        stop = Status.PRECISION_LIMIT if is_audited and BLURRED in state.doubts else stop
        return state, Replies(added, replace(step, stop=stop))

    def _auditor(self, context: Context, state: LearningState) -> Auditor:
        return Auditor(context, state.draws, state.rates, self.respond, self.optimizer)

    def _challenged(
        self,
        context: Context,
        auditor: Auditor,
        state: LearningState,
        strategies: Sequence[Sequence[Mixture]],
        allowance: Allowance,
    ) -> tuple[LearningState, list[Tensor], tuple[tuple[Mixture, ...], float]]:
        """Train replies to the new strategies and to the best ones, and let each player keep its least exploitable.

        Returns the new replies too, and the best of the new strategies with their gap.
        """
        best, replies, added, proposed, gap = list(state.best), list(state.replies), [], [], 0.0
        is_trained = [
            bool(each.space.dimension) and not linear
            for each, linear in zip(auditor.oracle.learners, auditor.oracle.is_linear)
        ]
        for player, new in enumerate(strategies):
            other, rivals = 1 - player, [*new, state.best[player]]
            part = allowance * (0.5 if is_trained[0] == is_trained[1] else 0.8 if is_trained[other] else 0.2)
            if not auditor.oracle.learners[player].space.dimension:
                rivals = rivals[-1:]
            # Where training circles, the other's snapshots are strong replies that cost nothing more to train.
            count = int(
                min(max(part.steps_for(auditor.oracle) / SETTINGS.steps_for_a_snapshot, 1), SETTINGS.most_snapshots)
            )
            played = [state.best[other].heaviest, *(row for each in strategies[other] for row in each.some_rows(count))]
            known = [*state.population.members[other], *played, state.replies[other]]
            # The best strategy has been audited before, so its reply needs less; a caller's learner is asked once.
            efforts = [1.0] * (len(rivals) - 1) + [1.0 if len(rivals) == 1 else 0.0 if self.respond else 0.5]
            found = []
            for rival, effort in zip(rivals, efforts):
                faced = [rival, (strategies[other] or [state.best[other]])[0]][:: 1 - 2 * player]
                found += [auditor.reply(other, faced, known, part * (0.8 * effort / sum(efforts)))] if effort else []
            # Where one draw is enough, every earlier reply is cheap to try, and keeps a strategy from cycling back.
            rows = torch.stack([*found, *(known[-len(played) - 1 :] if auditor.oracle.is_random else known)])
            least, answers = auditor.costs(other, rows, rivals, part * 0.2).min(1)
            guarantees = least.where(least.isfinite(), -math.inf)
            winner = int((guarantees - _handicaps(context, state, player, rivals)).argmax())
            best[player], replies[other] = rivals[winner], rows[answers[winner]]
            proposed.append(rivals[int(guarantees[: max(len(rivals) - 1, 1)].argmax())])
            gap -= float(guarantees[: max(len(rivals) - 1, 1)].max())
            added.append(torch.stack(found))
        return replace(state, best=tuple(best), replies=tuple(replies)), added[::-1], (tuple(proposed), gap)

    def _recipes(self, context: Context, steps: float) -> tuple[Recipe, ...]:
        recipes = RECIPES if _who_mixes(context)[0] and context.game.sole_player is None else ONE_MODEL_RECIPES
        if self.optimizer:  # its own rate stands
            recipes = tuple(each for at, each in enumerate(recipes) if not at or each.is_fictitious)
        return recipes[: int(min(max(steps / SETTINGS.steps_for_a_recipe, 1), len(recipes)))]

    def _advanced(self, context: Context, state: LearningState) -> tuple[LearningState, Status | None]:
        """Move on in the cycle. Its first round has shown the pace, by which the rest is fitted to the budget."""
        budget, affordable = context.budget, affordable_steps(context)
        if not state.place:
            steps = math.inf if affordable < 2 * state.cycle_steps else state.cycle_steps
            starts = tuple(each.heaviest for each in state.best)
            recipes = state.recipes or tuple(replace(each, rows=starts) for each in self._recipes(context, affordable))
            return replace(state, place=1, cycle_steps=steps, recipes=recipes, first_gap=state.gap), None
        if state.place + 1 < len(round_shares(len(state.recipes))):
            return replace(state, place=state.place + 1), None
        recipes = tuple(
            each if each.is_fictitious else replace(each, rate=each.rate * SETTINGS.rate_decay)
            for each in state.recipes
        )
        if state.cycle_steps < math.inf:
            return replace(state, place=0, cycle_steps=SETTINGS.growth * state.cycle_steps, recipes=recipes), None
        is_counted = budget.evaluations_left <= affordable
        state = replace(state, place=0, cycle_steps=SETTINGS.cycle_steps, recipes=recipes)
        return state, Status.ITERATION_LIMIT if is_counted else Status.TIME_LIMIT

    def proposed_again(self, context: Context, state: LearningState | None, profile: Profile) -> Step:
        """Measure the stored replies again. No audit has seen this call's payoff, so the bounds cannot end the run."""
        if state is None:
            return Step(profile)
        allowance = round_allowance(context, SETTINGS.measuring_steps, 1.0, 20.0)
        return _step(context, *_measured(context, self._auditor(context, state), state, allowance), is_audited=False)

    def last_steps(self, context: Context, state: LearningState | None, last: Step) -> Iterator[Step]:
        return iter(())

    def notes(self, context: Context, state: LearningState) -> tuple[str, ...]:
        steps = context.oracle.evaluations + max(min(context.budget.evaluations_left, timed_steps(context)), 0)
        is_brief = not self.respond and steps < 3 * SETTINGS.least_confirming_steps
        broken = () if state.excess is None else broken_constraints(state.excess, context.eps / 10)
        return (*broken, *state.doubts, *([BRIEF] if is_brief else []))


@dataclass(frozen=True, repr=False)
class AuditLearners(Population):
    """What `gap` runs on a game that is trained: longer and longer audits of the profile, until they stop gaining."""

    name = "train_replies"
    first_steps = 300  # in the first round; each later one is half as long again
    long_steps = 2000
    negligible_gain = 0.005  # as a share of the gap

    def round_limit(self, context: Context) -> int:
        return 3 if self.respond else 7 if context.budget.limits.evaluations == math.inf else 30

    def init(self, context: Context, warm: Warm | None) -> LearningState:
        return replace(super().init(context, warm), cycle_steps=self.first_steps)

    def stored(self, state: Any) -> None:
        return None

    def meta_solve(self, context: Context, state: LearningState) -> tuple[LearningState, _Candidates]:
        is_last = bool(state.place) and affordable_steps(context) < 3 * state.cycle_steps
        allowance = round_allowance(
            context,
            math.inf if is_last else state.cycle_steps,
            1.0,
            1.0 if is_last else 4.0 if not state.place else 1.5,
        )
        state = replace(state, cycle_steps=math.inf if is_last else 1.5 * state.cycle_steps)
        return state, _Candidates((), strategies=[[] for _ in state.best], allowance=allowance)

    def find_replies(
        self, context: Context, state: LearningState, solution: _Candidates
    ) -> tuple[LearningState, Replies]:
        auditor, allowance, earlier = self._auditor(context, state), solution.allowance, state.replies
        state, added, _ = self._challenged(context, auditor, state, solution.strategies, allowance * 0.8)
        gain = sum(
            float(auditor.costs(player, torch.stack([new, old]), [opponent], allowance * 0.02).diff())
            for player, (new, old, opponent) in enumerate(zip(state.replies, earlier, state.best[::-1]))
        )
        measured = auditor.measure(state.best, state.replies, allowance * 0.16)
        negligible = max(context.eps, self.negligible_gain * measured.gap, measured.standard_error / 2)
        place = state.place + 1 if gain <= negligible else 1  # one more than the rounds in a row that gained nothing
        # Noise can hide the gains of a short round, so a random payoff takes all of a budget, or else long rounds.
        limits = context.budget.limits
        is_long = min(limits.evaluations, limits.seconds) == math.inf and state.cycle_steps > self.long_steps
        has_stalled = place > 2 and (is_long or not auditor.oracle.is_random)
        stop = Status.CONVERGED if has_stalled or (self.respond and place > 1) else None
        if not stop and state.cycle_steps == math.inf:
            is_counted = context.budget.evaluations_left <= affordable_steps(context)
            stop = Status.ITERATION_LIMIT if is_counted else Status.TIME_LIMIT
        step = _step(context, state, measured, is_audited=stop == Status.CONVERGED, is_final=stop == Status.CONVERGED)
        state = replace(state, doubts=tuple(dict.fromkeys([*state.doubts, *_doubts(context, auditor, measured)])))
        state = replace(state, place=place, draws=auditor.draws, rates=tuple(auditor.rates))
        return state, Replies(added, replace(step, stop=stop))


def _who_mixes(context: Context) -> list[bool]:
    """x is one model for `minimax`, and where it has no opponent, or one that only weighs its losses."""
    oracle = trained_oracle(context)
    is_weighed = isinstance(oracle.learners[0], ModuleLearner) and oracle.is_linear[1]
    return [
        not (context.one_design or is_weighed or context.game.sole_player is not None),
        context.game.sole_player is None,
    ]


def _handicaps(context: Context, state: LearningState, player: int, rivals: Sequence[Mixture]) -> Tensor:
    """Return the margin by which each strategy must win. The last is the best so far, and the first is the likeliest.

    One model is easier to use than a mixture. Callers with `Parameters` read `x` as a point, so there a mixture must
    win by a quarter of the gap. Between the tournament and the last audit, a tie in noise goes to the newest run.
    """
    given, price = (context.game.given.X, context.game.given.Y)[player], context.eps / 4
    if not player and given.point_context() and not isinstance(given, BareModule):
        price = max(price, state.gap / 4 if math.isfinite(state.gap) else 0.0)
    margins = [price * (len(each.weights) > 1) for each in rivals]
    is_long_run = len(state.recipes) < state.place < len(round_shares(len(state.recipes))) - 1
    if is_long_run and not rivals[-1].heaviest.equal(trained_oracle(context).learners[player].start):
        margins[0] -= 2 * state.standard_error
    return torch.tensor(margins, dtype=torch.float64, device="cpu")


def _capacity(context: Context) -> int:
    """Return the rows that a history may hold. Stacking it, and the candidates from it, take three times more."""
    oracle = trained_oracle(context)
    return int(
        min(max(oracle.memory / 4 / sum(each.start.nbytes for each in oracle.learners), 2), SETTINGS.most_members)
    )


def _measured(
    context: Context, auditor: Auditor, state: LearningState, allowance: Allowance
) -> tuple[LearningState, Measurement]:
    """Measure the best profile. A sole player moves to a reply that is better, and may hope to gain as much again."""
    measured, sole, learners = (
        auditor.measure(state.best, state.replies, allowance),
        context.game.sole_player,
        auditor.oracle.learners,
    )
    if sole is not None and measured.gap > 0 and math.isfinite(measured.gap):
        cost, best = measured.least_costs[sole], list(state.best)
        best[sole], least_costs = Mixture.pure(state.replies[sole]), (cost - measured.gap, -cost)
        return replace(state, best=tuple(best)), replace(
            measured, value=(1 - 2 * sole) * cost, least_costs=least_costs[:: 1 - 2 * sole]
        )
    if auditor.oracle.is_linear[1] and (free := learners[1].space.unbounded_coordinates) is not None:
        auditor.reply(1, state.best, [], allowance)
        slopes, is_signed = -auditor.slopes[1], learners[1].space.project(-learners[1].space.center[None] - 1)[0] < 0
        state = replace(state, excess=torch.where(is_signed, slopes.abs(), slopes).where(free.to(slopes.device), 0))
    return state, measured


def _doubts(context: Context, auditor: Auditor, measured: Measurement) -> tuple[str, ...]:
    is_blurred = auditor.oracle.rounding(measured.value) > context.eps and _is_within_eps(context, measured)
    return (STUCK,) * auditor.is_stuck + (BLURRED,) * is_blurred


def _is_within_eps(context: Context, measured: Measurement) -> bool:
    return measured.gap + 2 * measured.standard_error <= context.eps


def _step(
    context: Context, state: LearningState, measured: Measurement, is_audited: bool = True, is_final: bool = False
) -> Step:
    """Propose the best profile. A gap that noise may have brought within eps is widened, lest it end the run."""
    responses = [
        Response(reply, cost, cost, Certificate.EMPIRICAL) for reply, cost in zip(state.replies, measured.least_costs)
    ]
    if not is_final and not (is_audited and _is_within_eps(context, measured)):
        responses = provisional(responses, context.eps)
    profile = profile_of(trained_oracle(context), state.best)
    return Step(profile, responses, value=measured.value, standard_error=measured.standard_error)
