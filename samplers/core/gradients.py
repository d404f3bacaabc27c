"""Ties between a set's points and the tensors that define the set."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .tensors import is_functionalizing, outside_transform

NOT_THROUGH = (
    "the result depends on tensors that define {}, and cannot be differentiated through them. "
    "Detach them (or freeze the module), or move that constraint into the objective with a multiplier"
)
NOT_TWICE = "the second derivative of {} is not available; differentiate it once, or take differences of its gradients"


def motion(source: Any, like: Tensor) -> Tensor:
    """Zero, with the gradient of `source` if that is a tensor."""
    return (source - source.detach()).to(like) if isinstance(source, Tensor) else like.new_zeros(())


def refusing_gradient(points: Tensor, sources: Sequence[Tensor], name: str) -> Tensor:
    """The points. A backward pass that needs their dependence on `sources` raises, where it would be wrong."""
    return points + _Refusal.apply(NOT_THROUGH.format(name), *sources).to(points) if sources else points


class _Refusal(torch.autograd.Function):
    """Zero, with a backward pass that raises."""

    @staticmethod
    def forward(ctx: Any, message: str, *sources: Tensor) -> Tensor:
        ctx.message = message
        return sources[0].new_zeros(())

    @staticmethod
    def backward(ctx: Any, *_: Tensor) -> Any:
        raise ValueError(ctx.message)


def first_order_only(result: Tensor, name: str) -> Tensor:
    """The same tensor, whose graph is right to first order only. A gradient of its gradient raises."""
    return _FirstOrder.apply(result, name) if result.requires_grad else result


class _FirstOrder(torch.autograd.Function):
    """The identity. A backward pass that is itself recorded gets a refusal that depends on all that the result does."""

    @staticmethod
    def forward(result: Tensor, name: str) -> Tensor:
        return result.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        ctx.result, ctx.message = inputs[0], NOT_TWICE.format(inputs[1])

    @staticmethod
    def backward(ctx: Any, *weights: Tensor) -> tuple[Tensor, None]:
        return weights[0] + _Refusal.apply(ctx.message, ctx.result) if torch.is_grad_enabled() else weights[0], None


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
