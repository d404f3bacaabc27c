"""`torch.distributions` is traced with its argument checks on, so a convex regulariser written with it is verified."""

import numpy as np
import pytest
import torch
from scipy.optimize import minimize
from torch import distributions as D
from torch.distributions import kl_divergence as kl

import rfp_torch as rfp
import samplers
from samplers.compiled.compiler import Compiler
from samplers.kernels.hit_and_run import HitAndRun
from tests.helpers import needs_compiler, tensor

PRIOR, PRICES, ONE = tensor([0.2, 0.3, 0.5]), tensor([0.3, -0.2, 0.1]), tensor(1.0)
COVARIANCE, OUTCOMES = tensor([[2.0, 0.5, 0], [0.5, 1, 0], [0, 0, 1]]), tensor([1.0, 0, 1])
SIMPLEX, UNIT, POSITIVE, SIGNED = (
    rfp.Simplex(3),
    *(rfp.Box([low] * 3, high) for low, high in ((0, 1), (0.1, 5), (-3, 3))),
)
ON_A_PLANE = rfp.Polytope(-np.eye(3), np.zeros(3), A_eq=np.ones((1, 3)), b_eq=[1.0])

COSTS = {
    "categorical kl": (lambda p: kl(D.Categorical(p), D.Categorical(PRIOR)), SIMPLEX),
    "categorical kl on a polytope": (lambda p: kl(D.Categorical(p), D.Categorical(PRIOR)), ON_A_PLANE),
    "categorical reverse kl": (lambda p: kl(D.Categorical(PRIOR), D.Categorical(p)), SIMPLEX),
    "categorical entropy": (lambda p: -D.Categorical(p).entropy(), SIMPLEX),
    "categorical log_prob": (lambda p: -D.Categorical(p).log_prob(torch.tensor([0, 1, 2, 2])), SIMPLEX),
    "one-hot kl": (lambda p: kl(D.OneHotCategorical(p), D.OneHotCategorical(PRIOR)), SIMPLEX),
    "logits log_prob": (lambda z: -D.Categorical(logits=z).log_prob(torch.tensor([0, 1, 2, 2])), SIGNED),
    "logits reverse kl": (lambda z: kl(D.Categorical(PRIOR), D.Categorical(logits=z)), SIGNED),
    "bernoulli kl": (lambda p: kl(D.Bernoulli(p), D.Bernoulli(PRIOR)), UNIT),
    "bernoulli reverse kl": (lambda p: kl(D.Bernoulli(PRIOR), D.Bernoulli(p)), UNIT),
    "bernoulli entropy": (lambda p: -D.Bernoulli(p).entropy(), UNIT),
    "bernoulli log_prob": (lambda p: -D.Bernoulli(p).log_prob(OUTCOMES), UNIT),
    "bernoulli logits": (lambda z: -D.Bernoulli(logits=z).log_prob(OUTCOMES), SIGNED),
    "multinomial": (lambda p: -D.Multinomial(5, p).log_prob(OUTCOMES + 1), SIMPLEX),
    "normal log_prob": (lambda z: -D.Normal(z, 2 * ONE).log_prob(PRIOR), SIGNED),
    "normal value": (lambda z: -D.Independent(D.Normal(PRIOR, ONE), 1).log_prob(z), SIGNED),
    "normal kl": (lambda s: kl(D.Normal(s.flip(0), s), D.Normal(PRIOR, ONE)), POSITIVE),
    "normal kl by log scale": (lambda z: kl(D.Normal(PRIOR, z.exp()), D.Normal(0 * PRIOR, ONE)), SIGNED),
    "normal entropy": (lambda s: -D.Normal(PRIOR, s).entropy(), POSITIVE),
    "multivariate normal": (lambda z: -D.MultivariateNormal(z, COVARIANCE).log_prob(PRIOR), SIGNED),
    "multivariate kl": (
        lambda z: kl(D.MultivariateNormal(z, COVARIANCE), D.MultivariateNormal(PRIOR, 2 * COVARIANCE)),
        SIGNED,
    ),
    "log-normal": (lambda z: -D.LogNormal(z, ONE).log_prob(PRIOR), SIGNED),
    "half-normal": (lambda s: -D.HalfNormal(ONE).log_prob(s), POSITIVE),
    "laplace": (lambda z: -D.Laplace(z, ONE).log_prob(PRIOR), SIGNED),
    "exponential": (lambda rate: -D.Exponential(rate).log_prob(PRIOR), POSITIVE),
    "exponential kl": (lambda rate: kl(D.Exponential(PRIOR), D.Exponential(rate)), POSITIVE),
    "poisson": (lambda rate: -D.Poisson(rate).log_prob(OUTCOMES + 1), POSITIVE),
    "poisson by log rate": (lambda z: -D.Poisson(z.exp()).log_prob(OUTCOMES + 1), SIGNED),
    "poisson kl": (lambda rate: kl(D.Poisson(rate), D.Poisson(PRIOR)), POSITIVE),
    "gamma value": (lambda s: -D.Gamma(3 * ONE, ONE).log_prob(s), POSITIVE),
    "gamma shape": (lambda s: -D.Gamma(s, ONE).log_prob(PRIOR), POSITIVE),
    "gamma kl": (lambda rate: kl(D.Gamma(2 * ONE, PRIOR), D.Gamma(2 * ONE, rate)), POSITIVE),
    "beta value": (lambda p: -D.Beta(2 * ONE, 3 * ONE).log_prob(p), UNIT),
    "dirichlet value": (lambda p: -D.Dirichlet(PRIOR + 2).log_prob(p), SIMPLEX),
    "geometric": (lambda p: -D.Geometric(p).log_prob(OUTCOMES + 1), rfp.Box([0.05] * 3, 0.95)),
}
NOT_SHOWN_CONVEX = {
    "binomial": (lambda p: -D.Binomial(5, p).log_prob(OUTCOMES + 1), UNIT),
    "binomial logits": (lambda z: -D.Binomial(5, logits=z).log_prob(OUTCOMES + 1), SIGNED),
    "beta entropy": (lambda s: D.Beta(s, s.flip(0)).entropy(), POSITIVE),
    "dirichlet kl": (lambda s: kl(D.Dirichlet(s), D.Dirichlet(PRIOR)), POSITIVE),
    "logits entropy": (lambda z: D.Categorical(logits=z).entropy(), SIGNED),
    "softmax kl": (lambda z: kl(D.Categorical(z.softmax(0)), D.Categorical(PRIOR)), SIGNED),
    "weights entropy": (lambda s: D.Categorical(s).entropy(), POSITIVE),
    "student": (lambda z: -D.StudentT(3 * ONE, z, ONE).log_prob(PRIOR), SIGNED),
    "cauchy": (lambda z: -D.Cauchy(z, ONE).log_prob(PRIOR), SIGNED),
    "gumbel": (lambda z: -D.Gumbel(z, ONE).log_prob(PRIOR), SIGNED),
    "laplace kl": (lambda z: kl(D.Laplace(z, ONE), D.Laplace(PRIOR, ONE)), SIGNED),
    "uniform": (lambda s: -D.Uniform(-s, s + 1).log_prob(PRIOR), POSITIVE),
}


