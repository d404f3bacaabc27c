"""One code path for every device."""

import pytest
import torch

import rfp_torch as rfp
import samplers as s
from samplers.chains.ensemble import Sampler
from samplers.core.tensors import make_generator
from samplers.densities.energy import Energy, FunctionEnergy
from samplers.densities.potentials import Potential
from tests.problems import games

from .helpers import PAIR, G, brackets, has_moments, with_long
from .rfp_torch.methods.test_methods import EPS, METHODS
from .samplers.kernels.test_kernels import TARGETS, UNFIT

OURS = ["hmc", "nuts", "reflective_hmc", "hit_and_run", "coordinate_hit_and_run", "exact"]
cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="there is no CUDA device")
pytestmark = pytest.mark.filterwarnings("ignore::samplers.SamplingWarning", "ignore::rfp_torch.ConvergenceWarning")


@pytest.mark.parametrize("name", with_long(TARGETS, "box", "ball", "ellipsoid", "product", "polytope", "sublevel"))
def test_sampling_makes_no_tensor_on_the_default_device(name):
    target = TARGETS[name]()
    with torch.device("meta"):  # a tensor made there has no values, and fails as soon as it meets a real one
        for kernel in (kernel for kernel in OURS if name not in UNFIT.get(kernel, ())):
            result = s.sample(target.energy, target.space, kernel=kernel, draws=4, chains=4, device="cpu", seed=0)
            assert result.points.isfinite().all()


@pytest.mark.parametrize("method", sorted(set(METHODS) - {"population"}))
def test_solving_makes_no_tensor_on_the_default_device(method):
    matrix_only = method in ("lp", "double_oracle", "grigoriadis_khachiyan", "multiplicative_weights")
    game = (games.matrix(3) if matrix_only else games.convex_networks(2)).game
    with torch.device("meta"):
        solution = rfp.solve(game, eps=EPS.get(method, 1e-3), method=method, device="cpu", seed=0, max_rounds=12)
    assert solution.x_strategy.points.isfinite().all()


@pytest.mark.parametrize("kernel", OURS)
@pytest.mark.parametrize("name", sorted(set(TARGETS) - {"oracle", "sublevel"}))
def test_a_step_never_asks_the_host(name, kernel):
    if name in UNFIT.get(kernel, ()):
        return
    target, generator = TARGETS[name](), make_generator(0, torch.device("cpu"))
    energy = FunctionEnergy.adapt(target.energy, target.space, "energy") if target.energy else Energy()
    sampler = Sampler.choose(kernel, target.space, energy, exact=True)
    ensemble = sampler.start(32, generator)
    potential = Potential(energy, target.space, sampler.form, ensemble.frame)
    state = sampler.kernel.init(ensemble.position, potential)
    with energy.deferred(), torch.profiler.profile() as profile:
        sampler.kernel.step(state, potential, ensemble.tuning, generator)
    ours = {event.name for event in profile.events() if event.cpu_parent is None}
    assert "aten::where" in ours and not ours & {"aten::item", "aten::is_nonzero", "aten::nonzero"}


@cuda
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("name", TARGETS)
def test_sampling_on_cuda(name, dtype):
    target = TARGETS[name]()
    result = s.sample(target.energy, target.space, draws=200, device="cuda", dtype=dtype, seed=0)
    assert result.points.is_cuda
    has_moments(result.points, target.mean, target.variance)


@cuda
@pytest.mark.parametrize("method", ["auto", "annealed", "mixed"])
def test_solving_on_cuda(method):
    A = G.cuda()
    brackets(rfp.solve(lambda x, y: x @ A @ y, PAIR, PAIR, method=method, device="cuda", seed=0), 1 / 7, 1e-4)


@pytest.mark.skipif(torch.cuda.is_available(), reason="there is a CUDA device")
def test_a_missing_gpu_is_named():
    with pytest.raises(ValueError, match="CUDA is not available"):
        s.sample(None, PAIR, device="cuda")
