"""Compiled steps are held to what eager ones are. The library takes a second or two to build, once."""

import re
import shutil
import time

import numpy as np
import pytest
import torch
from torch.nn import functional as F

import rfp_torch as rfp
import samplers
from benchmarks import games
from samplers.chains.ensemble import Sampler
from samplers.compiled.compiler import Compiler
from samplers.reports.targets import TARGETS
from tests.helpers import has_moments

needs_compiler = pytest.mark.skipif(not shutil.which("c++"), reason="there is no C++ compiler")


@pytest.fixture(autouse=True)
def cache(tmp_path_factory, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.getbasetemp()))


@needs_compiler
@pytest.mark.parametrize("kernel", ["hmc", "reflective_hmc", "hit_and_run", "coordinate_hit_and_run"])
@pytest.mark.parametrize("name", ["dirichlet", "box", "ball", "birkhoff"])
def test_moments(name, kernel):
    target = TARGETS[name](3 if name == "birkhoff" else 5)
    kernel = "hmc" if (name, kernel) == ("ball", "reflective_hmc") else kernel
    result = samplers.sample(target.energy, target.space, kernel=kernel, chains=35, draws=1500, seed=0, compile=True)
    assert result.compiled and not result.notes and target.space.contains(result.points[:, ::50]).all()
    has_moments(result.points, target.mean, target.variance)


ENERGIES = [
    lambda z: (
        z.exp() + (z + 2).log() + (z + 2) * (z + 2).log() + (z + 2).sqrt() + z**3 + z.relu() ** 2 + z.abs() + (z > 0)
    ),
    lambda z: (
        F.softplus(5 * z) + z.sigmoid() + z.tanh() + F.silu(z) + F.elu(z) + F.gelu(z) + z.erf() + z.sin() * z.cos()
    ),
    lambda z: z.flip(-1)[..., :2] * z.amax(-1, True) + z.logsumexp(-1, True) + z.norm(dim=-1, keepdim=True),
    lambda z: F.huber_loss(3 * z, torch.zeros_like(z), reduction="none") + z @ games.normals(0)(7, 7),
]


@needs_compiler
@pytest.mark.parametrize("form", ["bijection", "barrier", "indicator"])
@pytest.mark.parametrize("terms", ENERGIES)
def test_values_and_gradients_are_the_eager_ones(terms, form):
    potential = samplers.potential(lambda z: terms(z).sum(-1), games.cube(7), form=form)
    position, kernel = games.normals(1)(9, 7).tanh() / 1.1, samplers.HMC()
    found = Compiler(True).steps(kernel, position, potential, kernel.tuning(7), torch.Generator(), 0)
    torch.testing.assert_close(
        (found.state.value, found.state.gradient), potential.value_and_grad(position), rtol=1e-11, atol=1e-11
    )


@needs_compiler
def test_changed_weights_never_run_stale_code_and_solve_gains_too():
    rate = torch.ones(1, dtype=torch.float64)
    for value in (1.0, 6.0):
        rate.fill_(value)
        result = samplers.sample(
            lambda z: z @ rate, samplers.Box([0], [1]), kernel="hmc", draws=200, seed=0, compile=True
        )
        has_moments(result.points, 1 / value - 1 / np.expm1(value))
    for known in (games.convex_networks(4), games.matrix(5)):
        solution = rfp.solve(known.game, method="annealed", seed=0, compile=True)
        assert not solution.notes and known.gap(solution.x, solution.y) <= solution.gap <= 1e-4


@pytest.mark.parametrize(("compiler", "note"), [("no-such-compiler", "no C.. compiler"), ("false", "compiler failed")])
def test_no_compiler_is_a_note(compiler, note, monkeypatch):
    monkeypatch.setenv("CXX", compiler)
    result = samplers.sample(None, samplers.Box([0], [1]), kernel="hmc", draws=200, seed=0, compile=True)
    assert not result.compiled and re.search(note, result.notes[0])
    has_moments(result.points, 0.5, 1 / 12)


@needs_compiler
def test_an_energy_that_cannot_be_read_is_a_note_and_one_that_is_undefined_an_error():
    line = samplers.Box([0], [1])
    assert (
        "`floor`"
        in samplers.sample(lambda z: (z * z + z.floor()).sum(-1), line, draws=200, seed=0, compile=True).notes[0]
    )
    with pytest.raises(samplers.PayoffError, match="nan"):
        samplers.sample(lambda z: (z - 1e-4).sqrt().sum(-1), line, kernel="hit_and_run", seed=0, compile=True)


@pytest.mark.parametrize("steps", [10, 110])
@pytest.mark.parametrize("status", ["time_limit", "interrupted"])
def test_a_stop_keeps_the_draws_so_far(status, steps, monkeypatch):
    step, taken = Sampler.step, []

    def counted(*args):
        taken.append(None)
        if status == "interrupted" and len(taken) == steps:
            raise KeyboardInterrupt
        return step(*args)

    monkeypatch.setattr(Sampler, "step", counted)
    monkeypatch.setattr(time, "perf_counter", lambda: float(len(taken)))  # each step takes a second
    with pytest.warns(samplers.SamplingWarning) as caught:
        result = samplers.sample(
            None, games.cube(2), kernel="hmc", seed=0, max_seconds=steps * 1.5 if status == "time_limit" else None
        )
    assert result.status == status and status in str(caught[0].message) and result.warmed_up == (steps > 10)
    assert len(taken) <= 1.5 * steps + 2 and games.cube(2).contains(result.points).all() and status in str(result)
    assert (result.points.shape[1] > 0) == (steps > 10 or status == "time_limit")
