"""Watch the torch calls that a function makes, for what its values alone do not show."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes


class Watch(TorchFunctionMode):
    """`narrowest` is the coarsest dtype that the arguments pass through, and `learned` holds tensors that need grad."""

    def __init__(self, *args: Tensor) -> None:
        super().__init__()
        self.narrowest = torch.float64
        self.names: set[str] = set()  # of the calls that the arguments reach
        self.learned: list[Tensor] = []
        self._reached = {id(arg): arg for arg in args}  # the tensors are kept, so that no id is used twice

    def __torch_function__(self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        given = list(tensors_in((args, list((kwargs or {}).values()))))
        self.learned += [tensor for tensor in given if tensor.requires_grad]
        if any(id(tensor) in self._reached for tensor in given):
            self.names.add(getattr(func, "__name__", ""))
            for tensor in filter(torch.is_floating_point, tensors_in(result)):
                self._reached[id(tensor)] = tensor
                self.narrowest = max(self.narrowest, tensor.dtype, key=lambda dtype: torch.finfo(dtype).eps)
        return result


class Reads(TorchFunctionMode):
    """`tensors` are those of floating point that a function uses, and has neither made nor been given as `args`."""

    def __init__(self, *args: Tensor) -> None:
        super().__init__()
        self.tensors: list[Tensor] = []
        self._known = {id(arg): arg for arg in args}

    def __torch_function__(self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        given = list(tensors_in((args, list((kwargs or {}).values()))))
        self.tensors += [tensor for tensor in given if id(tensor) not in self._known and tensor.is_floating_point()]
        self._known |= {id(tensor): tensor for tensor in (*given, *tensors_in(result))}
        return result


class OperatorMode(TorchDispatchMode):
    """Sees each ATen operator that a function runs."""

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # otherwise the first use imports the compiler, which takes seconds

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        with torch._C.DisableTorchFunction():  # under TorchScript, the function modes are still on here
            return self.dispatch(func, args, kwargs or {})

    def dispatch(self, func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        raise NotImplementedError


@contextmanager
def untraced() -> Iterator[None]:
    """For a set's own work within a function that is being watched, which is no part of that function's graph."""
    modes = [torch.overrides._pop_mode() for _ in torch.overrides._get_current_function_mode_stack()]
    try:
        with _disable_current_modes():
            yield
    finally:
        for mode in reversed(modes):
            torch.overrides._push_mode(mode)


def tensors_in(value: Any) -> Iterator[Tensor]:
    if isinstance(value, Tensor):
        yield value
    elif isinstance(value, list | tuple):
        for item in value:
            yield from tensors_in(item)


def storage_of(tensor: Tensor) -> int:
    """The address of its memory, which its views share; 0 if it has none of its own."""
    try:
        return tensor.untyped_storage().data_ptr() if tensor.numel() else 0
    except (RuntimeError, NotImplementedError):  # sparse, or wrapped by vmap
        return 0
