"""`sample_model`: a Pyro model's posterior, by `sample`."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Unpack

import torch
from torch import Tensor

from ..core.errors import SamplingWarning, check_options
from ..core.tensors import own_autograd
from ..functions.promotion import Promotion
from ..functions.randomness import Seeded
from ..geometry.convex_set import ConvexSet
from ..reports.diagnostics import diagnose
from ..reports.modes import NOT_CONVEX
from ..reports.samples import Samples
from ..sets.unbounded import Reals
from .pyro_model import Latents, Model, Sites
from .sampling import SampleOptions, sample_quietly

CHECKED = 40  # draws at which the observations are held to their supports
IMPOSSIBLE = (
    "the observed site {!r} is outside its support at some draws, so the draws are wrong; check the data, or keep the "
    "latent sites where it is possible, by `sets=`"
)


def sample_model(
    model: Callable[..., Any],
    args: Sequence[Any] = (),
    kwargs: Mapping[str, Any] | None = None,
    *,
    sets: Mapping[str, ConvexSet] | None = None,
    **options: Unpack[SampleOptions],
) -> Samples:
    """Draw from the posterior of `model(*args, **kwargs)`, with the kernels and options of `sample`.

    `sets` restricts latent sites to sets, within their priors' supports. The result's `sites` maps each latent site to
    its draws, chains × draws × shape. The steps are compiled where the potential can be read, unless
    `compile=False`. Otherwise all chains run the model as one batch, if `torch.vmap` can follow it. Few
    posteriors are log-concave, so that is a note here, and no warning.

        def model(data):
            pyro.sample("data", Normal(pyro.sample("mean", Normal(0.0, 1.0)), 1.0).expand([3]).to_event(1), obs=data)

        sample_model(model, (torch.ones(3),), chains=4, seed=0).sites["mean"].mean()   # about 0.75
    """
    result, troubles = sample_model_quietly(model, args, kwargs or {}, sets or {}, options)
    for trouble in troubles:
        warnings.warn(trouble, SamplingWarning, stacklevel=2)
    return result


def sample_model_quietly(
    model: Callable[..., Any],
    args: Sequence[Any],
    kwargs: Mapping[str, Any],
    sets: Mapping[str, ConvexSet],
    options: SampleOptions,
) -> tuple[Samples, list[str]]:
    """Do what `sample_model` does, but return its warnings."""
    if not isinstance(args, tuple | list):
        raise ValueError(f"args must be a tuple of the model's arguments, not {type(args).__name__}; write (data,)")
    check_options("sample_model", options, SampleOptions)
    with own_autograd():
        with torch.enable_grad(), Seeded(0):  # Pyro's first trace draws from the priors
            posterior = _Posterior(Model(model, args, dict(kwargs), sets, validates=False), sets)
        free, troubles = sample_quietly(posterior.energy, posterior.space, **options)
        sites, notes = posterior.sites(free.points), posterior.notes()
        impossible = [IMPOSSIBLE.format(name) for name in posterior.impossible_sites(free.points)]
    doubts = [trouble for trouble in troubles if trouble.startswith(NOT_CONVEX)]
    points = torch.cat([draws.flatten(2) if draws.ndim > 2 else draws[..., None] for draws in sites.values()], -1)
    ess, r_hat = diagnose(points)
    result = replace(free, points=points, ess=ess, r_hat=r_hat, sites=sites, notes=(*free.notes, *notes, *doubts))
    return result, impossible + [trouble for trouble in troubles if trouble not in doubts]


class _Posterior:
    """A model as an energy on one vector: free coordinates for most sites, and its own for a restricted one."""

    def __init__(self, model: Model, sets: Mapping[str, ConvexSet]) -> None:
        latents = Latents(model.start, sets, lambda start: Reals(start.numel()))
        self._model, self._unpacked, self.space = model, latents.unpack, latents.space

    def energy(self, point: Tensor) -> Tensor:
        return self._model(self._unpacked(point))

    def notes(self) -> list[str]:
        pair = self.space.center.expand(2, -1)
        try:
            with Promotion(pair.dtype):
                torch.vmap(self.energy)(pair)
        except Exception as error:  # vmap refuses in many ways
            return [f"the model is run a chain at a time, which is far slower: {str(error).partition('.')[0][:120]}"]
        return []

    def impossible_sites(self, points: Tensor) -> list[str]:
        flat = points.flatten(0, 1)
        with Promotion(flat.dtype), Seeded(0):
            found = [self._model.impossible_sites(self._unpacked(point)) for point in flat[:: len(flat) // CHECKED + 1]]
        return sorted({name for names in found for name in names})

    def sites(self, points: Tensor) -> Sites:
        """From chains × draws × size, in the sites' own coordinates."""

        def constrained(point: Tensor) -> Sites:
            return self._model.constrained(self._unpacked(point))

        flat = torch.cat([self.space.center.to(points)[None], points.flatten(0, 1)])  # there may be no draws
        try:
            with Promotion(flat.dtype):
                sites = torch.vmap(constrained)(flat)
        except RuntimeError:  # the model branches on a value
            with Promotion(flat.dtype):
                each = list(map(constrained, flat))
            sites = {name: torch.stack([values[name] for values in each]) for name in each[0]}
        return {name: sites[name][1:].reshape(points.shape[:2] + sites[name].shape[1:]) for name in self._model.start}
