"""Give each of several modules its own copy of the trainable tensors that they share."""

import copy
import itertools
from collections.abc import Collection, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ..core.errors import PayoffError
from ..core.process import LENDING
from .substitution import Layout, StandIn
from .watching import storage_of, tensors_in


def separated(contexts: Sequence[Any]) -> list[Any]:
    """Return point contexts that are independent, even if one's module holds memory that another trains.

    Each such module is replaced by a copy. The copy has its own version of the shared tensors, and keeps the others.
    The originals of the shared tensors then belong to no point, so a function that reads them is refused.
    """
    stand_ins = [context for context in contexts if isinstance(context, StandIn)]
    if len(stand_ins) < 2:
        return list(contexts)
    with LENDING:
        shared = {
            storage_of(tensor)
            for trainer, holder in itertools.permutations(stand_ins, 2)
            for tensor in _tensors_of(holder)
            if trainer.layout.overlaps(tensor)
        }
        return [
            _with_own_memory(context, shared)
            if context in stand_ins and not shared.isdisjoint(map(storage_of, _tensors_of(context)))
            else context
            for context in contexts
        ]


def _with_own_memory(context: StandIn, shared: Collection[int]) -> StandIn:
    """Copy the module, with new memory for the storages at the `shared` addresses. Ties and views are preserved."""
    storages: dict[int, Tensor] = {}

    def counterpart(tensor: Tensor) -> Tensor:
        address = storage_of(tensor)
        if address not in shared:
            return tensor
        if address not in storages:
            storages[address] = tensor.detach().new_empty(0).set_(tensor.untyped_storage().clone())
        view = storages[address].as_strided(tensor.shape, tensor.stride(), tensor.storage_offset())
        return nn.Parameter(view, tensor.requires_grad) if isinstance(tensor, nn.Parameter) else view

    memo = {id(tensor): counterpart(tensor) for tensor in _tensors_of(context)}
    layout = Layout([memo[id(weights)] for weights in context.layout.trained])
    try:
        with torch.no_grad():
            module = copy.deepcopy(context.module, memo)
    except Exception as error:  # a module may hold anything
        raise PayoffError(
            f"two modules share trainable weights, and the {type(context.module).__name__} cannot be copied to "
            f"separate them ({type(error).__name__}: {error}); build a second module, and load the first one's state"
        ) from error
    return StandIn(layout, module, ambiguous=shared)


def _tensors_of(context: StandIn) -> list[Tensor]:
    """List the parameters, the buffers, and the tensors in attributes, such as a pruned weight."""
    module = context.module
    attributes = [value for layer in module.modules() for value in vars(layer).values()]
    entries = [list(value.values()) if isinstance(value, dict) else value for value in attributes]
    return [*context.layout.trained, *module.parameters(), *module.buffers(), *tensors_in(entries)]
