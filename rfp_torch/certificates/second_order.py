"""Newton's method is drawn to any stationary point, and there a tangent plane shows no gap, even at a maximum.

So where no rule shows a cost convex, it is tested along the eigenvectors in which its Hessian curves least. Random
chords would miss one such direction among many.
"""

import numpy as np
import torch
from scipy.linalg import null_space
from torch import Tensor

from samplers.densities.convexity import chord_counterexample
from samplers.graphs.matrices import as_dense

from ..interior_point.barrier import BarrierProblem, Iterate, widths
from ..interior_point.lagrangian import Lagrangian
from ..oracles.players import Cost
from ..responses.local.base import inward
from ..responses.violations import refuse

MOST_UNSHOWN = 1000  # coordinates, past which that is too expensive, and so is trying Newton's steps on a guess
DIRECTIONS = 64
LENGTHS = 0.99 * 0.25 ** np.arange(15)  # of the way to the boundary: a narrow bump shows only on a short chord


def refuse_false_minimum(cost: Cost, problem: BarrierProblem, iterate: Iterate, point: Tensor) -> None:
    """Raise `NotConvexConcave` if a chord from the player's point fails. The graph picks the one that is tried."""
    space, index = cost.space, cost.player.index
    if not space.dimension or space.size > MOST_UNSHOWN or problem.payoff.always_convex[index]:
        return
    start = inward(cost, point[None])
    ways = _weakest_directions(problem, iterate, index).to(start)
    ways = torch.cat([ways, -ways])
    ways = ways * space.ray_exit_step(start.expand_as(ways), ways, 3).clamp_max(1e6)[:, None]
    ends = start + (start.new_tensor(LENGTHS)[:, None, None] * ways).flatten(0, 1)

    def graph_cost(points: Tensor) -> Tensor:
        pair = cost.player.ordered(points, cost.opponents[:1].expand(len(points), -1))
        values = problem.payoff.result.at(problem.evaluate(problem.payoff.coordinates(pair)).values)
        return cost.player.sign * torch.from_numpy(problem.ranks.sum(values)[0]).flatten()

    bulges = graph_cost(start.lerp(ends, 0.5)) - (graph_cost(start) + graph_cost(ends)) / 2
    worst = int(bulges.nan_to_num(-torch.inf).argmax())
    refuse(cost, chord_counterexample(cost, start, ends[worst : worst + 1], start.new_tensor([0.5])))


def _weakest_directions(problem: BarrierProblem, iterate: Iterate, index: int) -> Tensor:
    """As rows, within the set's hull. The Hessian has the set's barrier in it, so they run along the active faces."""
    domain = problem.domains[index]
    basis = np.diag(widths(domain.variable, iterate.at))
    if domain.equalities.terms:
        basis = basis @ null_space(as_dense(domain.equalities.terms[domain.variable]) @ basis)
    hessian = as_dense(Lagrangian(problem, iterate).own_hessian(index, basis))
    steps = (basis @ np.linalg.eigh(np.nan_to_num(hessian))[1][:, :DIRECTIONS]).T
    return domain.lifted(steps) - domain.lifted(0 * steps)
