"""The double oracle method, for a `Bilinear` payoff on sets with a linear minimiser.

It is the population loop with vertices for its members. The meta-solver is an LP on their hulls, and the responders
are the linear minimisers. A set that has inequalities enters the LP whole.
"""

from dataclasses import dataclass, replace

import torch
from scipy import sparse
from torch import Tensor

from ...analysis.structure import Structure
from ...certificates.certify import linear_response
from ...context import Context
from ...games.bilinear_program import mixtures, snapped, solve_bilinear
from ...games.placed import PlacedGame
from ...results.strategy import pure
from ..base import Needs, Step, Warm
from .loop import MetaSolution, Population, PopulationMethod, Replies, Turnover

# The restricted answer jumps about, so responses are also taken part of the way back to the best point so far.
SMOOTHING = (0.0, 0.6, 0.9)
TURNOVER = Turnover(patience=19, most_stalled_rounds=1)


@dataclass(frozen=True)
class DoubleOracleState:
    """Each player's vertices, and the best pair so far."""

    population: Population
    best: tuple[Tensor, ...] = ()


@dataclass(frozen=True)
class DoubleOracle(PopulationMethod):
    """Column generation for both players: exact, and finite on polytopes."""

    name = "double_oracle"
    State = DoubleOracleState
    needs = Needs(calls=False, matrix=True)
    most_rounds = 20_000

    def unfit(self, game: PlacedGame, structure: Structure) -> str | None:
        if not structure.bilinear:
            return "it needs a payoff declared as Bilinear, or read to be so"
        if not game.both_can("minimize_linear"):
            return "it needs a linear minimiser for both sets"
        return None

    def init(self, context: Context, warm: Warm | None) -> DoubleOracleState:
        assert context.structure.bilinear
        vertices = tuple(
            player.space.minimize_linear(-torch.ones_like(vector)[None])
            for player, vector in zip(context.players, context.structure.bilinear.linear)
        )
        return DoubleOracleState(Population.of(vertices))

    def turnover(self, context: Context, state: DoubleOracleState) -> Turnover:
        return TURNOVER

    def meta_solve(self, context: Context, state: DoubleOracleState) -> tuple[DoubleOracleState, MetaSolution]:
        assert context.structure.bilinear
        spaces, hulls = context.game.spaces, state.population.members
        whole = [space.can("inequalities") for space in spaces]
        maps = [
            sparse.eye_array(space.size, format="csr") if explicit else sparse.csr_array(hull.cpu().numpy())
            for space, explicit, hull in zip(spaces, whole, hulls)
        ]
        X, Y = (s.inequalities() if explicit else mixtures(m.shape[0]) for s, explicit, m in zip(spaces, whole, maps))
        a, b = (m @ vector.cpu().numpy() for m, vector in zip(maps, context.structure.bilinear.linear))
        optima = solve_bilinear(maps[0] @ context.structure.bilinear.matrix @ maps[1].T, a, b, X, Y)
        weights = [o.point if explicit else o.point / o.point.sum() for o, explicit in zip(optima, whole)]
        profile = tuple(pure(snapped(space, w @ m, context.game.device)) for space, w, m in zip(spaces, weights, maps))
        used = [
            torch.tensor([True] if explicit else w > 0, device=context.game.device)
            for explicit, w in zip(whole, weights)
        ]
        return state, MetaSolution(profile, used=used)

    def find_replies(
        self, context: Context, state: DoubleOracleState, solution: MetaSolution
    ) -> tuple[DoubleOracleState, Replies]:
        best, responses, added = [strategy.points[0] for strategy in solution.profile], [], []
        for player, hull, opponent in zip(context.players, state.population.members, solution.profile[::-1]):
            is_whole, other = player.space.can("inequalities"), 1 - player.index
            tries = [opponent.points[0]]
            if state.best:
                shares = (0.0, 1.0) if is_whole else (*SMOOTHING, 1.0)
                tries = [tries[0].lerp(state.best[other], share) for share in shares]
            found = [linear_response(player.cost(point)) for point in tries]
            winner = max(range(len(tries)), key=lambda index: found[index].bound)
            best[other] = tries[winner]
            responses.append(found[winner])
            vertices = hull[:0] if is_whole else torch.stack([response.point for response in found]).unique(dim=0)
            added.append(vertices[~(vertices[:, None] == hull).all(-1).any(-1)])
        return replace(state, best=tuple(best)), Replies(added, Step.of(best, responses))
