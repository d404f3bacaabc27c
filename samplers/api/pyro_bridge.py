"""Our kernels as Pyro `MCMCKernel`s, with latent variables restricted to convex sets."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from pyro.infer.mcmc.mcmc_kernel import MCMCKernel
from scipy.optimize import least_squares
from torch import Tensor

from ..chains.ensemble import Ensemble, Sampler
from ..core.tensors import make_generator, own_autograd
from ..densities.energy import Energy
from ..densities.potentials import first_frame
from ..geometry.convex_set import ConvexSet, check_set
from ..kernels import check_kernel
from ..kernels.base import Kernel
from ..sets.unbounded import Reals
from .pyro_model import Latents, Model, Sites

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
        # Draws leave in the sites' own coordinates, since parallel chains cannot hand their transforms back.
        self.transforms: dict[str, Any] = {}
        self._sets = {name: check_set(f"sets[{name!r}]", space) for name, space in (sets or {}).items()}
        self.cleanup()

    def cleanup(self) -> None:
        """Called after each chain, so that the next one traces the model afresh and has a start of its own."""
        self._given: Sites | None = None
        self._initial: Sites | None = None
        self._model: Model | None = None

    @property
    def initial_params(self) -> dict[str, Tensor] | None:
        """Where the chain starts. Give a free site unconstrained, as for Pyro's NUTS, and a restricted one as is."""
        return self._initial or self._given

    @initial_params.setter
    def initial_params(self, params: dict[str, Tensor]) -> None:
        self._given, self._initial = params, None

    def setup(self, warmup_steps: int, *args: Any, **kwargs: Any) -> None:
        """Called by `MCMC.run`."""
        self._model = Model(self.model, args, kwargs, self._sets) if self.model else None
        given = self._given or {}
        params = {**(self._model.start if self._model else {}), **given}
        for name, space in self._sets.items():
            params.setdefault(name, space.center.reshape(space.shape))
        device = next((start.device for start in params.values()), torch.device("cpu"))
        sets = {name: space.to(device) for name, space in self._sets.items()}
        self._latents = Latents(dict(sorted(params.items())), sets, lambda start: _Reals(start).to(device))
        self._space, self._energy = self._latents.space, _Joint(self._evaluate)
        self._sampler = Sampler.choose(self._kernel, self._space, self._energy, exact=True)
        dimension = self._space.dimension
        frame, tuning = first_frame(self._space, self._sampler.form), self._sampler.kernel.tuning(dimension)
        self._ensemble = Ensemble(frame.origin.new_zeros(1, dimension), frame, tuning, beta=1.0)
        # Pyro users seed the global generator, so ours starts from it.
        self._generator = make_generator(int(torch.randint(2**62, (), device="cpu")), device)
        self._ensemble = replace(self._ensemble, position=self._first_position(given))
        self._warmup, self._count, self._window = warmup_steps, 0, FIRST_WINDOW
        self._pool: list[Tensor] = []
        self._divergences: list[int] = []
        self._accepted, self._initial = 0.0, self._draw()

    def sample(self, params: dict[str, Tensor]) -> dict[str, Tensor]:
        """Take one step. The chain keeps its own position, as Pyro's kernels do.

        `MCMC` drives the loop and fixes the number of warm-up steps, and there is one chain. So the windows of
        adaptation are kept here, apart from those of `chains/`, which decide for themselves when they are done.
        """
        self._count += 1
        adapting = self._count <= self._warmup
        with own_autograd():
            potential, tuning = self._sampler.potential(self._ensemble, self._energy), self._ensemble.tuning
            if self._count <= self._warmup + 1:  # the frame may have changed
                self._state = self._sampler.kernel.init(self._ensemble.position, potential)
            self._state, info = self._sampler.step(self._state, potential, tuning, self._generator)
            ensemble = replace(self._ensemble, position=self._state.position, acceptance=float(info.acceptance))
            if not adapting:
                self._accepted += ensemble.acceptance
                if info.divergent:
                    self._divergences.append(self._count - self._warmup - 1)
            else:
                tuning = self._sampler.kernel.adapt(tuning, info, (len(self._pool) + 4) ** -0.5)
                ensemble = replace(ensemble, tuning=tuning)
                # One chain says too little about the budget to lower it.
                depth = max(ensemble.tuning.depth, self._ensemble.tuning.depth - (self._count % FIRST_WINDOW == 0))
                ensemble = replace(ensemble, tuning=replace(ensemble.tuning, depth=depth))
                self._pool.append(ensemble.position)
            if len(self._pool) >= self._window and self._count <= LAST_FIT * self._warmup:
                pool, self._pool, self._window = torch.cat(self._pool), [], 2 * self._window
                if (pool.std(0) > 0).all():
                    ensemble = self._sampler.refit(ensemble, pool)
            self._ensemble = ensemble
            return self._draw()

    def diagnostics(self) -> dict[str, Any]:
        """As Pyro's kernels give them, which is what ArviZ reads."""
        kept = max(self._count - self._warmup, 1)
        return {"divergences": self._divergences, "acceptance rate": self._accepted / kept}

    def logging(self) -> dict[str, str]:
        """What Pyro's progress bar shows."""
        return {"step size": f"{self._ensemble.tuning.step:.2e}", "acc. prob": f"{self._ensemble.acceptance:.3f}"}

    def _first_position(self, given: Sites) -> Tensor:
        """Restricted sites start where they were asked to, or else at random, so that chains start apart."""
        with own_autograd():
            potential = self._sampler.potential(self._ensemble, self._energy)
            tries = self._sampler.scatter(FIRST_TRIES, self._generator).position
            origin, start = self._ensemble.position, 0
            for name, part in self._latents.parts.items():
                columns = slice(start, start := start + part.dimension)
                if name not in self._sets:
                    tries[: FIRST_TRIES // 2, columns] = 0  # where Pyro, or the user, put it
                elif name in given and part.contains(given[name]):
                    tries[: FIRST_TRIES // 2, columns] = _position_of(part, given[name].to(origin), self._sampler.form)
            for position in torch.cat([tries, origin]).split(1):
                if potential.value(position).isfinite():
                    return position
        raise ValueError("the density is zero wherever it was tried; make each set overlap its site's prior")

    def _unpack(self, point: Tensor) -> Sites:
        return {name: part.to(self._latents.starts[name]) for name, part in self._latents.unpack(point).items()}

    def _draw(self) -> Sites:
        with own_autograd():
            free = self._unpack(self._sampler.points(self._ensemble)[0])
            return self._model.constrained(free) if self._model else free

    def _evaluate(self, point: Tensor) -> Tensor:
        potential = self._model or self.potential_fn
        assert potential is not None
        return potential(self._unpack(point)).to(point).reshape(())


def _position_of(space: ConvexSet, point: Tensor, form: str) -> Tensor:
    point = point.reshape(1, -1).lerp(space.center, 1e-9)
    if form != "bijection":
        return first_frame(space, form).lower(point)[0]

    def miss(free: np.ndarray) -> np.ndarray:
        return (
            ((space.bijection(torch.from_numpy(free).to(point)[None])[0] - point) / space.typical_widths)[0]
            .cpu()
            .numpy()
        )

    return torch.from_numpy(least_squares(miss, np.zeros(space.dimension)).x).to(point)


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


class _Reals(Reals):
    """A free site, whose coordinates are centred on where it starts."""

    def __init__(self, start: Tensor) -> None:
        ConvexSet.__init__(self, start)

    def chord(self, points: Tensor, directions: Tensor) -> tuple[Tensor, Tensor]:
        far = torch.full_like(points[:, 0], torch.inf)
        return -far, far
