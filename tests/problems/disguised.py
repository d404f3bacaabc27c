"""Random games whose every bound can be checked.

Each game is f(u) + u'Av − g(v) on two unit bodies, seen through a random affine change of coordinates, scale and
offset, and written in a random way. The best responses to it are known in closed form, or by a dense grid in one
dimension, so every bound can be checked.
"""

import warnings
from dataclasses import dataclass

import numpy as np
import torch

import rfp_torch as rfp

BODIES = ("box", "polytope", "sheared", "ball", "simplex", "oracle", "sublevel")
TERMS = ("none", "quadratic", "kinks", "ripple")
SPELLINGS = ("batched", "one point", "numpy", "declared")
MISS = "missed, as 1 in 100 may (statistical)"
PATIENCE = 60  # seconds, past which a solve counts as a hang


@dataclass
class Side:
    """One player: a set, the map from it to the unit body, and a convex term that is a sum over coordinates."""

    body: str
    space: rfp.ConvexSet
    origin: np.ndarray
    undo: np.ndarray
    term: str
    weight: float
    target: np.ndarray
    slope: np.ndarray

    def unit(self, z, like):
        return (z - like(self.origin)) @ like(self.undo)

    def parts(self, u, like=np.asarray):
        away = u - like(self.target)
        if self.term == "ripple":  # its curvature just fails, in narrow bands
            return self.weight * (away**2 + 0.0055 * (torch.cos if torch.is_tensor(u) else np.cos)(20 * away))
        return self.weight * {"none": 0 * away, "quadratic": away**2, "kinks": abs(away)}[self.term]

    def own(self, u, like=np.asarray):
        return self.parts(u, like).sum(-1) + u @ like(self.slope)

    def least(self, slope):
        slope = slope + self.slope
        if self.body == "simplex":
            return slope.min()
        if self.body in ("ball", "sublevel"):
            if self.term == "none":
                return -np.linalg.norm(slope)
            best = self.target - slope / (2 * self.weight)
            best = best / max(np.linalg.norm(best), 1)
            return self.parts(best).sum() + best @ slope
        ones = np.ones_like(slope)
        tries = np.array([-ones, ones, self.target, self.target - slope / (2 * self.weight)]).clip(-1, 1)
        if self.term == "ripple":
            tries = np.linspace(-ones, ones, 200_001)
        return (self.parts(tries) + tries * slope).min(0).sum()


def random_side(random, wild):
    body, n = random.choice(BODIES), int(random.integers(1, 6))
    widths = 10.0 ** random.uniform(-5, 5, n) if wild else np.ones(n)
    widths = widths if body in ("box", "polytope", "ball") else np.full(n, widths[0])
    turn = np.linalg.qr(random.normal(size=(n, n)))[0] if body == "sheared" else np.eye(n)
    origin, undo = widths * random.normal(size=n) * random.choice([0, 1, 1000 if wild else 1]), turn / widths[:, None]
    inverse, middle = torch.from_numpy(undo), torch.from_numpy(origin)
    box = rfp.Box(origin - widths, origin + widths)
    if body in ("polytope", "sheared"):
        rows = np.r_[undo.T, -undo.T, undo.T[:1], np.zeros((1, n))]  # with a repeated row and an empty one
        space = rfp.Polytope(rows, 1 + rows @ origin)
    elif body == "ball":
        space = rfp.Ellipsoid(origin, np.diag(widths**2))
    elif body == "simplex":
        space, origin, undo = rfp.Simplex(n), np.zeros(n), np.eye(n)
    elif body == "oracle":
        space = rfp.MembershipOracle(lambda z: ((z - middle) @ inverse).abs().amax(-1) <= 1, origin, 3 * widths[0])
    else:
        space = box if body == "box" else rfp.Sublevel(lambda z: ((z - middle) @ inverse).square().sum(-1) - 1, box)
    kinds = {"simplex": 1, "ball": 2, "sublevel": 2}.get(body, 4 if random.random() < 0.3 else 3)
    # A steep slope puts the answer in a corner, and a zero one leaves whole faces of answers.
    slope = random.normal(size=n) * random.choice([0, 0.3, 10]) * (random.random(n) < 0.8)
    weight = random.choice([1, 1, 1e-6])
    return Side(body, space, origin, undo, random.choice(TERMS[:kinds]), weight, random.uniform(-1.2, 1.2, n), slope)