def least_by_scipy(cost, space):
    low, high = (corner.numpy() for corner in space.extent)
    is_simplex = space.dimension == 2

    def at(z):
        return float(cost(tensor(z / z.sum() if is_simplex else z)))

    options = {"xatol": 1e-9, "fatol": 1e-12, "maxfev": 4000}
    return minimize(at, space.center, bounds=np.c_[low + 1e-9, high - 1e-9], method="Nelder-Mead", options=options).fun


@pytest.mark.parametrize("name", COSTS)
def test_a_convex_cost_is_verified(name):
    terms, space = COSTS[name]

    def cost(z):
        return terms(z).sum() + PRICES @ z

    solution = rfp.minimize(cost, space, eps=1e-6, max_rounds=30)
    assert (solution.method, solution.status, solution.verified) == ("central", "converged", True)
    assert solution.lower <= least_by_scipy(cost, space) + 1e-12
    assert solution.value == pytest.approx(float(cost(solution.x)), abs=1e-9)


@needs_compiler
@pytest.mark.parametrize("name", NOT_SHOWN_CONVEX)
def test_any_other_is_compiled(name):
    terms, space = NOT_SHOWN_CONVEX[name]
    potential, kernel = samplers.potential(lambda z: terms(z).sum(), space, form="indicator"), HitAndRun()
    position = potential.frame.lower(space.spread_points(9, torch.Generator().manual_seed(0)))
    compiler = Compiler(True)
    found = compiler.steps(kernel, position, potential, kernel.tuning(3), torch.Generator(), 0)
    assert compiler.notes == []
    torch.testing.assert_close(found.state.value, potential.value(position), rtol=1e-10, atol=1e-10)


def test_an_answer_outside_the_support_is_not_verified():
    with pytest.raises(ValueError, match="within the support"):
        rfp.minimize(lambda z: -D.Exponential(ONE, True).log_prob(z).sum(), rfp.Box([-1e-3], [5]), seed=0)
