"""Ways to train both players of a game of networks. None wins on every game, so the method runs a portfolio of them.

- Descent-ascent, the usual training loop. Its last iterate and the mixture of its snapshots are both candidates.
- The same with a pull toward the first weights, which keeps policies from saturating, as regularised policy gradients
  do (Rudolph and others, 2025). It circles an equilibrium, so an LP weighs its snapshots.
- Fictitious play, the paper's method: each player trains against draws from the other's history (Hsieh, Liu and
  Cevher, 2019). A pull back between replies stands in for the temperature. An LP weighs the history.
"""

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Generator, Tensor

from ...certificates.exploitability import Mixture
from ...oracles.stochastic import StochasticOracle
from ...responses.learning import Allowance, Optimizer, Rule, descent_ascent, trained_reply
from .loop import Population
from .supports import nash_of_table
from .table import PayoffTable


@dataclass(frozen=True)
class _Settings:
    """The recipes' knobs."""

    betas: tuple[float, float] = (0.5, 0.99)  # little momentum, which would widen the circles of a game
    averaged: int = 16  # snapshots in a uniform mixture
    window: tuple[float, float] = (0.3, 0.9)  # of a run, that they come from
    reply_steps: int = 40  # in fictitious play
    pull_back: float = 0.7  # of the way to the first weights, before each reply
    table_share: float = 0.2  # of a run's allowance
    table_draws: int = 8  # at least, where they can be afforded
    most_table_draws: int = 64
    most_tabled: int = 96  # members of each player
    mapped_saving: float = 32.0  # entries of a large mapped table that cost as much as a step


SETTINGS = _Settings()


@dataclass(frozen=True)
class Recipe:
    """One way to train, with where its last run ended, what it proposed, and the gap that an audit found in that."""

    rate: float
    pull: float = 0.0
    is_fictitious: bool = False
    is_favoured: bool = False  # whether it goes on unless another is clearly better
    rows: tuple[Tensor, ...] = ()
    proposed: tuple[Mixture, ...] = ()
    gap: float = math.inf


