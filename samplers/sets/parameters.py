"""A module's trainable parameters as a set."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

import torch
from torch import Tensor, nn

from ..core.process import LENDING
from ..core.tensors import as_tensor
from ..functions.conventions import unwrapped_module
from ..functions.substitution import Layout, StandIn
from ..geometry.convex_set import ConvexSet
from .ball import Ball
from .unbounded import Reals


class Parameters(ConvexSet):
    """A module's trainable parameters, flattened, within a Euclidean `radius` of their present values if one is given.

    A function on this set gets the module, which has the point as its parameters for the length of the
    call, under whatever name they are reached. Parameters that share memory are one. Only `load` changes the module.

        space = Parameters(model)
        solution = minimax(lambda model, q: q @ losses(model), space, Simplex(groups))
        space.load(solution.x)
    """

    def __new__(cls, module: Any = None, radius: float | None = None) -> Parameters:
        return object.__new__(cls if cls is not Parameters else _Free if radius is None else _Near)

    def __init__(self, module: nn.Module, radius: float | None = None) -> None:
        module = unwrapped_module(module)
        if not isinstance(module, nn.Module) or isinstance(module, torch.jit.ScriptModule):
            raise ValueError(f"this needs a torch module that is not scripted, not {type(module).__name__}")
        with LENDING:
            trained = [weights for weights in module.parameters() if weights.requires_grad]
        if not trained:
            raise ValueError("the module has no parameter that requires grad; unfreeze those that are to vary")
        if any(map(nn.parameter.is_lazy, trained)) or any(weights.is_complex() for weights in trained):
            raise ValueError(
                "the weights must be real and of known shapes; call a lazy module once, and split complex weights"
            )
        self._module, self._layout = module, Layout(trained)
        present = as_tensor("the module's parameters", self._layout.flattened())
        if radius is None:
            ConvexSet.__init__(self, present)
        else:
            Ball.__init__(self, present, radius)  # type: ignore[arg-type]

    def __repr__(self) -> str:
        return f"Parameters({type(self._module).__name__}, {self.size:,} numbers)"

    def load(self, point: Any) -> nn.Module:
        """Write a point, such as `solution.x`, into the module, and return the module."""
        flat = as_tensor("the point", point)
        if flat.shape != self.shape:
            raise ValueError(
                f"the module has {self.size:,} trainable numbers, but the point has shape {tuple(flat.shape)}"
            )
        self._layout.write(flat)
        return self._module

    def point_context(self) -> Callable[[Tensor], AbstractContextManager[Any]]:
        return StandIn(self._layout, self._module)

    def rounded_as_stored(self, point: Tensor) -> Tensor:
        return self._layout.rounded(point)


def weights_of(space: Parameters, module: nn.Module | None) -> Tensor:
    """The present point of the set's own module, or of another of the same build, such as a checkpoint."""
    first, other = space._module, unwrapped_module(module)
    if other is None or other is first:
        return space._layout.flattened()
    with LENDING:
        ours, theirs = dict(first.named_parameters()), dict(other.named_parameters())
    names = {id(weights): name for name, weights in ours.items()}
    if ours.keys() != theirs.keys() or any(weights.shape != theirs[name].shape for name, weights in ours.items()):
        raise ValueError(
            f"this {type(other).__name__} does not have the names and shapes of the parameters of {space!r}"
        )
    return space._layout.flattened(lambda weights: theirs[names[id(weights)]].detach())


def module_and_gradient(space: Parameters) -> tuple[nn.Module, Tensor | None]:
    """The set's own module, and what `backward` has left on its weights, as a point."""
    module = space._module
    if all(weights.grad is None for weights in module.parameters()):
        return module, None
    return module, space._layout.flattened(
        lambda weights: 0 * weights.detach() if weights.grad is None else weights.grad
    )


class _Free(Parameters, Reals):
    """Weights with no bound."""


class _Near(Parameters, Ball):
    """Weights within a radius of the module's own."""
