"""Seeded games whose gap is known independently of the solver."""

import copy
import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import torch
from scipy import sparse, special
from scipy.optimize import linprog, minimize
from torch import nn

import rfp_torch as rfp
from examples import robust_portfolio


@dataclass
class Known:
    game: rfp.Game
    gap: Callable  # of two tensors
    parts: dict = field(default_factory=dict)  # what a peer needs to build its own model


def normals(seed):
    random = np.random.default_rng(seed)
    return lambda *shape: torch.from_numpy(random.standard_normal(shape))


def cube(n):
    return rfp.Box(-np.ones(n), 1)


def bilinear_boxes(n, seed=0, declared=False):
    draw = normals(seed)
    A, a, b = draw(n, n) / n**1.5, draw(n) * 0.3 / n, draw(n) * 0.3 / n

    def payoff(x, y):
        return (x @ A * y).sum(-1) + x @ a + y @ b

    def gap(x, y):
        return float((x @ A + b).abs().sum() + x @ a + (A @ y + a).abs().sum() - y @ b)

    return Known(rfp.Game(rfp.Bilinear(A, a, b) if declared else payoff, cube(n), cube(n)), gap)


def matrix(n, seed=0):
    A = torch.from_numpy(np.random.default_rng(seed).uniform(-1, 1, (n, n)))
    game = rfp.Game(rfp.Bilinear(A), rfp.Simplex(n), rfp.Simplex(n))
    return Known(game, lambda x, y: float((x @ A).max() - (A @ y).min()), {"matrix": A.numpy()})


def black_box(n, seed=0, values=True, membership=True):
    """A bilinear game on a ball and a cube, hidden behind NumPy, behind membership tests, or behind both."""
    draw = normals(seed)
    A, a, b = draw(n, n) / n, draw(n) / n**0.5, draw(n) * 0.3 / n
    terms = [part.numpy() if values else part for part in (A, a, b)]

    def payoff(x, y):
        x, y = (np.asarray(x), np.asarray(y)) if values else (x, y)
        return (x @ terms[0] * y).sum(-1) + x @ terms[1] + y @ terms[2]

    def gap(x, y):
        return float((x @ A + b).abs().sum() + x @ a + (A @ y + a).norm() - y @ b)

    X, Y = plain = rfp.Ball(np.zeros(n), 1), cube(n)
    if membership:
        X = rfp.MembershipOracle(lambda z: (z * z).sum(-1) <= 1, np.zeros(n), 1)
        Y = rfp.MembershipOracle(lambda z: z.abs().amax(-1) <= 1, np.zeros(n), n**0.5)

    def regret(x):
        """How much more x can lose than the best x."""
        return float((x @ A + b).abs().sum() + x @ a) - rfp.solve(rfp.Bilinear(A, a, b), *plain, eps=1e-8).value

    return Known(rfp.Game(payoff, X, Y), gap, {"regret": regret} if values else {})


class ConvexNetwork(nn.Module):
    """Two layers; convex in its input because the weights after the first activation are not negative."""

    def __init__(self, n, activation, draw, width):
        super().__init__()
        self.activation = activation
        weights = {
            "first": draw(n, width) / n**0.5,
            "skip": draw(n, width) / n**0.5,
            "inner": draw(width, width).sigmoid() / width,
            "first_bias": draw(width) * 0.3,
            "second_bias": draw(width) * 0.3 - 0.3,
            "last": draw(width).sigmoid() * 4 / width,
        }
        for name, tensor in weights.items():
            self.register_parameter(name, nn.Parameter(tensor))

    def forward(self, z):
        hidden = self.activation(z @ self.first + self.first_bias)
        return self.activation(hidden @ self.inner + z @ self.skip + self.second_bias) @ self.last

    def least(self, slope):
        """min of network + slope · z on the cube: by an LP for ReLU, else by L-BFGS-B."""
        n, width = self.first.shape
        if self.activation is torch.relu:
            w = {name: tensor.detach().numpy() for name, tensor in self.named_parameters()}
            eye = np.eye(width)
            rows = np.block([[w["first"].T, -eye, 0 * eye], [w["skip"].T, w["inner"].T, -eye]])
            cost, limits = np.r_[slope.numpy(), np.zeros(width), w["last"]], -np.r_[w["first_bias"], w["second_bias"]]
            bounds = [(-1, 1)] * n + [(0, None)] * (2 * width)
            tight = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
            return linprog(cost, rows, limits, bounds=bounds, options=tight).fun

        def objective(point):
            with torch.enable_grad():
                z = torch.tensor(point, requires_grad=True)
                total = self(z) + z @ slope
                return total.item(), torch.autograd.grad(total, z)[0].numpy()

        options = {"ftol": 0, "gtol": 1e-12}
        return minimize(objective, np.zeros(n), jac=True, bounds=[(-1, 1)] * n, options=options).fun


