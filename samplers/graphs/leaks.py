"""Catch a value that reaches the result from the input by a road that no operator shows.

Two calls at different points must run the same operators on the same constants. A constant that differs has come from
the input, through Python or another library, and a graph that took it for fixed would be wrong elsewhere.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..functions.watching import OperatorMode, storage_of, tensors_in

SAMPLED = 4096  # entries of a constant that are compared one by one; the sum stands for the rest


class Recorder(OperatorMode):
    """Logs each operator with its constants. Given an `earlier` log, it follows whatever differs from that."""

    def __init__(self, inputs: Sequence[Tensor], earlier: Sequence[Any] | None = None) -> None:
        super().__init__()
        self.log: list[Any] = []
        self._earlier, self._has_branched = earlier, False
        # Tensors by their storages. They are held, so that no address is used again.
        self._derived = {storage_of(tensor): tensor for tensor in inputs}
        self._leaked: dict[int, Tensor] = {}

    def dispatch(self, func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        if func is torch.ops.aten.detach.default:  # torch adds its own, as references come and go
            return func(*args)
        arguments = [*args, *kwargs.values()]
        storages = {storage_of(tensor) for tensor in tensors_in(arguments)} - {0}
        differs = self._differs(func, self._digest(arguments, with_values=not func.is_view))
        result = func(*args, **kwargs)
        if not storages.isdisjoint(self._derived):  # as the tracer does, or the two calls would reshape differently
            result = _contiguous(result, storages)
        name, outputs = func.overloadpacket.__name__, {storage_of(tensor): tensor for tensor in tensors_in(result)}
        if "empty" in name:  # what was in that memory differs from call to call
            result.zero_()
        if not storages.isdisjoint(self._derived) and not _takes_only_shape(name):
            self._derived |= outputs
        if differs or not storages.isdisjoint(self._leaked):
            self._leaked |= outputs
            self._has_branched |= isinstance(result, bool | int | float)
        return result

    def is_derived(self, tensor: Tensor) -> bool:
        """From the inputs."""
        return storage_of(tensor) in self._derived

    def has_leaked_into(self, result: Tensor) -> bool:
        """Call it once, with the function's result."""
        differs = self._differs(None, self._digest(result, with_values=True))
        return differs or self._has_branched or storage_of(result) in self._leaked

    def _differs(self, func: Any, digest: Any) -> bool:
        self.log.append((func, digest))
        if self._earlier is None:
            return False
        earlier_func, earlier_digest = self._earlier[min(len(self.log), len(self._earlier)) - 1]
        self._has_branched |= func is not earlier_func
        return digest != earlier_digest

    def _digest(self, value: Any, with_values: bool) -> Any:
        if isinstance(value, list | tuple):
            return [self._digest(item, with_values) for item in value]
        if not isinstance(value, Tensor):
            return repr(value)
        if not with_values or not storage_of(value) or storage_of(value) in self._derived:
            return value.shape
        flat = value.detach().reshape(-1)
        sample = flat if len(flat) <= SAMPLED else torch.cat([flat[:: len(flat) // SAMPLED], flat.sum()[None]])
        return value.shape, sample.to(
            "cpu", torch.complex128 if sample.is_complex() else torch.float64
        ).numpy().tobytes()


def _contiguous(result: Any, given: set[int]) -> Any:
    """But for views of the arguments."""
    if isinstance(result, tuple):
        return type(result)([_contiguous(each, given) for each in result])
    return result.contiguous() if isinstance(result, Tensor) and storage_of(result) not in {0, *given} else result


def _takes_only_shape(name: str) -> bool:
    return name.endswith("_like") or name.startswith("new_")
