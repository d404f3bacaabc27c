"""A Pyro model as a potential on free coordinates, whose supports may depend on other sites."""

from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from typing import Any

import pyro
import torch
from pyro import poutine
from pyro.infer.mcmc.util import initialize_model
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import prune_subsample_sites
from torch import Tensor
from torch.distributions import biject_to, constraints
from torch.distributions.transforms import identity_transform

from ..core.process import LENDING
from ..geometry.convex_set import ConvexSet, check_set
from ..sets.product import Product

Sites = dict[str, Tensor]


class Model:
    """`restricted` sites stay in their own coordinates. The others go to R^n, as under Pyro's kernels.

    Pyro fixes each site's transform from one trace, which is wrong for b ~ U(0, a). Such a site's transform is taken
    afresh in each run of the model. Unless it `validates`, its distributions skip their argument checks.
    """

    def __init__(
        self, model: Callable[..., Any], args: Any, kwargs: Any, restricted: Collection[str], validates: bool = True
    ) -> None:
        self._validates = validates
        with self._running():
            self._trace(model, args, kwargs, restricted)

    @contextmanager
    def _running(self) -> Iterator[None]:
        """Pyro has one stack of handlers and one switch for validation, so threads take turns."""
        with LENDING, nullcontext() if self._validates else pyro.validation_enabled(False):
            yield

    def _trace(self, model: Callable[..., Any], args: Any, kwargs: Any, restricted: Collection[str]) -> None:
        self.start, _, _, trace = initialize_model(model, args, kwargs)
        unknown = set(restricted) - set(self.start)
        if unknown:
            raise ValueError(f"the model has no latent site {sorted(unknown)[0]!r}; it has {', '.join(self.start)}")
        self._run, self._restricted = lambda: model(*args, **kwargs), restricted
        self._supports = {name: trace.nodes[name]["fn"].support for name in self.start}
        self._fixed = not any(map(_has_parameters, self._supports.values()))
        values = {name: trace.nodes[name]["value"].detach() for name in self.start}
        self.start.update({name: values[name] for name in restricted})
        self._potential: Callable[[Sites], Tensor] = self._minus_log_joint
        if any(name not in self.start for name in prune_subsample_sites(trace).stochastic_nodes):
            plain = dict.fromkeys(self.start, identity_transform)  # Pyro's own potential sums discrete sites out
            self._potential = initialize_model(model, args, kwargs, plain, initial_params=values)[1]

    def _minus_log_joint(self, values: Sites) -> Tensor:
        """Unlike Pyro's potential, `torch.vmap` can follow this."""
        trace = poutine.trace(poutine.condition(self._run, values)).get_trace()
        trace.compute_log_prob()
        return -sum(
            (site["log_prob_sum"] for site in trace.nodes.values() if site["type"] == "sample"),
            torch.zeros((), device="cpu"),
        )

    def impossible_sites(self, free: Sites) -> list[str]:
        """The observed sites whose values lie outside their supports, of which `log_prob` takes no notice."""
        with self._running():
            trace = poutine.trace(poutine.condition(self._run, self._constrained(free)[0])).get_trace()
        return [name for name, site in trace.nodes.items() if name not in free and _is_impossible(site)]

    def constrained(self, free: Sites) -> Sites:
        """Map free coordinates to the sites' own values."""
        with self._running():
            return self._constrained(free)[0]

    def _constrained(self, free: Sites) -> tuple[Sites, Any]:
        """The sites' values and the log-Jacobian, which is −∞ where a restricted site leaves its prior's support."""
        placing = _Placing(free, self._restricted)
        try:
            if self._fixed:
                for name, support in self._supports.items():
                    placing.place(name, support)
            else:
                with poutine.block(), placing:
                    self._run()
        except _Outside:
            return free, -torch.inf
        return placing.values, placing.log_jacobian

    def __call__(self, free: Sites) -> Tensor:
        try:
            with self._running():
                values, log_jacobian = self._constrained(free)
                outside = isinstance(log_jacobian, float) and log_jacobian < 0
                return torch.full((), torch.inf, device="cpu") if outside else self._potential(values) - log_jacobian
        except ValueError as error:
            if "to satisfy the constraint" not in str(error) and "within the support" not in str(error):
                raise
            return torch.full((), torch.inf, device="cpu")  # far out, a transform rounds onto the support's edge


class Latents:
    """The latent sites as one point of a product set. A site with no set of its own gets `free_set` of its start."""

    def __init__(self, starts: Sites, sets: Mapping[str, ConvexSet], free_set: Callable[[Tensor], ConvexSet]) -> None:
        if not starts:
            raise ValueError(
                "there is no continuous latent site to sample; with a potential_fn, give `sets`, or `initial_params` "
                "to MCMC"
            )
        for name, space in sets.items():
            if check_set(f"sets[{name!r}]", space).shape != starts[name].shape:
                raise ValueError(f"site {name!r} has shape {tuple(starts[name].shape)}, but its set has {space.shape}")
        self.starts, self.parts = starts, {name: sets.get(name) or free_set(start) for name, start in starts.items()}
        self.space = Product(*self.parts.values())

    def unpack(self, point: Tensor) -> Sites:
        if point.ndim != 1:  # or a batch would be broadcast against the model's own dimensions
            raise ValueError("the model takes one point at a time")
        pieces = zip(self.starts.items(), self.space.split(point))
        return {name: piece.reshape(start.shape) for (name, start), piece in pieces}


class _Outside(Exception):
    """A restricted site's value lies outside its prior's support."""


class _Placing(Messenger):
    """Gives each latent site its value from free coordinates, and adds up the log-Jacobians."""

    def __init__(self, free: Sites, restricted: Collection[str]) -> None:
        super().__init__()
        self.free, self.restricted = free, restricted
        self.values: Sites = {}
        self.log_jacobian: Any = 0.0

    def place(self, name: str, support: Any) -> Tensor:
        value = self.free[name]
        if name not in self.restricted:
            transform = biject_to(support)
            value = transform(value)
            self.log_jacobian = self.log_jacobian + transform.log_abs_det_jacobian(self.free[name], value).sum()
        elif not _is_everywhere(support) and not support.check(value).all():
            raise _Outside
        self.values[name] = value
        return value

    def _pyro_sample(self, msg: Any) -> None:
        if msg["name"] in self.free:
            msg["value"] = self.place(msg["name"], msg["fn"].support)


def _is_impossible(site: Any) -> bool:
    if not site.get("is_observed") or site.get("mask") is not None:
        return False
    try:
        return not site["fn"].support.check(site["value"]).all()
    except (NotImplementedError, AttributeError):  # it states no support
        return False


def _is_everywhere(support: Any) -> bool:
    """Such a support needs no test, and so no branch that would stop `torch.vmap`."""
    return (
        _is_everywhere(support.base_constraint)
        if isinstance(support, constraints.independent)
        else support is constraints.real
    )


def _has_parameters(support: Any) -> bool:
    parts = [part for held in vars(support).values() for part in (held if isinstance(held, list) else [held])]
    nested = (part for part in parts if isinstance(part, torch.distributions.constraints.Constraint))
    return any(isinstance(part, Tensor) for part in parts) or any(map(_has_parameters, nested))
