"""Ordinary networks as payoffs: against descent-ascent, stopped early, as players, and warm-started."""

import copy
import math
import statistics
import time

import torch

import rfp_torch as rfp
from tests.problems import games, network_games

from .report import figure, publish, timed

EPS = 1e-3


def network(n, activation, seed=0):
    return rfp.Game(games.Network(n, activation, seed), games.cube(n), games.cube(n))


def warm_rows():
    families = {
        "tanh network, 8 + 8": lambda seed: network(8, torch.tanh, seed),
        "ReLU network, 8 + 8": lambda seed: network(8, torch.relu, seed),
        "convex-concave ReLU networks, 16 + 16": lambda seed: games.convex_networks(16, seed).game,
        "convex-concave softplus networks, 16 + 16": lambda seed: games.softplus_networks(16, seed).game,
    }
    for name, build in families.items():
        ratios = []
        for seed in range(10):
            game = build(seed)
            earlier = rfp.solve(game, eps=EPS, seed=seed)
            changed = rfp.Game(games.perturbed(game.payoff, 0.01, seed), game.X, game.Y)
            warm, cold = (rfp.solve(changed, eps=EPS, seed=seed, warm_start=start) for start in (earlier, None))
            ratios.append(warm.evaluations / cold.evaluations)
        yield [name, warm.method, statistics.median(ratios), max(ratios)]


def mirror_play(game, rate, eps, most=2000):
    """Entropic descent-ascent on simplices, in float32, to a Frank–Wolfe gap of eps; None if it gets no pair."""
    z = torch.full((2, game.X.size), 1 / game.X.size)
    for _ in range(most):
        slopes = torch.autograd.grad(game.payoff(*z.requires_grad_()), z)[0] * torch.tensor([[1], [-1]])
        if (slopes * z).sum() - slopes.amin(1).sum() < eps:
            return z.detach()
        z = (z.detach().log() - rate * slopes).softmax(1)
    return None


def multistart_gap(game, pair, starts=64, steps=100):
    """Both replies, by Adam on the logits of random starts."""
    total = 0.0
    for sign, payoff in (
        (1, lambda z: game.payoff(z, pair[1].expand_as(z))),
        (-1, lambda z: game.payoff(pair[0].expand_as(z), z)),
    ):
        logits = (2 * torch.randn(starts, game.X.size)).requires_grad_()
        optimiser = torch.optim.Adam([logits], 0.2)
        for _ in range(steps):
            costs = sign * payoff(logits.softmax(1))
            logits.grad = torch.autograd.grad(costs.sum(), logits)[0]
            optimiser.step()
        total -= costs.min().item()
    return total


def surrogate_rows(eps=1e-2):
    for name, build in (
        ("3 × 128 LayerNorm MLP", network_games.layer_norm_mlp),
        ("transformer", network_games.Encoder),
    ):
        game = network_games.surrogate(build)
        ours, found = min((timed(rfp.solve, game, eps=eps, seed=seed) for seed in range(2)), key=lambda run: run[0])
        plays = [timed(mirror_play, game, rate, eps, 300) for rate in (0.3, 1, 3)]
        playing, pair = min((play for play in plays if play[1] is not None), key=lambda play: play[0])
        theirs = playing + timed(multistart_gap, game, pair)[0]
        true = multistart_gap(game, [found.x.float(), found.y.float()], starts=256)
        yield [name, str(found.status), f"{max(true, 0):.0e}", ours, theirs, figure(ours / theirs)]


def rollout_rows():
    for steps in (25, 100, 400):
        game, sizes = network_games.rollout(steps), []

        def recorded(x, y, game=game, sizes=sizes):
            values = game.payoff(x, y)
            sizes.append((values.numel(), values.requires_grad))
            return values

        def call(rows, differentiates, game=game):
            z = torch.zeros(2, rows, game.X.size, requires_grad=differentiates)
            total = game.payoff(*z).sum()
            return total.backward() if differentiates else total

        seconds, found = timed(rfp.solve, recorded, game.X, game.Y, eps=1e-2, seed=0)
        own = 5 * sum(timed(call, *size)[0] for size in sizes[::5])
        yield [str(steps), str(found.status), len(sizes), seconds, own, figure(seconds / own)]


def wide_rows():
    runs = [(32, torch.tanh, 1e-3, 60), (32, torch.relu, 1e-3, 60), (100, torch.tanh, 1e-2, 30)]
    for n, activation, eps, limit in [
        *runs,
        (32, torch.relu, 1e-3, 1),
        (32, torch.relu, 1e-3, 4),
        (100, torch.relu, 1e-3, 4),
    ]:
        game = network(n, activation)
        seconds, found = timed(rfp.solve, game, eps=eps, seed=0, max_seconds=limit)
        first = next(record.seconds for record in found.history if record.gap < math.inf)
        true = games.searched_exploitability(game, found.x_strategy, found.y_strategy, starts=1000, steps=80)
        name = f"{activation.__name__}, {n} + {n}"
        yield [name, f"{eps:.0e}", limit, str(found.status), first, seconds, f"{found.gap:.1e}", f"{true:.1e}"]


def adam_reply(payoff, pair, index, rate, seconds):
    pair, sign, least = copy.deepcopy(pair), 1 - 2 * index, math.inf
    pair[1 - index].requires_grad_(False)
    optimiser, end = torch.optim.Adam(pair[index].parameters(), rate), time.perf_counter() + seconds
    while time.perf_counter() < end:
        optimiser.zero_grad()
        (cost := sign * payoff(*pair)).backward()
        optimiser.step()
        least = min(least, cost.item())
    return least


def gan_rows(seconds=2):
    for seed in range(3):
        payoff, *pair = network_games.gan(seed)
        ours = rfp.gap(payoff, *pair, max_seconds=seconds)
        lower, upper = (
            (1 - 2 * index) * min(adam_reply(payoff, pair, index, rate, seconds / 2) for rate in (0.003, 0.01, 0.03))
            for index in (0, 1)
        )
        yield [str(seed), *(f"{value:.3g}" for value in (ours.upper, upper, ours.lower, lower))]


def main():
    publish("surrogates", ["Surrogate", "Status", "Searched gap", "Ours, s", "Peer, s", "Ratio"], surrogate_rows())
    publish("rollouts", ["Steps", "Status", "Calls", "Seconds", "The calls alone, s", "Ratio"], rollout_rows())
    header = ["Network", "eps", "Limit, s", "Status", "First bounds, s", "Seconds", "Stated gap", "Searched gap"]
    publish("wide", header, wide_rows())
    publish("gan", ["Seed", "Our discriminator", "Adam's", "Our generator", "Adam's"], gan_rows())
    publish("warm", ["Payoff", "Method", "Median", "Worst"], warm_rows())
