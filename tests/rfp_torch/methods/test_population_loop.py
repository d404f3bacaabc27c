"""The population loop takes any number of players, and a table whose entries are means over draws."""

from dataclasses import dataclass
from types import SimpleNamespace

import pytest
import torch

import rfp_torch as rfp
from rfp_torch.games.placed import PlacedGame
from rfp_torch.methods.base import Step
from rfp_torch.methods.population.loop import MetaSolution, Population, PopulationMethod, Replies, Turnover
from rfp_torch.methods.population.table import PayoffTable
from rfp_torch.oracles.budget import Budget, Limits
from rfp_torch.oracles.oracle import Oracle
from rfp_torch.oracles.ranks import ONE_RANK
from rfp_torch.responses.response import Response, regrets_of
from samplers.functions.batched import MEMORY
from samplers.functions.guard import CallGuard
from tests.helpers import LINE, SIGMAS, seeds_with, tensor
from tests.problems import games

ACTIONS, PLAYERS, NOISE = 12, 3, 0.5


class NoisyPolymatrix:
    """Three players who each play a zero-sum matrix game with both others. A member is the number of an action."""

    def __init__(self, seed):
        draw = games.normals(seed)
        A, B, C = draw(ACTIONS, ACTIONS, 1), draw(1, ACTIONS, ACTIONS), draw(ACTIONS, 1, ACTIONS)
        self.means, self.entries = torch.stack([A - C, B - A, C - B]), 0
        self._seed = seed

    def cost_table(self, members, draw=None):
        """The noise is three times as large in a part that all profiles share."""
        normal = games.normals(1000 * (self._seed + 1) + draw)
        costs = self.means + NOISE * (3 * normal(PLAYERS, 1, 1, 1) + normal(*self.means.shape))
        for player, actions in enumerate(members):
            costs = costs.index_select(1 + player, actions.long())
        self.entries += costs[0].numel()
        return costs

    def true_gap(self, profile):
        weights = [
            strategy.weights.new_zeros(ACTIONS).index_add(0, strategy.points.long(), strategy.weights)
            for strategy in profile
        ]
        costs = [against_others(self.means, weights, player) for player in range(PLAYERS)]
        return sum(float(each @ mixture - each.min()) for each, mixture in zip(costs, weights))


def against_others(costs, weights, player):
    table = costs[player].movedim(player, 0)
    for other in reversed(range(len(weights))):
        table = table if other == player else table @ weights[other]
    return table


@dataclass(frozen=True)
class State:
    population: Population


class BestResponses(PopulationMethod):
    """Optimistic Hedge solves the table, and each player tries every action on the table's own draws."""

    def turnover(self, context, state):
        return Turnover(patience=20, most_stalled_rounds=1)

    def meta_solve(self, context, state):
        members, table = state.population.members, state.population.table
        costs, sums, means = table.costs, [0 * each for each in members], [0 * each for each in members]
        last = sums
        for step in range(1, 301):
            weights = [(-0.2 * (total + hint)).softmax(0) for total, hint in zip(sums, last)]
            last = [against_others(costs, weights, player) for player in range(PLAYERS)]
            sums = list(map(torch.add, sums, last))
            means = [mean.lerp(mixture, 2 / (step + 1)) for mean, mixture in zip(means, weights)]
        profile = tuple(map(rfp.Strategy, members, means))
        return state, MetaSolution(profile, tuple(table.expected(means)[0].tolist()), [mean > 1e-3 for mean in means])

    def find_replies(self, context, state, solution):
        members, actions = state.population.members, torch.arange(ACTIONS, dtype=torch.float64)
        responses, added = [], []
        for player in range(PLAYERS):
            tried = [actions if other == player else each for other, each in enumerate(members)]
            table = PayoffTable.of(context.oracle, tried, state.population.table.draws)
            least, best = against_others(table.costs, [each.weights for each in solution.profile], player).min(0)
            responses.append(Response(actions[best], float(least), float(least), rfp.Certificate.EMPIRICAL))
            added.append(actions[:0] if best in members[player] else actions[best][None])
        self.regrets.append(regrets_of(solution.costs, responses))
        return state, Replies(added, Step(solution.profile, responses))


@pytest.mark.parametrize("seed", seeds_with(2, 20))
def test_three_players_and_a_noisy_table(seed):
    game, method, members = NoisyPolymatrix(seed), BestResponses(), [tensor([0.0])] * PLAYERS
    method.regrets = []
    state = State(Population.of(members, PayoffTable.of(game, members, draws=range(32))))
    for _ in range(PLAYERS * ACTIONS):
        state, step = method.step(SimpleNamespace(oracle=game), state)
        if step.stop:
            break
    first, last = method.regrets[0].gap, method.regrets[-1].gap
    assert step.stop == "precision_limit"
    assert 0 <= last < 0.15 < first
    assert game.true_gap(step.profile) < 0.15 + PLAYERS * SIGMAS * NOISE / 32**0.5 / 2

    table, weights = state.population.table, [strategy.weights for strategy in step.profile]
    assert torch.equal(table.samples, PayoffTable.of(game, state.population.members, table.draws).samples)
    means, errors = table.expected(weights)
    assert errors.tolist() == pytest.approx([3 * NOISE / 32**0.5] * PLAYERS, rel=0.6)
    assert means.sum().abs() < SIGMAS * errors.norm()  # the game is zero-sum


def test_only_the_new_entries_are_evaluated():
    game, members = NoisyPolymatrix(0), [tensor([0.0, 1.0]), tensor([2.0]), tensor([3.0, 4.0, 5.0])]
    population = Population.of(members, PayoffTable.of(game, members, draws=[0, 1]))
    before = game.entries
    population = population.extended(game, 1, tensor([7.0, 8.0]))
    assert game.entries - before == 2 * (2 * 2 * 3)
    assert population.restricted(2, slice(1, None)).table.samples.shape == (2, PLAYERS, 2, 3, 2)


def test_the_oracle_takes_one_draw_for_a_whole_table():
    game = PlacedGame.of(rfp.Game(lambda x, y: x @ y + torch.randn(()), LINE, LINE), None)
    oracle, points = (
        Oracle(game, Budget(Limits(0.0), guard=CallGuard(random_seed=0)), ONE_RANK, MEMORY),
        tensor([[0.0], [1.0]]),
    )
    before = torch.get_rng_state()
    first, again, other, fresh = (
        oracle.table(points, points, draw=draw) - points @ points.T for draw in (5, 5, 6, None)
    )
    assert torch.equal(first, again)
    assert first.std() < 1e-6 < fresh.std()
    assert (first - other).abs().min() > 1e-6
    assert torch.equal(before, torch.get_rng_state())
