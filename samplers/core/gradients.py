"""Ties between a set's points and the tensors that define the set."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .tensors import is_functionalizing, outside_transform


def motion(source: Any, like: Tensor) -> Tensor:
    """Zero, with the gradient of `source` if that is a tensor."""
    return (source - source.detach()).to(like) if isinstance(source, Tensor) else like.new_zeros(())


def refusing_gradient(points: Tensor, sources: Sequence[Tensor], name: str) -> Tensor:
    """The points. A backward pass that needs their dependence on `sources` raises, where it would be wrong."""
    return points + _Refusal.apply(name, *sources).to(points) if sources else points


class _Refusal(torch.autograd.Function):
    """Zero, with a backward pass that raises."""

    @staticmethod
    def forward(ctx: Any, name: str, *sources: Tensor) -> Tensor:
        ctx.set_name = name
        return sources[0].new_zeros(())

    @staticmethod
    def backward(ctx: Any, *_: Tensor) -> Any:
        raise ValueError(
            f"the value depends on tensors that define {ctx.set_name}, and cannot be differentiated through them. "
            "Detach them (or freeze the module), or move that constraint into the payoff with a multiplier"
        )


def constant_of(rule: Callable[[Tensor], Tensor], values: Tensor) -> Tensor:
    """rule(values) in their shape and dtype, with no gradient. It sees plain tensors, under `torch.func` too."""
    if is_functionalizing():  # that transform has no rule for a custom function
        return outside_transform(partial(constant_of, rule), values)
    return _Constant.apply(rule, values.detach())


class _Constant(torch.autograd.Function):
    """For a rule that treats the leading dimensions as a batch."""

    @staticmethod
    def forward(rule: Callable[[Tensor], Tensor], values: Tensor) -> Tensor:
        return rule(values).to(values).reshape(values.shape)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        ctx.mark_non_differentiable(output)

    @staticmethod
    def vmap(info: Any, in_dims: Any, rule: Callable[[Tensor], Tensor], values: Tensor) -> tuple[Tensor, int]:
        return _Constant.apply(rule, values.movedim(in_dims[1], 0)), 0


def pulled_back(outputs: Sequence[Tensor], weights: Sequence[Tensor], leaf: Tensor) -> Tensor:
    """The gradient of Σ weights · outputs. Autograd's own way to weigh them imports SymPy, which is slow."""
    with torch.enable_grad():
        total = torch.stack([(output * weight).sum() for output, weight in zip(outputs, weights)]).sum()
    return torch.autograd.grad(total, leaf)[0]
