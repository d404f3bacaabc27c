"""Random convex-concave payoffs from every kind of atom, on every set that `central` reads."""

import numpy as np
import torch
from torch.nn import functional as F

import rfp_torch as rfp
from samplers.reports.targets import birkhoff

from .games import normals

TERMS = {
    "none": lambda u: 0 * u.sum(),
    "abs": lambda u: u.abs().sum(),
    "square": lambda u: u @ u,
    "norm": lambda u: u.norm(),
    "groups": lambda u: u.view(2, -1).norm(dim=1).sum(),
    "amax": lambda u: u.amax(),
    "largest": lambda u: u.abs().amax(),
    "top": lambda u: u.topk(3).values.sum(),
    "logsumexp": lambda u: (5 * u).logsumexp(0),
    "softplus": lambda u: F.softplus(20 * u).mean(),
    "exp": lambda u: (2 * u).exp().sum(),
    "huber": lambda u: F.huber_loss(u, 0 * u.detach(), delta=0.1),
    "squared hinge": lambda u: u.relu().square().sum(),
    "norm of hinge": lambda u: u.relu().norm(),
    "nested": lambda u: (u.relu().cumsum(0) - 0.5).relu().sum(),
    "maximum": lambda u: torch.maximum(u.square(), u.flip(0).abs()).sum(),
    "power": lambda u: u.abs().pow(1.5).sum() + u.pow(4).sum(),
    "p-norm": lambda u: u.norm(3),
    "eigenvalue": lambda u: torch.linalg.eigvalsh(u[torch.tensor([[0, 1, 2], [1, 3, 4], [2, 4, 5]])])[-1],
}
SETS = {
    "box": lambda draw: rfp.Box([-1, -1, 0.5, -3], [1, 2, 0.5, 1]),
    "simplex": lambda draw: rfp.Simplex(5),
    "capped": lambda draw: rfp.CappedSimplex(7, 0.3),
    "ball": lambda draw: rfp.Ball(draw(4) / 3, 1.5),
    "ellipsoid": lambda draw: rfp.Ellipsoid(draw(4) / 3, (root := draw(4, 3)) @ root.T),
    "polytope": lambda draw: rfp.Polytope(draw(6, 4), np.ones(6), draw(1, 4), [0.0], bounds=(-2, 2)),
    "hidden": lambda draw: rfp.Polytope([[1, 1, 1], [-1, -1, -1]], [1, -1], bounds=(0, None)),
    "birkhoff": lambda draw: birkhoff(3).space,
    "spectraplex": lambda draw: rfp.Spectraplex(3),
    "lens": lambda draw: rfp.Sublevel(lambda z: (z - 0.7).norm() - 1, rfp.Ball(np.zeros(3), 1)),
    "diamond": lambda draw: rfp.Sublevel(lambda z: z.abs().sum() - 1, rfp.Box(-np.ones(4), 1)),
    "entropy": lambda draw: rfp.Sublevel(lambda q: q @ (4 * q).log() - 0.2, rfp.Simplex(4)),
    "product": lambda draw: rfp.Product(rfp.Simplex(3), rfp.Ball([0, 0], 1), rfp.Spectraplex(2)),
}


def random_game(seed):
    """Its name, and the game."""
    random, draw = np.random.default_rng(seed), normals(seed)
    bodies, terms = random.choice(list(SETS), 2), random.choice(list(TERMS), 2)
    X, Y = (SETS[body](draw) for body in bodies)
    A, maps = draw(X.size, Y.size) * random.choice([0.1, 1, 3]), [(draw(6, s.size) / 2, draw(6) / 2) for s in (X, Y)]

    def payoff(x, y):
        f, g = (TERMS[term](M @ z.flatten() + c) for term, (M, c), z in zip(terms, maps, (x, y)))
        return f + x.flatten() @ A @ y.flatten() - g

    return f"{terms[0]} on {bodies[0]} against {terms[1]} on {bodies[1]}", rfp.Game(payoff, X, Y)


def best_gain(game, solution, seed=0):
    """How far past its bound either player gets, along many rays at many lengths."""
    generator, gains = torch.Generator().manual_seed(seed), []
    for sign, space, own, bound in ((1, game.X, solution.x, solution.lower), (-1, game.Y, solution.y, solution.upper)):
        tries = own.flatten().lerp(space.spread_points(400, generator), torch.logspace(-5, 0, 400).double()[:, None])
        others = (solution.y if sign > 0 else solution.x).flatten().expand(400, -1)
        gains.append(float((sign * (bound - torch.vmap(game.payoff)(*(tries, others)[::sign]))).max()))
    return max(gains)
