"""Watch the torch calls that a function makes, for what its values alone do not show."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, Self

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes, _pop_mode, _push_mode


class Watch(TorchFunctionMode):
    """Records what a function does with its `args`, and which other tensors it uses.

    `names` are those of the calls that the arguments reach, and `narrowest` is the coarsest dtype that they pass
    through. `read` holds the floating-point tensors that the function has neither made nor been given.
    """

    def __init__(self, *args: Tensor) -> None:
        super().__init__()
        self.narrowest = torch.float64
        self.names: set[str] = set()
        self.read: list[Tensor] = []
        self._known = {id(arg): arg for arg in args}  # the tensors are kept, so that no id is used twice
        self._reached = set(self._known)

    def __torch_function__(self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        given = list(tensors_in((args, list((kwargs or {}).values()))))
        self.read += [tensor for tensor in given if id(tensor) not in self._known and tensor.is_floating_point()]
        self._known |= {id(tensor): tensor for tensor in (*given, *tensors_in(result))}
        if any(id(tensor) in self._reached for tensor in given):
            self.names.add(getattr(func, "__name__", ""))
            for tensor in filter(torch.is_floating_point, tensors_in(result)):
                self._reached.add(id(tensor))
                self.narrowest = max(self.narrowest, tensor.dtype, key=lambda dtype: torch.finfo(dtype).eps)
        return result


class OperatorMode(TorchDispatchMode):
    """Sees each ATen operator that a function runs."""

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # otherwise the first use imports the compiler, which takes seconds

    # The base class also saves and restores flags of the whole process, which overlapping threads would leave set.
    def __enter__(self) -> Self:
        _push_mode(self)
        return self

    def __exit__(self, *details: Any) -> None:
        _pop_mode()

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
