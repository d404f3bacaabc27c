"""A verified bound holds at far points, where the cost is flat but for a slope or a curvature that is all but zero."""

import numpy as np
import pytest
import torch
from torch.nn import functional as F

import rfp_torch as rfp

from .campaign import lengths, share_checked

pytestmark = pytest.mark.filterwarnings("ignore")
ROUNDOFF = 2.0**-52

# Each is least where u = 0, and takes the rows that are level along the ray.
VALLEYS = {
    "squares": lambda u: u.square().sum(),
    "absolute": lambda u: u.abs().sum(),
    "norm": lambda u: u.norm(),
    "largest": lambda u: u.abs().max(),
    "softplus": lambda u: (F.softplus(u) + F.softplus(-u)).sum(),
    "logsumexp": lambda u: torch.cat([u, -u]).logsumexp(0),
    "huber": lambda u: F.huber_loss(u, torch.zeros_like(u), reduction="sum"),
    "product": lambda u: u @ (u + u.roll(1) / 2),
}
# Each takes the distance t along the ray and a small number, and says whether the cost has a minimum.
DRIFTS = {
    "none": (lambda t, small: 0 * t, True),
    "slope": (lambda t, small: -small * t, False),
    "concave": (lambda t, small: -small * t * t, False),
    "far square": (lambda t, small: (small * t - 1) ** 2, True),
    "far kink": (lambda t, small: (small * t - 1).abs(), True),
    "root": (lambda t, small: small * t - (small * (1 + t.relu())).sqrt() + t.neg().relu(), True),
    "logarithm": (lambda t, small: small * t - small**0.5 * (2 + t).log(), True),
    "cone": (lambda t, small: torch.hypot(t, t.new_ones(())) - (1 + small) * t, False),
    "steep turn": (lambda t, small: -t + small**3 * t * t, True),
}


class Valley:
    """A convex cost of rows that are exactly level along the ray t · (1, …, 1), plus a drift along that ray."""

    def __init__(self, seed):
        random = np.random.default_rng(seed)
        self.size = random.integers(2, 5)
        rows = random.integers(-3, 4, (random.integers(1, 6), self.size)).astype(float)
        rows[:, -1] -= rows.sum(1)
        self.rows, self.shift = torch.from_numpy(rows), torch.from_numpy(random.integers(-2, 3, len(rows)) / 4)
        self.valley, self.drift = (list(table)[random.integers(len(table))] for table in (VALLEYS, DRIFTS))
        self.weight, self.small = 10.0 ** random.choice([-3, 0, 0, 6]), 10 ** -random.uniform(3, 17)
        self.width = random.choice([np.inf, np.inf, 1e4, 1e8, 1e12])
        self.is_signed = self.drift != "logarithm" and random.random() < 0.5

    def __repr__(self):
        return f"{self.valley} × {self.weight:g}, drift {self.drift} of {self.small:.2g}, on {self.space}"

    def __call__(self, z):
        return self.weight * VALLEYS[self.valley](self.rows @ z + self.shift) + self._drift(z[0])

    def _drift(self, t):
        return DRIFTS[self.drift][0](t, self.small)

    @property
    def space(self):
        if self.width == np.inf:
            return (rfp.Reals if self.is_signed else rfp.Orthant)(self.size)
        return rfp.Box([-self.width if self.is_signed else 0] * self.size, self.width)

    def rounding(self, point):
        """How far float64 itself can move the cost there: each row is off by the rounding of its terms."""
        blur = ROUNDOFF * (self.rows.abs() @ point.abs() + 1)
        u, valley = (self.rows @ point + self.shift).abs(), VALLEYS[self.valley]
        t = point[0].abs() if self.drift in ("cone", "steep turn") else 0
        return 16 * float(self.weight * (valley(u + blur) - valley(u) + blur.sum()) + ROUNDOFF * t)


@lengths
def test_a_verified_bound_holds_along_a_level_ray(is_long):
    def check(seed):
        cost = Valley(seed)
        solution = rfp.minimize(cost, cost.space, method="auto", max_rounds=25, max_evaluations=2000, seed=0)
        if DRIFTS[cost.drift][1]:
            assert solution.status != "unbounded", cost
        base = solution.x - solution.x.min()
        for t in np.r_[0, np.logspace(0, 18, 37)] if solution.verified else ():
            point = (base + t).clamp(max=cost.width)
            value = float(cost(point))
            assert solution.lower <= value + cost.rounding(point) + 1e-12 * abs(value), (cost, solution.lower, t, value)
        return solution.verified

    assert share_checked(check, 24, is_long) > 0.15


def test_removing_one_slope_may_turn_another():
    """The minimum is 0, at 1.7e13 along a ray on which three slopes fall and the fourth rises by slightly less."""
    rows = torch.tensor([[1.0, 1, -2, 0], [-2, 0, -3, 5], [1, 0, 0, -1]], dtype=torch.float64)
    shift = torch.tensor([0, 0, 0.25], dtype=torch.float64)
    solution = rfp.minimize(
        lambda z: VALLEYS["huber"](rows @ z + shift) + (5.8e-14 * z[0] - 1) ** 2, rfp.Orthant(4), max_rounds=25, seed=0
    )
    assert not solution.verified or solution.lower <= 1e-3


@pytest.mark.parametrize("slope", [1e-3, 2.6e-5, 1e-8, 3.7e-12])
def test_a_singular_form_does_not_hide_a_slope_along_its_flat_direction(slope):
    laplacian = torch.tensor([[1.0, -1, 0], [-1, 2, -1], [0, -1, 1]], dtype=torch.float64)
    for space in (rfp.Orthant(3), rfp.Reals(3)):
        assert not rfp.minimize(lambda z: z @ laplacian @ z - slope * z[0], space, max_rounds=25, seed=0).verified
