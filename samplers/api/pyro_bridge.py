"""Our kernels as Pyro `MCMCKernel`s, with latent variables restricted to convex sets."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import torch
from pyro.infer.mcmc.mcmc_kernel import MCMCKernel
from pyro.infer.mcmc.util import initialize_model
from torch import Tensor
from torch.distributions import biject_to
from torch.distributions.transforms import identity_transform

from ..chains.ensemble import Ensemble, Sampler
from ..core.tensors import make_generator, own_autograd
from ..densities.energy import Energy
from ..densities.potentials import first_frame
from ..geometry.convex_set import ConvexSet, check_set
from ..kernels import check_kernel
from ..kernels.base import Kernel
from ..sets.product import Product

FIRST_WINDOW = 25  # warm-up draws before the first fit of the frame; each later window is twice as long
FIRST_TRIES = 200
LAST_FIT = 0.8  # of the warm-up, which leaves the step size time to settle


class PyroKernel(MCMCKernel):
    """Run one of our kernels under `pyro.infer.MCMC`, on a `model` or on a `potential_fn`.

    `sets` maps the names of latent sites to the sets that they are restricted to, within their priors'
    supports. Other sites are free. With a `potential_fn`, free sites need `initial_params` in `MCMC`.

        kernel = PyroKernel(model, sets={"weights": Polytope(A, b)})
        mcmc = MCMC(kernel, num_samples=1000, warmup_steps=500)
        mcmc.run(data)
    """

    def __init__(
        self,
        model: Callable[..., Any] | None = None,
        *,
        potential_fn: Callable[[dict[str, Tensor]], Tensor] | None = None,
        sets: Mapping[str, ConvexSet] | None = None,
        kernel: str | Kernel = "auto",
    ) -> None:
        if (model is None) == (potential_fn is None):
            raise ValueError("give either a model or a potential_fn")
        check_kernel(kernel)
        self.model, self.potential_fn, self._kernel = model, potential_fn, kernel
        self.transforms: dict[str, Any] = {}
        self._sets = {name: check_set(f"sets[{name!r}]", space) for name, space in (sets or {}).items()}
        self._supports: dict[str, Any] = {}
        self._initial: dict[str, Tensor] | None = None

    @property
    def initial_params(self) -> dict[str, Tensor] | None:
        """Where the chain starts. A restricted site starts within its set."""
        return self._initial

    @initial_params.setter
    def initial_params(self, params: dict[str, Tensor]) -> None:
        self._initial = params

    def setup(self, warmup_steps: int, *args: Any, **kwargs: Any) -> None:
        """Called by `MCMC.run`."""
        params = self._trace(args, kwargs) if self.model else dict(self._initial or {})
        for name, space in self._sets.items():
            if name in params and params[name].shape != space.shape:
                raise ValueError(f"site {name!r} has shape {tuple(params[name].shape)}, but its set has {space.shape}")
            params[name] = space.center.reshape(space.shape).to(params.get(name, space.center))
        if not params:
            raise ValueError("no latent site is known; give `sets`, or `initial_params` to MCMC")
        self._initial, self._names = params, sorted(params)
        device = params[self._names[0]].device
        self._space = Product(*(self._sets.get(name) or _Reals(params[name]) for name in self._names)).to(device)
        self._energy = _Joint(self._evaluate)
        self._sampler = Sampler.choose(self._kernel, self._space, self._energy, exact=True)
        dimension = self._space.dimension
        frame, tuning = first_frame(self._space, self._sampler.form), self._sampler.kernel.tuning(dimension)
        self._ensemble = Ensemble(frame.origin.new_zeros(1, dimension), frame, tuning, beta=1.0)
        # Pyro users seed the global generator, so ours starts from it.
        self._generator = make_generator(int(torch.randint(2**62, (), device="cpu")), device)
        self._ensemble = replace(self._ensemble, position=self._first_position())
        self._warmup, self._count, self._window = warmup_steps, 0, FIRST_WINDOW
        self._pool: list[Tensor] = []

    def sample(self, params: dict[str, Tensor]) -> dict[str, Tensor]:
        """One draw. The chain keeps its own position, as Pyro's kernels do."""
        self._count += 1
        adapting = self._count <= self._warmup
        with own_autograd():
            rate = (len(self._pool) + 4) ** -0.5 if adapting else 0.0
            ensemble = self._sampler.advance(self._ensemble, self._energy, self._generator, rate=rate)
            if adapting:
                # One chain says too little about the budget to lower it.
                depth = max(ensemble.tuning.depth, self._ensemble.tuning.depth - (self._count % FIRST_WINDOW == 0))
                ensemble = replace(ensemble, tuning=replace(ensemble.tuning, depth=depth))
                self._pool.append(ensemble.position)
            if len(self._pool) >= self._window and self._count <= LAST_FIT * self._warmup:
                pool, self._pool, self._window = torch.cat(self._pool), [], 2 * self._window
                if (pool.std(0) > 0).all():
                    ensemble = self._sampler.refit(ensemble, pool)
            self._ensemble = ensemble
            return self._unpack(self._sampler.points(ensemble)[0])

    def logging(self) -> dict[str, str]:
        """What Pyro's progress bar shows."""
        return {"step size": f"{self._ensemble.tuning.step:.2e}", "acc. prob": f"{self._ensemble.acceptance:.3f}"}

    def _first_position(self) -> Tensor:
        """The centre, unless a prior rules it out."""
        with own_autograd():
            potential = self._sampler.potential(self._ensemble, self._energy)
            others = self._sampler.scatter(FIRST_TRIES, self._generator).position
            for position in torch.cat([self._ensemble.position, others]).split(1):
                if potential.value(position).isfinite():
                    return position
        raise ValueError("the density is zero wherever it was tried; make each set overlap its site's prior")

    def _trace(self, args: Any, kwargs: Any) -> dict[str, Tensor]:
        found, _, _, trace = initialize_model(self.model, args, kwargs)
        unknown = set(self._sets) - set(found)
        if unknown:
            raise ValueError(f"the model has no latent site {sorted(unknown)[0]!r}; it has {', '.join(found)}")
        # A restricted site stays in its own coordinates; the others go to R^n, as under Pyro's kernels.
        self.transforms = {
            name: identity_transform if name in self._sets else biject_to(trace.nodes[name]["fn"].support).inv
            for name in found
        }
        self._supports = {name: trace.nodes[name]["fn"].support for name in self._sets}
        start = {name: trace.nodes[name]["value"].detach() if name in self._sets else found[name] for name in found}
        _, self.potential_fn, _, _ = initialize_model(self.model, args, kwargs, self.transforms, initial_params=start)
        return {**start, **(self._initial or {})}

    def _unpack(self, point: Tensor) -> dict[str, Tensor]:
        assert self._initial is not None
        return {name: part.to(self._initial[name]) for name, part in zip(self._names, self._space.split(point))}

    def _evaluate(self, point: Tensor) -> Tensor:
        assert self.potential_fn is not None
        params = self._unpack(point)
        if not all(support.check(params[name]).all() for name, support in self._supports.items()):
            return point.new_full((), torch.inf)
        return self.potential_fn(params).to(point).reshape(())