@dataclass(frozen=True)
class Trainer:
    """Runs recipes. `capacity` is the most rows that a player's history may hold, and `mixes` says who may mix."""

    oracle: StochasticOracle
    generator: Generator
    optimizer: Optimizer | None
    capacity: int
    mixes: Sequence[bool]
    measurable: float = math.inf  # members of a mixture, that an audit can afford

    def run(self, recipe: Recipe, known: Sequence[Tensor], allowance: Allowance) -> tuple[Recipe, list[list[Mixture]]]:
        """Go on with a recipe, and return each player's candidates, the likeliest first. `known` rows join any LP."""
        is_weighed = (recipe.is_fictitious or bool(recipe.pull)) and any(self.mixes)
        training = allowance * (1 - SETTINGS.table_share * is_weighed)
        histories = (self._fictitious_play if recipe.is_fictitious else self._descent_ascent)(recipe, training)
        recipe = replace(recipe, rows=tuple(history[-1] for history in histories))
        last = list(map(Mixture.pure, recipe.rows))
        if not is_weighed:
            averages = map(self._average, range(len(histories)), histories)
            # A linear player's last point only circles the one that matters, which is its average.
            return recipe, [
                [average] if linear else [average, end] if mixes else [end, average]
                for end, average, linear, mixes in zip(last, averages, self.oracle.is_linear, self.mixes)
            ]
        earlier = [torch.cat([rows, each.rows]) for rows, each in zip(known, recipe.proposed)] or known
        weighed = self.weighed(histories, earlier, allowance * SETTINGS.table_share)
        return recipe, [[b, a] if mixes else [a] for a, b, mixes in zip(last, weighed, self.mixes)]

    def _descent_ascent(self, recipe: Recipe, allowance: Allowance) -> list[Tensor]:
        rule = Rule(recipe.rate, SETTINGS.betas, recipe.pull, self.optimizer)
        movers = [at for at, learner in enumerate(self.oracle.learners) if learner.space.dimension]
        snapshots, rows = list[list[Tensor]](), list(recipe.rows)
        count = min(self.capacity, SETTINGS.most_tabled if recipe.pull else 2 * SETTINGS.averaged)
        for done, rows in descent_ascent(self.oracle, recipe.rows, movers, rule, allowance):
            if len(snapshots) + 1 <= done * count < count:
                snapshots.append([row.clone() for row in rows])
        return [torch.stack(history) for history in zip(*snapshots, rows)]

    def _fictitious_play(self, recipe: Recipe, allowance: Allowance) -> list[Tensor]:
        """Later replies weigh more, in proportion to their number. The last run's mixture weighs as its first third."""
        oracle, rule = self.oracle, Rule(recipe.rate, SETTINGS.betas, optimizer=self.optimizer)
        priors = recipe.proposed or tuple(map(Mixture.pure, recipe.rows))
        histories, rows = [list[Tensor]() for _ in priors], list(recipe.rows)
        numbers, used, steps = list[int](), allowance.meter(oracle.ranks), 0
        reply = Allowance(max(min(SETTINGS.reply_steps, allowance.steps_for(oracle) / 12), 1), allowance.seconds / 8)
        while not numbers or used(steps + 2 * reply.steps) < 1:
            masses = torch.tensor(numbers, dtype=torch.float64, device="cpu")
            prior_mass = 20.0 if recipe.proposed else 0.1
            faced = [
                Mixture(
                    torch.cat([prior.rows, *(row[None] for row in history)]),
                    torch.cat([prior_mass * prior.weights.cpu(), masses]),
                )
                for prior, history in zip(priors, histories)
            ]
            for player, (learner, opponent) in enumerate(zip(oracle.learners, faced[::-1])):
                start, weights = (
                    rows[player].lerp(learner.start, SETTINGS.pull_back),
                    opponent.weights / opponent.weights.sum(),
                )
                rows[player] = trained_reply(oracle, player, start, opponent.rows, weights, rule, reply, self.generator)
                histories[player].append(rows[player])
            numbers, steps = [*numbers, numbers[-1] + 1 if numbers else 1], steps + 2 * int(reply.steps)
            if len(numbers) > self.capacity:  # every other one goes, and the newest stays
                numbers, histories = numbers[::-2][::-1], [history[::-2][::-1] for history in histories]
        return list(map(torch.stack, histories))

    def _average(self, player: int, history: Tensor) -> Mixture:
        """Mix the snapshots evenly. A player that may not mix, or need not, takes the mean of the later ones."""
        first, last = (int(share * len(history)) for share in SETTINGS.window)
        if not self.mixes[player] or self.oracle.is_linear[player]:
            return Mixture.pure(history[len(history) // 2 :].mean(0))
        rows = _thinned(history[first : last + 1], int(min(SETTINGS.averaged, self.measurable)))
        return Mixture(rows, torch.full((len(rows),), 1 / len(rows), dtype=torch.float64, device="cpu"))

    def weighed(self, histories: Sequence[Tensor], earlier: Sequence[Tensor], allowance: Allowance) -> list[Mixture]:
        """Weigh as many rows as the allowance buys a table for, by an LP. Its entries share their draws."""
        oracle, used = self.oracle, allowance.meter(self.oracle.ranks)
        count = self._table_size(histories, allowance)
        members = [
            torch.cat([_thinned(old, count // 3), _thinned(history, count - min(len(old), count // 3))])
            for old, history in zip(earlier, histories)
        ]
        first = int(torch.randint(2**20, (), generator=self.generator, device=self.generator.device))
        samples = list[Tensor]()
        for draw in oracle.draws(SETTINGS.most_table_draws, first):
            samples.append(oracle.cost_table(members, draw))
            if used((len(samples) + 1) * math.prod(map(len, members)) / self._saving) > 1:
                break
        return mixtures_of(Population.of(members, PayoffTable(torch.stack(samples))))

    @property
    def _saving(self) -> float:
        return SETTINGS.mapped_saving if self.oracle.maps_tables else 1.0

    def _table_size(self, histories: Sequence[Tensor], allowance: Allowance) -> int:
        """Choose the members of each player. Under a clock, a small table is timed first."""
        draws, began, small = len(self.oracle.draws(SETTINGS.table_draws)), time.perf_counter(), 8
        if allowance.seconds < math.inf or self.oracle.maps_tables:  # which also shows whether tables can be mapped
            small = small if self.oracle.maps_tables else 1
            self.oracle.cost_table([history[:1].expand(small, -1) for history in histories])
        each = self.oracle.ranks.max(time.perf_counter() - began) / small**2
        entries = min(allowance.steps * self._saving, allowance.seconds / max(each, 1e-9)) / draws
        return int(min(max(math.sqrt(entries), 3), SETTINGS.most_tabled))


def mixtures_of(population: Population) -> list[Mixture]:
    """Solve a population's table. An entry that is not finite counts as the nearest one that is."""
    assert population.table
    samples = population.table.samples
    reach = float(samples.nan_to_num(0, 0, 0).abs().max())
    population = replace(population, table=replace(population.table, samples=samples.nan_to_num(0, reach, -reach)))
    return [Mixture(strategy.points, strategy.weights.cpu()) for strategy in nash_of_table(population).profile]


def _thinned(rows: Tensor, count: int) -> Tensor:
    """Keep at most so many, evenly spaced, the last among them."""
    if len(rows) <= count:
        return rows
    return rows[torch.linspace(len(rows) - 1, 0, count, device=rows.device).round().long().flip(0)]