class ConvexConcave(nn.Module):
    """f(x) + x'Ay − g(y)."""

    def __init__(self, n, activation, seed, width=64):
        super().__init__()
        draw = normals(seed)
        self.f, self.g = ConvexNetwork(n, activation, draw, width), ConvexNetwork(n, activation, draw, width)
        self.A = nn.Parameter(draw(n, n) / n**1.5)

    def forward(self, x, y):
        return self.f(x) + (x @ self.A * y).sum(-1) - self.g(y)

    @torch.no_grad()
    def gap(self, x, y):
        return float(self.f(x) + self.g(y)) - self.g.least(-(x @ self.A)) - self.f.least(self.A @ y)


def convex_networks(n, seed=0, activation=torch.relu):
    payoff = ConvexConcave(n, activation, seed)
    return Known(rfp.Game(payoff, cube(n), cube(n)), payoff.gap, {"networks": payoff})


def softplus_networks(n, seed=0):
    return convex_networks(n, seed, nn.functional.softplus)


def weighted_errors(n, seed=0):
    """Σ yᵢ |Bx − c|ᵢ with y in a simplex: not smooth, and not of the form f(x) + x'Ay − g(y)."""
    draw = normals(seed)
    B, c = draw(n, n // 2) / n**0.5, draw(n) * 0.5
    size = B.shape[1]

    def gap(x, y):
        rows = np.block([[B.numpy(), -np.eye(n)], [-B.numpy(), -np.eye(n)]])
        bounds = [(-1, 1)] * size + [(0, None)] * n
        least = linprog(np.r_[np.zeros(size), y.numpy() * 1e4], rows, np.r_[c, -c], bounds=bounds).fun / 1e4
        return float((B @ x - c).abs().max()) - least

    game = rfp.Game(lambda x, y: ((x @ B.T - c).abs() * y).sum(-1), cube(size), rfp.Simplex(n))
    return Known(game, gap, {"errors": (B.numpy(), c.numpy())})


def markowitz(seed=0, n=6):
    """On made-up returns. Against weights that are not negative, the worst errors are all at their limits."""
    draw = normals(seed)
    returns = draw(200, n) @ (torch.eye(n) + 0.3 * draw(n, n)) + 0.5 * draw(n).abs()
    game, worst = (
        robust_portfolio.markowitz(returns),
        torch.tensor([-0.2] * n + [0.2] * (n * (n + 1) // 2), dtype=torch.float64),
    )

    def gap(x, y):
        simplex = {"bounds": [(0, 1)] * n, "constraints": {"type": "eq", "fun": lambda w: w.sum() - 1}}
        best = minimize(lambda w: -float(game.payoff(x, torch.from_numpy(w))), np.full(n, 1 / n), tol=1e-14, **simplex)
        return -best.fun - float(game.payoff(worst, y))

    return Known(game, gap, {"markowitz": (returns.mean(0).numpy(), returns.T.cov().numpy())})


class Network(nn.Module):
    """An ordinary network of both players' points, and so not convex-concave."""

    def __init__(self, n, activation=torch.tanh, seed=0, width=32):
        super().__init__()
        draw, self.activation = normals(seed), activation
        self.first, self.bias = nn.Parameter(draw(2 * n, width) * (2 / n) ** 0.5), nn.Parameter(draw(width) / 2)
        self.second, self.last = (
            nn.Parameter(draw(width, width) * 1.5 / width**0.5),
            nn.Parameter(draw(width) / width**0.5),
        )

    def forward(self, x, y):
        hidden = self.activation(torch.cat([x, y], -1) @ self.first + self.bias)
        return self.activation(hidden @ self.second) @ self.last


def perturbed(module, size, seed=0):
    """A copy with each weight changed by about `size` of itself."""
    twin, draw = copy.deepcopy(module), normals(seed + 1000)
    with torch.no_grad():
        for weights in twin.parameters():
            weights *= 1 + size * draw(*weights.shape)
    return twin


def _against(payoff, x, y):
    """Each player's expected cost against the other's mixture, as a function of a batch."""

    def cost(points, other, sign):
        pairs = torch.broadcast_tensors(points[:, None], other.points)
        return sign * payoff(*pairs[::sign]) @ other.weights

    return (lambda points: cost(points, y, 1)), (lambda points: cost(points, x, -1))


@torch.no_grad()
def grid_exploitability(payoff, x, y, steps=301):
    """Of two mixed strategies on the square."""
    grid = torch.cartesian_prod(*[torch.linspace(-1, 1, steps, dtype=torch.float64)] * 2)
    return -sum(min(float(cost(part).min()) for part in grid.split(2048)) for cost in _against(payoff, x, y))


def searched_exploitability(game, x, y, starts=2000, steps=100, seed=0):
    """Of two mixed strategies on cubes, by projected Adam from random starts. It shares no code with the solver."""
    generator, total = torch.Generator().manual_seed(seed), 0.0
    for cost, own in zip(_against(game.payoff, x, y), (x, y)):
        fresh = torch.rand(starts, own.points.shape[1], generator=generator, dtype=torch.float64) * 2 - 1
        least = math.inf
        for points in torch.cat([own.points, fresh]).split(256):
            points = points.clone().requires_grad_()
            optimiser = torch.optim.Adam([points])
            for step in range(steps):
                optimiser.param_groups[0]["lr"] = 0.3 * 0.003 ** ((step / steps) ** 2)
                values = cost(points)
                least, points.grad = min(least, values.min().item()), torch.autograd.grad(values.sum(), points)[0]
                optimiser.step()
                points.data.clamp_(-1, 1)
        total -= least
    return total


def implicit(n):
    """Each choice has a place on a circle and a skill, which most of them lack: uniform play is poor."""

    def entry(i, j):
        angles, skills = ([(k.double() * rate) % 1 for k in (i, j)] for rate in (0.6180339887, 0.4142135623))
        return 0.5 * torch.sin(2 * math.pi * (angles[0] - angles[1])) + 0.5 * (skills[1] ** 3 - skills[0] ** 3)

    return rfp.ImplicitMatrix(entry, n, n)


def hinge(features, rows=2000, groups=8, seed=0):
    """The hinge loss of the worst group. The gap takes one LP."""
    draw, group = normals(seed), torch.arange(rows) % groups
    A, truths = draw(rows, features), draw(features) + draw(groups, features) / 2
    A = A * (A * truths[group]).sum(1, keepdim=True).sign() / features**0.5
    shares = nn.functional.one_hot(group).T / group.bincount().double()[:, None]

    def gap(x, y):
        limits, weights = [(-3, 3)] * features + [(0, None)] * rows, (y @ shares).numpy() * rows
        margins = sparse.hstack([-A.numpy(), -sparse.eye(rows)])
        least = linprog(np.r_[np.zeros(features), weights], margins, -np.ones(rows), bounds=limits, method="highs-ipm")
        return float((shares @ (1 - A @ x).relu()).max()) - least.fun / rows

    game = rfp.Game(lambda x, y: y @ (shares @ (1 - A @ x).relu()), rfp.Box(-3, [3] * features), rfp.Simplex(groups))
    return Known(game, gap, {"hinge": (A.numpy(), shares.numpy())})


def logistic_cvar(features, rows, seed=0):
    """The mean logistic loss of the worst fifth of the rows, with a ridge."""
    draw = normals(seed)
    A = draw(rows, features)
    A = A * (A @ draw(features) + 0.3 * draw(rows)).sign()[:, None]

    def payoff(x, y):
        return y @ nn.functional.softplus(-(A @ x)) + 0.01 * x @ x

    def gap(x, y):
        def objective(point):
            margins = A.numpy() @ point
            slope = 0.02 * point - (y.numpy() * special.expit(-margins)) @ A.numpy()
            return y.numpy() @ np.logaddexp(0, -margins) + 0.01 * point @ point, slope

        options = {"ftol": 0, "gtol": 1e-11}
        least = minimize(objective, x.numpy(), jac=True, bounds=[(-5, 5)] * features, options=options).fun
        return float(nn.functional.softplus(-(A @ x)).topk(rows // 5).values.mean() + 0.01 * x @ x) - least

    game = rfp.Game(payoff, rfp.Box(-5, [5] * features), rfp.CappedSimplex(rows, 5 / rows))
    return Known(game, gap, {"cvar": A.numpy()})


def undeclared_matrix(n, seed=0):
    known = matrix(n, seed)
    A = known.game.payoff.A
    return Known(rfp.Game(lambda x, y: x @ A @ y, known.game.X, known.game.Y), known.gap, known.parts)


def separable(n, seed=0):
    """Σ (x − a)² + xy − (y − b)² on two cubes, whose best responses are clipped closed forms."""
    a, b = normals(seed)(2, n)

    def payoff(x, y):
        return ((x - a).square() + x * y - (y - b).square()).sum(-1)

    def gap(x, y):
        return float(payoff(x, (b + x / 2).clamp(-1, 1)) - payoff((a - y / 2).clamp(-1, 1), y))

    return Known(rfp.Game(payoff, cube(n), cube(n)), gap)


def plain_network(n, activation=nn.ReLU, width=32, depth=2, seed=0):
    """Layers as torch makes them, with the weights doubled: the network, and its game on two cubes."""
    with torch.random.fork_rng():
        torch.manual_seed(seed)
        sizes = [2 * n, *[width] * depth]
        hidden = [layer for pair in itertools.pairwise(sizes) for layer in (nn.Linear(*pair), activation())]
        network = nn.Sequential(*hidden, nn.Linear(width, 1)).double().requires_grad_(False)
    for weights in network.parameters():
        weights *= 2
    return network, rfp.Game(lambda x, y: network(torch.cat([x, y], -1)), cube(n), cube(n))


TEMPERATURE = 0.1


def entropic(x, y, A):
    return x @ A @ y + TEMPERATURE * (x @ x.log() - y @ y.log())