class _Joint(Energy):
    """A Pyro potential, which takes one point at a time."""

    affine = zero = False

    def __init__(self, evaluate: Callable[[Tensor], Tensor]) -> None:
        self._evaluate = evaluate

    def __call__(self, points: Tensor) -> Tensor:
        return torch.stack([self._evaluate(point) for point in points])

    def value_and_grad(self, points: Tensor) -> tuple[Tensor, Tensor]:
        with torch.enable_grad():
            leaf = points.detach().requires_grad_()
            values = self(leaf) + 0 * leaf.sum(-1)  # a flat prior would have no graph
            return values.detach(), torch.autograd.grad(values.sum(), leaf)[0]


class _Reals(ConvexSet):
    """A free site. Only a proper density keeps a chain from leaving, so it is no set for general use."""

    def inside(self, points: Tensor) -> Tensor:
        return points.isfinite().all(-1)

    def bijection(self, free: Tensor) -> tuple[Tensor, Tensor]:
        return self.center + free, 0 * free.sum(-1)

    def chord(self, points: Tensor, directions: Tensor) -> tuple[Tensor, Tensor]:
        far = torch.full_like(points[:, 0], torch.inf)
        return -far, far

    def faces(self) -> tuple[Tensor, Tensor]:
        """One wall that is never reached, since a reflecting kernel needs at least one."""
        return self.center.new_zeros(1, self.size), self.center.new_ones(1)
