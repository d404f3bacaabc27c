"""Random programs that torch computes accurately at any scale, so that a graph of one must keep all of its digits."""

import math

import numpy as np
import torch
from torch import distributions as D
from torch.nn import functional as F

SIZE = 4
KEPT = torch.tensor([True, False, True, True])
DATA = torch.tensor([0.5, math.nan, -2.0, 1.0], dtype=torch.float64)
INFINITE = torch.tensor([0.0, math.inf, 0.0, -math.inf], dtype=torch.float64)
MIXING = torch.tensor([[1.0, 0, 2, 0], [0, 1, 0, 0], [0.5, 0, 1, 0], [0, 0, 3, 1]], dtype=torch.float64)
INDEX = torch.tensor([0, 0, 2, 3])


def exact(value):
    return torch.tensor(value, dtype=torch.float64)


# Each is positive, and most are tiny or huge somewhere. Their logarithms show any loss of relative accuracy.
TAILS = {
    "erfc": torch.erfc,
    "expm1": lambda u: u.expm1().abs(),
    "log1p": lambda u: u.abs().log1p(),
    "log1p below": lambda u: -(-u.abs().clamp(max=0.5)).log1p(),
    "tanh": lambda u: u.tanh().abs(),
    "elu": lambda u: F.elu(u).abs(),
    "selu": lambda u: F.selu(u).abs(),
    "mish": lambda u: F.mish(u).abs(),
    "silu": lambda u: F.silu(u).abs(),
    "sigmoid": torch.sigmoid,
    "softplus": lambda u: F.softplus(u, threshold=50),
    "logsigmoid": lambda u: -F.logsigmoid(u),
    "log_ndtr": lambda u: -torch.special.log_ndtr(u),
    "sinh": lambda u: u.sinh().abs(),
    "atan": lambda u: u.atan().abs(),
    "erf": lambda u: u.erf().abs(),
    "exp": lambda u: (-u.abs()).exp(),
    "clamp above": lambda u: u.abs().clamp(max=1),
    "clamp both": lambda u: u.clamp(-3, 2).abs(),
    "minimum": lambda u: torch.minimum(u.abs(), u.flip(0).abs() + 1),
    "variance": lambda u: u.abs().clamp(max=0.5) * (1 - u.abs().clamp(max=0.5)),
    "hypot": lambda u: torch.hypot(u, u.roll(1)),
    "huber": lambda u: F.huber_loss(u, torch.zeros_like(u), reduction="none"),
    "root": lambda u: u.abs().sqrt(),
    "reciprocal": lambda u: (u * u).reciprocal(),
    "softmax": lambda u: u.softmax(0),
    "least": lambda u: u.abs().amin().expand(SIZE),
}
GUARDS = {
    "log": lambda u: torch.where(KEPT, u.log(), 0),
    "log of step": lambda u: torch.where(KEPT, (u < 0.5).double().log(), 0) + u,
    "pole": lambda u: torch.where(KEPT, u.relu().reciprocal(), 0).clamp(max=9),
    "varying log": lambda u: torch.where(u > 0, u.log(), u),
    "other entry": lambda u: torch.where(u.flip(0) > 0, u.sqrt(), 1),
    "overflow": lambda u: torch.where(u < 5, u.exp(), u),
    "nested": lambda u: torch.where(u > 0, u.log().square().exp().clamp(max=9), 0),
    "mixed": lambda u: MIXING @ torch.where(u > 0, u.sqrt(), 0),
    "sliced": lambda u: torch.cat([u.log()[:1], u[1:]]),
    "filled": lambda u: u.log1p().masked_fill(~KEPT, 2.0),
    "relu of log": lambda u: u.relu().log().relu(),
    "elu of log": lambda u: F.elu(u.log()),
    "hinge of root": lambda u: (u.sqrt() - 1).relu().square(),
    "logsumexp of logs": lambda u: u.relu().log().logsumexp(0).expand(SIZE),
    "tie at clamp": lambda u: (u.clamp(-0.3, 0.1) <= -0.3) + u,
}
MISSING = {
    "addmm": lambda u: torch.addmm(DATA[None], u[None], MIXING, beta=0)[0],
    "addmv": lambda u: torch.addmv(u.log(), MIXING, u, beta=0),
    "nan_to_num": lambda u: (u + INFINITE).nan_to_num(posinf=3.0, neginf=-2.0),
    "nan_to_num of data": lambda u: (u * DATA).nan_to_num(nan=1.5),
    "nanmean": lambda u: (u * DATA).abs().nanmean() + 0 * u,
    "nansum": lambda u: (u - DATA).square().nansum() + 0 * u,
    "nanmean of root": lambda u: u.sqrt().nanmean().nan_to_num() + 0 * u,
    "fmax": lambda u: torch.fmax(u, DATA),
    "layer_norm": lambda u: F.layer_norm(u.relu(), [SIZE], eps=0).nan_to_num(),
    "zeroed": lambda u: (u * DATA).zero_() + u,
}
INTEGERS = {
    "wrap": lambda u: ((u > 0.3).byte() - (u > 0.1).byte()).double(),
    "overflow": lambda u: ((u > 0).char() * 100 + (u > 0.2).char() * 100).double(),
    "count": lambda u: (u > 0).long().cumsum(0).double(),
    "or": lambda u: ((u > 0) + (u > 0.2)).double(),
    "scatter": lambda u: torch.zeros(SIZE, dtype=torch.bool).scatter_add(0, INDEX, u > 0).double(),
    "index_add": lambda u: torch.zeros(SIZE, dtype=torch.bool).index_add(0, INDEX, u > 0).double(),
    "accumulate": lambda u: torch.zeros(SIZE, dtype=torch.bool).index_put([INDEX], u > 0, accumulate=True).double(),
    "reciprocal": lambda u: (1 + (u > 0.9).long()).pow(torch.tensor(-1)).double(),
    "square": lambda u: (15 + (u > 0.9).byte()).pow(2).double(),
    "fill": lambda u: (u > 0).long().masked_fill(u > 0.9, 2.7).double(),
    "fill bool": lambda u: (u > 0).masked_fill(u < -0.9, 2).double(),
    "sum as int": lambda u: u.clamp(-0.9, 1.9).sum(dtype=torch.int64) + 0 * u,
    "narrowed": lambda u: ((u > 0.9).long() * 300).byte().double(),
    "negated": lambda u: (-(u > 0.9).byte()).double(),
    "share": lambda u: ((u > 0).double().sum() / 10 > 0.3) + 0 * u,
    "majority": lambda u: ((u > 0).double().mean() >= 0.5) + 0 * u,
    "logic": lambda u: ((u > 0) & (u < 0.5) | (u < -0.5)).long() * 3.0,
}
DISTRIBUTIONS = {
    "normal": lambda u: D.Normal(u, u.flip(0).abs() + 1).log_prob(exact(0.5)),
    "bad scale": lambda u: D.Laplace(exact(0.0), u + 0.9).entropy(),
    "support": lambda u: D.Exponential(exact(2.0)).log_prob(u + 0.9),
    "student": lambda u: D.StudentT(exact(1e9), u, exact(1.0)).log_prob(exact(0.0)),
    "bernoulli": lambda u: D.Bernoulli(logits=u).log_prob(exact(1.0)),
    "clamped": lambda u: D.Bernoulli(u.sigmoid()).log_prob(exact(1.0)),
    "categorical": lambda u: D.Categorical(logits=u).log_prob(INDEX),
    "gamma": lambda u: D.Gamma(u.abs() + 0.1, exact(2.0)).entropy(),
    "poisson": lambda u: D.kl_divergence(D.Poisson(u.abs()), D.Poisson(exact(2.0))),
}
KINDS = (TAILS, TAILS, GUARDS, GUARDS, MISSING, INTEGERS, DISTRIBUTIONS)
SCALES = (1e-200, 1e-20, 1e-9, 1.0, 1.0, 1.0, 8.0, 25.0, 600.0, 1e4)


