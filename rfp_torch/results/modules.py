"""A module as numbers, and those numbers as a module again."""

import copy
from collections.abc import Sequence
from functools import reduce

import torch
from torch import Tensor, nn

from samplers.core.process import LENDING
from samplers.functions.conventions import unwrapped_module

MOST_COPIED = 2**22  # frozen weights, past which the template shares them with the user's module
LARGEST_STATE = 2**16  # numbers in a buffer; a larger one is data, and not a statistic that training moves


class Template:
    """A private copy of a module, and the layout of its state: the `trained` weights, and then its small buffers.

    The buffers, such as a batch norm's statistics, belong to a strategy as its weights do.
    """

    def __init__(self, module: nn.Module, trained: Sequence[Tensor] | None = None) -> None:
        module = unwrapped_module(module)
        with LENDING:
            named = dict(module.named_parameters())
            chosen = {id(each) for each in trained or named.values() if trained or each.requires_grad}
            self.names = [name for name, weights in named.items() if id(weights) in chosen]
            frozen = [weights for weights in named.values() if id(weights) not in chosen]
            self.module = _copied(module, frozen if sum(map(Tensor.numel, frozen)) > MOST_COPIED else ())
        if not self.names:
            raise ValueError("the module has no parameter that requires grad; unfreeze those that are to be trained")
        self.buffer_names = [
            name
            for name, buffer in self.module.named_buffers()
            if buffer.numel() <= LARGEST_STATE and (buffer.is_floating_point() or name.endswith("num_batches_tracked"))
        ]
        state = self.weights_of(self.module) + self.buffers_of(self.module)
        self.sizes, self.size = [part.numel() for part in state], sum(named[name].numel() for name in self.names)
        self.dtype = reduce(torch.promote_types, (part.dtype for part in state), torch.float32)

    def weights_of(self, module: nn.Module) -> list[Tensor]:
        return [module.get_parameter(name) for name in self.names]

    def buffers_of(self, module: nn.Module) -> list[Tensor]:
        return [module.get_buffer(name) for name in self.buffer_names]

    def state_of(self, module: nn.Module) -> Tensor:
        """Flatten a module of the same build."""
        module, own = unwrapped_module(module), self.module
        with LENDING:
            if _shapes(module) != _shapes(own):
                raise ValueError(
                    f"this {type(module).__name__} does not have the names and shapes of the player's parameters"
                )
            parts = self.weights_of(module) + self.buffers_of(module)
        return torch.cat([part.detach().flatten().to(parts[0].device, self.dtype) for part in parts])

    def has_frozen_weights_of(self, module: nn.Module) -> bool:
        theirs = dict(unwrapped_module(module).named_parameters())
        frozen = ((ours, theirs.get(name)) for name, ours in self.module.named_parameters() if name not in self.names)
        return all(ours is other or (other is not None and ours.equal(other.to(ours))) for ours, other in frozen)

    def working_copy(self) -> nn.Module:
        """Copy the module, but for its frozen weights, which no training changes."""
        return _copied(self.module, [each for name, each in self.module.named_parameters() if name not in self.names])

    def instance(self, point: Tensor, buffers: Tensor | None = None, shares_frozen: bool = False) -> nn.Module:
        """Make a copy with these weights, and with these buffers if they are given."""
        module = self.working_copy() if shares_frozen else _copied(self.module, ())
        state = point.flatten() if buffers is None else torch.cat([point.flatten(), buffers.to(point)])
        targets = self.weights_of(module) + ([] if buffers is None else self.buffers_of(module))
        with torch.no_grad():
            for target, part in zip(targets, state.split(self.sizes[: len(targets)])):
                target.copy_(part.view(target.shape))
        return module


def _shapes(module: nn.Module) -> dict[str, torch.Size]:
    return {name: weights.shape for name, weights in module.named_parameters()}


def _copied(module: nn.Module, shared: Sequence[Tensor]) -> nn.Module:
    """Tensors that a call has left on a module, such as a pruned weight, have graphs, which `deepcopy` refuses."""
    left = (value for layer in module.modules() for value in vars(layer).values() if isinstance(value, Tensor))
    memo = {id(each): each for each in shared} | {id(each): each.detach().clone() for each in left if not each.is_leaf}
    try:
        twin = copy.deepcopy(module, memo)
    except Exception as error:  # a module may hold anything
        raise ValueError(
            f"the {type(module).__name__} cannot be copied ({type(error).__name__}: {error}); "
            "keep files, locks and the like outside the module"
        ) from error
    return twin