@dataclass
class Case:
    sides: tuple
    A: np.ndarray
    scale: float
    offset: float
    spelling: str
    method: str
    eps: float

    @classmethod
    def draw(cls, seed):
        random = np.random.default_rng(seed)
        wild = random.random() < 0.6
        sides = random_side(random, wild), random_side(random, wild)
        A = random.normal(size=[len(side.slope) for side in sides]) * random.choice([0, 1e-7, 1, 1, 1])
        A = np.outer(A[:, 0], A[0]) if random.random() < 0.2 else A
        scale = 10.0 ** random.uniform(-10, 12) if wild else 1.0
        linear = all(side.term == "none" and not side.origin.any() for side in sides)
        spelling = "declared" if linear and random.random() < 0.7 else random.choice(SPELLINGS[:3])
        offset = 0.0 if spelling == "declared" else scale * random.choice([0, 1, -1e4])
        eps = scale * 10.0 ** -int(random.integers(2, 7))
        return cls(sides, A, scale, offset, spelling, random.choice(["auto", "annealed"]), eps)

    def __str__(self):
        sides = " against ".join(f"{side.body} {len(side.slope)} {side.term} {side.weight:g}" for side in self.sides)
        return f"{sides}, {self.spelling}, {self.method}, scale {self.scale:.0e}, eps {self.eps / self.scale:.0e}"

    def value(self, x, y, like=np.asarray):
        first, second = self.sides
        u, v = first.unit(x, like), second.unit(y, like)
        coupling = (
            u @ like(self.A) @ v if self.spelling == "one point" and u.ndim == 1 else (u @ like(self.A) * v).sum(-1)
        )
        return self.scale * (first.own(u, like) + coupling - second.own(v, like)) + self.offset

    @property
    def game(self):
        first, second = self.sides
        if self.spelling == "declared":
            parts = first.undo @ self.A @ second.undo.T, first.undo @ first.slope, -second.undo @ second.slope
            payoff = rfp.Bilinear(*(self.scale * part for part in parts))
        elif self.spelling == "numpy":
            payoff = lambda x, y: self.value(np.asarray(x), np.asarray(y))  # noqa: E731
        else:
            payoff = lambda x, y: self.value(x, y, torch.from_numpy)  # noqa: E731
        return rfp.Game(payoff, first.space, second.space)

    def bounds(self, solution):
        """inf F(·, y) and sup F(x, ·), for mixed strategies too."""
        means, owns = [], []
        for side, strategy in zip(self.sides, (solution.x_strategy, solution.y_strategy)):
            points, weights = side.unit(strategy.points.numpy(), np.asarray), strategy.weights.numpy()
            means.append(weights @ points)
            owns.append(weights @ side.own(points))
        lower = self.sides[0].least(self.A @ means[1]) - owns[1]
        upper = owns[0] - self.sides[1].least(-means[0] @ self.A)
        return self.scale * lower + self.offset, self.scale * upper + self.offset

    def solve(self, game=None, seed=0, **options):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", rfp.ConvergenceWarning)
            return rfp.solve(
                game or self.game, eps=self.eps, method=self.method, seed=seed, max_seconds=PATIENCE, **options
            )

    def judge(self, solution):
        """The status, or the fault in capitals."""
        strategies = solution.x_strategy, solution.y_strategy
        if not all(side.space.contains(strategy.points).all() for side, strategy in zip(self.sides, strategies)):
            return "OUTSIDE ITS SET"
        lower, upper = self.bounds(solution)
        rounding = 1e-10 * self.scale + 1e-15 * abs(self.offset)
        convex = all(side.term != "ripple" for side in self.sides)
        if convex and solution.violation:
            return "FALSE VIOLATION"
        empirical = solution.certificate == "empirical"
        if solution.status == "converged" and upper - lower > self.eps * (1 + empirical) + rounding:
            return f"FALSELY CONVERGED ({solution.certificate})"
        if convex and (solution.lower > lower + rounding or solution.upper < upper - rounding):
            return "WRONG BOUND" if solution.certificate != "statistical" else MISS
        return "HANG" if solution.status == "time_limit" else f"{solution.status} ({solution.certificate})"