class Program:
    """A scale, one step, an optional mask, and one entry or the sum of the sizes. Its points fill the unit cube."""

    def __init__(self, seed):
        random = np.random.default_rng(seed)
        kind = KINDS[random.integers(len(KINDS))]
        self.name = list(kind)[random.integers(len(kind))]
        self.step, self.takes_logarithm = kind[self.name], kind is TAILS
        self.scale = SCALES[random.integers(len(SCALES))]
        self.mask = random.choice(["none", "constant", "varying"])
        self.entry = random.integers(-1, SIZE)
        sizes = np.r_[random.uniform(0, 1, (24, SIZE)), 10 ** random.uniform(-18, 0, (16, SIZE))]
        self.points = torch.from_numpy(sizes * random.choice([-1, 1], sizes.shape))
        # The trace sees only a mild corner of the cube, as a run's first points would.
        self.examples = torch.from_numpy(random.uniform(0.02, 0.08, (3, SIZE)) / max(self.scale, 1))

    def __repr__(self):
        return f"{self.name} at a scale of {self.scale:g}, with mask {self.mask} and entry {self.entry}"

    def __call__(self, z):
        u = self.step(self.scale * z)
        u = u.log() if self.takes_logarithm else u
        if self.mask != "none":
            u = torch.where(KEPT if self.mask == "constant" else z.roll(1) > -0.5, u, 0.25)
        return u[self.entry] if self.entry >= 0 else u.abs().sum()

    def values(self, points):
        """NaN where a distribution refuses its argument."""
        return np.array([self._value(point) for point in points])

    def _value(self, point):
        try:
            return float(self(point))
        except ValueError:
            return math.nan
