"""Every kernel on every set that it supports, in Monte Carlo standard errors."""

import itertools
import math
from functools import cache

import pytest
import torch

import samplers as s
from samplers.core.errors import UnfitKernelError
from samplers.kernels import KERNELS, hit_and_run, hmc
from samplers.reports.targets import Target, birkhoff, dirichlet, tilted_box
from tests.helpers import has_moments, long, needs_compiler

HALF_DISC = ([4 / (3 * math.pi), 0], [1 / 4 - 16 / (9 * math.pi**2), 1 / 4])
TARGETS = {
    "box": lambda: tilted_box(2),
    "simplex": lambda: dirichlet(3),
    "ball": lambda: Target(s.Ball([0, 0], 1), lambda z: -2 * (1 - z.square().sum(-1)).log(), 0, 1 / 8),
    "ellipsoid": lambda: Target(s.Ellipsoid([1, 2], [[4, 1.9], [1.9, 1]]), None, [1, 2], [1, 1 / 4]),
    "polytope": lambda: birkhoff(3),
    "tilted polytope": lambda: Target(
        s.Polytope([[1, 1]], [1], bounds=(0, None)), lambda z: -2 * z[..., 0].log(), [0.6, 0.2]
    ),
    "spectraplex": lambda: Target(s.Spectraplex(2), None, torch.eye(2) / 2, 1 / 16),
    "sublevel": lambda: Target(s.Sublevel(lambda z: -z[..., 0], s.Ball([0, 0], 1)), None, *HALF_DISC),
    "product": lambda: Target(s.Product(s.Simplex(2), s.Ball([0], 1)), None, [0.5, 0.5, 0], [1 / 12, 1 / 12, 1 / 3]),
    "oracle": lambda: Target(
        s.MembershipOracle(lambda z: (z.norm(dim=-1) < 1) & (z[..., 0] > 0), [0.2, 0.3], 2), None, *HALF_DISC
    ),
}
UNFIT = {
    "reflective_hmc": {"ball", "ellipsoid", "spectraplex", "sublevel", "product", "oracle"},
    "exact": {"simplex", "ball", "polytope", "tilted polytope", "sublevel", "oracle"},
}


# Pyro's kernels move one chain at a time, and see a set only through the form of its potential.
# Our NUTS too, but for a polytope's faces.
QUICK = {("simplex", "pyro_hmc"), ("simplex", "pyro_nuts"), ("simplex", "nuts"), ("tilted polytope", "nuts")}
CASES = [
    long(*case) if case[1] in ("nuts", "pyro_nuts", "pyro_hmc") and case not in QUICK else case
    for case in itertools.product(TARGETS, KERNELS)
]


@cache
def target(name):
    return TARGETS[name]()


def check(name, kernel, compile=False, **options):
    chosen = target(name)
    sizes = {"chains": 12, "draws": 50} if kernel.startswith("pyro") else {"chains": 128, "draws": 150}
    result = s.sample(chosen.energy, chosen.space, kernel=kernel, seed=0, compile=compile, **sizes, **options)
    has_moments(result.points, chosen.mean, chosen.variance)
    return result


# With these few draws a slow kernel is rightly warned of; the standard errors allow for its slowness.
@pytest.mark.filterwarnings("ignore::samplers.SamplingWarning")
@pytest.mark.parametrize(("name", "kernel"), CASES)
def test_moments(name, kernel):
    if name in UNFIT.get(kernel, ()):
        with pytest.raises(UnfitKernelError, match=f"'{kernel}' cannot take this target: it needs .* Use '"):
            check(name, kernel)
    else:
        assert check(name, kernel).ess.min() > (20 if kernel.startswith("pyro") else 400)


@needs_compiler
@pytest.mark.filterwarnings("ignore::samplers.SamplingWarning")
@pytest.mark.parametrize("kernel", ["hmc", "nuts", "reflective_hmc", "hit_and_run", "coordinate_hit_and_run"])
@pytest.mark.parametrize("name", ["box", "simplex", "ball", "polytope", "tilted polytope", "sublevel", "product"])
def test_compiled_moments(name, kernel):
    result = check(name, "hmc" if name in UNFIT.get(kernel, ()) else kernel, compile="auto")
    assert result.compiled and not result.notes and target(name).space.contains(result.points).all()


@pytest.mark.parametrize("name", TARGETS)
def test_float32(name):
    assert check(name, "auto", dtype=torch.float32).points.dtype == torch.float32


@pytest.mark.filterwarnings("ignore::samplers.SamplingWarning")
@pytest.mark.parametrize("fault", ["no acceptance step", "no Jacobian", "no chord correction"])
def test_a_broken_kernel_fails_the_check(fault, monkeypatch):
    def always(state, proposal, log_ratio, generator):
        return state.where(proposal.value.isfinite(), proposal), log_ratio.clamp_max(0).exp().nan_to_num(0)

    def uncorrected(state, proposal, log_ratio, generator):
        return hmc.metropolis(state, proposal, state.value - proposal.value, generator)

    bijection = s.Simplex.bijection
    if fault == "no Jacobian":
        monkeypatch.setattr(s.Simplex, "bijection", lambda self, free: (bijection(self, free)[0], 0 * free.sum(-1)))
    elif fault == "no acceptance step":
        monkeypatch.setattr(hmc, "metropolis", always)
    else:
        monkeypatch.setattr(hit_and_run, "MOST_REACH", 1.0)
        monkeypatch.setattr(hit_and_run, "metropolis", uncorrected)
    with pytest.raises(AssertionError):
        check(*(("box", "hit_and_run") if fault == "no chord correction" else ("simplex", "hmc")))


def test_a_numpy_energy_is_sampled_without_gradients():
    result = s.sample(lambda z: float(z[0]) ** 2 / 2, s.Box([-9], [9]), chains=16, draws=150, seed=0)
    assert result.kernel == "coordinate_hit_and_run"
    has_moments(result.points, 0, 1)
