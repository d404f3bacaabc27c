"""Compiled steps are held to eager ones. Their moments are tested beside those, under `kernels`."""

import re
import time

import numpy as np
import pytest
import torch
from torch.nn import functional as F

import rfp_torch as rfp
import samplers
from samplers.chains import drawing
from samplers.chains.ensemble import Sampler
from samplers.compiled import binding, compiler, library, recipe
from samplers.compiled.compiler import Compiler
from samplers.compiled.program import CODES
from samplers.densities.energy import FunctionEnergy
from samplers.graphs.algebra import piecewise_linear
from samplers.graphs.curves import CURVES
from samplers.reports.targets import TARGETS
from tests.helpers import has_moments, needs_compiler
from tests.problems import games

ENERGIES = [
    lambda z: (
        z.exp() + (z + 2).log() + (z + 2) * (z + 2).log() + (z + 2).sqrt() + z**3 + z.relu() ** 2 + z.abs() + (z > 0)
    ),
    lambda z: (
        F.softplus(5 * z) + z.sigmoid() + z.tanh() + F.silu(z) + F.elu(z) + F.gelu(z) + z.erf() + z.sin() * z.cos()
    ),
    lambda z: z.flip(-1)[..., :2] * z.amax(-1, True) + z.logsumexp(-1, True) + z.norm(dim=-1, keepdim=True),
    lambda z: (z + 1.5).lgamma() + (60 * z + 90).lgamma() / 99 + torch.special.log_ndtr(50 * z) / 99,
    lambda z: z.atan() + F.gelu(z, approximate="tanh") + F.mish(2 * z) + z.sinh() * z.cosh() + (z + 2) ** -1.3,
    lambda z: z.topk(3).values.sum(-1, True) + z.norm(3, -1, True) + z.norm(1, -1, True) + torch.where(z > 0, z, z**4),
    lambda z: z.diff().square() + z[..., :1] * z[..., 1:] + (z[..., 1:] + 2) ** -2,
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


def test_every_curve_has_a_compiled_form():
    assert set(CURVES) <= set(CODES)


@needs_compiler
@pytest.mark.parametrize("kernel", ["hmc", "nuts", "reflective_hmc", "hit_and_run"])
def test_a_seed_gives_the_same_draws_whatever_the_threads_and_the_clock(kernel, monkeypatch):
    def drawn(**options):
        return samplers.sample(target.energy, target.space, kernel=kernel, chains=11, draws=600, seed=0, **options)

    target = TARGETS["dirichlet"](4)
    alone = drawn()
    monkeypatch.setattr(binding, "THREAD_WORK", 1)
    monkeypatch.setattr(drawing, "BLOCK_SECONDS", 1e-4)
    torch.set_num_threads(3)
    try:
        shared, threads = drawn(max_seconds=600), torch.get_num_threads()
    finally:
        torch.set_num_threads(1)
    assert threads == 3 and shared.compiled and shared.evaluations == alone.evaluations
    assert torch.equal(shared.points, alone.points)


@needs_compiler
@pytest.mark.parametrize("width", recipe.widths())
def test_every_width_that_the_processor_runs(width, monkeypatch):
    if width > library.library().widest():
        pytest.skip("the processor has no such vectors")
    monkeypatch.setattr(compiler, "library", lambda: library.of_width(width))
    target = TARGETS["birkhoff"](3)
    has_moments(samplers.sample(None, target.space, chains=13, seed=0).points, target.mean, target.variance)


@pytest.mark.parametrize(("command", "note"), [("no-such-compiler", "no C.. compiler"), ("false", "compiler failed")])
def test_with_no_library_and_no_compiler_runs_are_eager(command, note, monkeypatch, tmp_path):
    monkeypatch.setattr(library, "INSTALLED", tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setenv("CXX", command)
    result = samplers.sample(None, samplers.Box([0], [1]), kernel="hmc", draws=200, seed=0)
    assert not result.compiled and re.search(note, result.notes[0])
    has_moments(result.points, 0.5, 1 / 12)
    solution = rfp.solve(games.matrix(3).game, method="annealed", eps=0.1, seed=0)
    assert solution.status == "converged" and re.search(note, solution.notes[0])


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
            None,
            games.cube(2),
            kernel="hmc",
            seed=0,
            compile=False,
            max_seconds=steps * 1.5 if status == "time_limit" else None,
        )
    assert result.status == status and status in str(caught[0].message) and result.warmed_up == (steps > 10)
    assert len(taken) <= 1.5 * steps + 2 and games.cube(2).contains(result.points).all() and status in str(result)
    assert (result.points.shape[1] > 0) == (steps > 10 or status == "time_limit")


@needs_compiler
def test_a_graph_that_is_wrong_only_where_the_chains_go_is_dropped(monkeypatch):
    graph = FunctionEnergy.graph

    def bent(self, point, *args):
        result, opponent = graph(self, point, *args)
        return result + 3 * piecewise_linear(point - 4.0).sum().reshape(1), opponent

    monkeypatch.setattr(FunctionEnergy, "graph", bent)
    result = samplers.sample(
        lambda z: ((z - 5) ** 2).sum(-1) / 2, rfp.Box([-1000], [12]), kernel="hmc", draws=150, seed=0
    )
    assert any("loses digits" in note or "does not give" in note for note in result.notes)
    has_moments(result.points, 5.0, 1.0)


@needs_compiler
def test_the_tail_of_erfc_is_not_cut_off():
    def energy(z):
        return ((z - 21) ** 2 / 2 - z.erfc().log()).sum(-1)

    grid = torch.linspace(3, 10, 7001, dtype=torch.float64)[:, None]
    result = samplers.sample(energy, rfp.Box([-100.0], [10.0]), seed=0)
    assert result.compiled
    has_moments(result.points, float((-energy(grid)).softmax(0) @ grid))
