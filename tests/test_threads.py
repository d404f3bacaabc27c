"""Calls are safe in threads, and leave the generators, the warning filters and the compiler as they were."""

import random
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pyro
import pytest
import torch
from pyro import distributions

import rfp_torch as rfp
import samplers
from samplers.core.process import silenced

from .helpers import LINE, long
from .problems import games

pytestmark = pytest.mark.filterwarnings("ignore::samplers.SamplingWarning", "ignore::rfp_torch.ConvergenceWarning")
CUBE = games.cube(3)
LAYER = torch.nn.Linear(2, 1).double()


def traced(seed):
    A = games.normals(seed)(3, 3)
    return rfp.solve(lambda x, y: x @ A @ y + (x - 0.1).abs().sum() - y @ y, CUBE, CUBE, seed=0).upper


def black_box(seed):
    return rfp.minimize(lambda z: z @ z + 0 * z[0].item() + seed * z[0] / 9, CUBE, seed=0, max_evaluations=300).upper


def robust(seed):
    space = rfp.Polytope(games.normals(seed)(8, 3), [1.0 + seed] * 8, bounds=(-3, 3))
    solution = rfp.minimize(lambda x: rfp.worst_case(x - 0.2, space) + x @ x, CUBE, seed=0)
    return solution.upper, solution.verified


def one_module(seed):
    return rfp.minimize(lambda layer: (layer(torch.ones(2)) - seed).square().sum(), rfp.Parameters(LAYER, 1.0)).upper


def expected(seed):
    return rfp.ExpectedPayoff(lambda x, y, draw: x @ draw, lambda: torch.randn(1), count=8, seed=seed).draws.tolist()


def posterior(seed):
    def model():
        mean = pyro.sample("mean", distributions.Normal(0.0, 1.0))
        pyro.sample("data", distributions.Normal(mean, 1.0), obs=torch.tensor(float(seed)))

    return samplers.sample_model(model, chains=4, draws=10, seed=0).points.tolist()


def pyro_kernel(seed):
    return samplers.sample(lambda z: z @ z, LINE, kernel="pyro_hmc", chains=2, draws=3, seed=seed).points.tolist()


JOBS = [traced, black_box, robust, one_module, expected, posterior, long(pyro_kernel)]


@pytest.fixture(autouse=True)
def frequent_switches():
    before = sys.getswitchinterval()
    sys.setswitchinterval(1e-4)
    yield
    sys.setswitchinterval(before)


def in_threads(job, count=4):
    with ThreadPoolExecutor(count) as pool:
        return list(pool.map(job, range(count)))


@pytest.mark.parametrize("job", JOBS)
def test_threads_give_the_answers_of_one_and_leave_nothing_behind(job):
    alone = list(map(job, range(4)))
    filters, state, weights = list(warnings.filters), torch.get_rng_state(), list(LAYER.parameters())
    assert in_threads(job) == alone
    assert warnings.filters == filters
    assert torch.equal(torch.get_rng_state(), state)
    assert all(now is before for now, before in zip(LAYER.parameters(), weights))
    assert distributions.util.is_validation_enabled()


@pytest.mark.parametrize("job", JOBS)
def test_another_threads_draws_do_not_repeat(job):
    worker, draws = threading.Thread(target=lambda: [job(0) for _ in range(2)]), []
    worker.start()
    while worker.is_alive():
        draws += [torch.rand(1, dtype=torch.float64).item(), np.random.rand(), random.random()]
        worker.join(1e-4)
    assert len(set(draws)) == len(draws)


def test_the_compiler_still_compiles_and_a_compiled_payoff_does_not():
    graphs = []

    def compiled(function):
        return torch.compile(function, backend=lambda graph, _: graphs.append(graph) or graph)

    square = compiled(lambda z: z.square().sum(-1))
    in_threads(lambda seed: rfp.minimize(lambda z: square(z - seed / 9), CUBE, method="extragradient", seed=0))
    assert not graphs
    compiled(lambda z: z.sin() + 1)(torch.ones(3))
    assert len(graphs) == 1


def test_silence_is_for_one_thread():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        with silenced():
            warnings.warn("ours", stacklevel=1)
            in_threads(lambda _: warnings.warn("theirs", stacklevel=1), 1)
    assert [str(warning.message) for warning in caught] == ["theirs"]


def seeds_itself(seed):
    with torch.random.fork_rng():
        torch.manual_seed(seed)
        fixed = torch.randn(2)
    return torch.cat([fixed, torch.randn(1)])


@pytest.mark.parametrize("is_just_seeded", [False, True])
@pytest.mark.parametrize("seed", [0, 7])
def test_a_sampler_that_seeds_a_part_of_itself_keeps_that_part(seed, is_just_seeded):
    torch.manual_seed(0)
    if not is_just_seeded:
        torch.rand(1)
    before = torch.get_rng_state()
    draws = rfp.ExpectedPayoff(lambda x, y, draw: x @ draw, lambda: seeds_itself(seed), count=4, seed=0).draws
    assert torch.equal(torch.get_rng_state(), before)
    assert (draws[:, :2] == seeds_itself(seed)[:2]).all()
    assert len(draws[:, 2].unique()) == 4


@pytest.mark.parametrize(
    "sampler",
    [
        lambda: torch.randn(3, generator=torch.default_generator),
        lambda: torch.poisson(torch.full((9,), 5.0), torch.default_generator),
        lambda: torch.native_dropout(torch.ones(40), 0.5, True)[0],
        lambda: torch.distributions.Beta(2.0, 3.0).sample((3,)),
    ],
)
def test_every_way_to_draw_in_torch_follows_the_seed(sampler):
    before = torch.get_rng_state()
    first, again, other = (
        rfp.ExpectedPayoff(lambda x, y, d: x @ y, sampler, count=4, seed=seed).draws for seed in (0, 0, 1)
    )
    assert torch.equal(first, again)
    assert not torch.equal(first, other)
    assert torch.equal(torch.get_rng_state(), before)
