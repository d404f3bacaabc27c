"""The supports of a mixed equilibrium: their weights by an LP, and how they are placed and thinned."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from ...games.bilinear_program import solve_matrix
from ...oracles.players import Cost
from ...responses.jumps import on_lattice
from ...responses.minima import DISTINCT, distances
from ...results.strategy import Strategy
from .loop import MetaSolution, Population

LEAST_WEIGHT = 1e-9  # below which a point is not in use: the LP's own tolerance
MOST_SPARED = 4  # points in a row that cannot be dropped, after which the heavier ones are not tried
SPACINGS = [2.0**-k for k in (*range(3, 12), 14, 18, 24)]  # of the lattices, coarsest first, as shares of the width
KEPT_GAIN = 0.25  # of the best reply's, that a lattice must keep


def nash_of_table(population: Population) -> MetaSolution:
    """Solve the matrix game of a zero-sum table. This is the double oracle's meta-solver."""
    assert population.table
    payoffs = population.table.costs[0]
    weights = [torch.from_numpy(mixture).to(payoffs) for mixture in solve_matrix(payoffs.cpu().numpy())]
    used = [mixture > LEAST_WEIGHT for mixture in weights]
    profile = tuple(
        Strategy(points[kept.to(points.device)], mixture[kept] / mixture[kept].sum())
        for points, mixture, kept in zip(population.members, weights, used)
    )
    return MetaSolution(profile, tuple(population.table.expected(weights)[0].tolist()), used)


def across_jumps(cost: Cost, points: Tensor, level: float, most: int) -> Tensor:
    """Replies on the coarsest lattice that keeps a fair share of their gain, and the best one on the finest.

    The best replies lie hard by the opponent's points, and supports made of those alone crowd into clumps.
    """
    best = on_lattice(cost.space, points[:most])
    values = cost(best)
    best, gain = best[values.argmin()][None], level - float(values.min())
    if not gain > 0:
        return best[:0]
    for spacing in SPACINGS:
        rounded = on_lattice(cost.space, points, spacing).unique(dim=0)
        gains = level - cost(rounded)
        if gains.max() > KEPT_GAIN * gain:
            chosen = rounded[gains.argsort(descending=True)[: min(4 * most, int((gains > 0).sum()))]]
            return torch.cat([chosen, best]).unique(dim=0)
    return best


def merged(cost: Cost, strategy: Strategy, rivals: Tensor, allowed: float) -> Strategy:
    """The matrix game straddles a best point with two near ones; join them if the `rivals` gain no more by it."""
    leaders = (distances(cost.space, strategy.points, strategy.points) < 5 * DISTINCT).int().argmax(-1)
    groups = torch.where(leaders == leaders.unique()[:, None], strategy.weights, 0)
    if len(groups) == len(leaders):
        return strategy
    joined = Strategy(groups @ strategy.points / groups.sum(-1, keepdim=True), groups.sum(-1))
    before, after = ((s.weights @ cost.player.table(s.points, rivals)).max() for s in (strategy, joined))
    return joined if after <= before + allowed else strategy


def thinned(cost: Cost, strategy: Strategy, rivals: Tensor, allowed: float) -> Strategy:
    """Drop the lightest points, and weigh the rest again, while the `rivals` gain no more than is `allowed`."""
    if len(strategy.weights) == 1:
        return strategy
    table, weights, spared = cost.player.table(strategy.points, rivals).cpu().numpy(), strategy.weights.cpu().numpy(), 0
    most = (weights @ table).max() + allowed
    for at in weights.argsort()[:-1]:
        others = np.flatnonzero((weights > LEAST_WEIGHT) & (np.arange(len(weights)) != at))
        if spared >= MOST_SPARED or not len(others):
            break
        # A small change of the weights is tried first, since the rivals are not all that the opponent has.
        trial = np.bincount(others, weights[others] / weights[others].sum(), len(weights))
        if (trial @ table).max() > most:
            trial = np.bincount(others, solve_matrix(table[others])[0], len(weights))
        passes = (trial @ table).max() <= most and np.abs(trial - weights).sum() <= 4 * weights[at]
        weights, spared = (trial, 0) if passes else (weights, spared + 1)
    kept = torch.from_numpy(weights).to(strategy.weights)
    return Strategy(strategy.points[kept > 0], kept[kept > 0])
