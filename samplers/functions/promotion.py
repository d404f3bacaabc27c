"""Run a function that holds float32 tensors in float64, without touching them."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

IN_PLACE = frozenset({"__setitem__", "__iadd__", "__isub__", "__imul__", "__itruediv__", "__ipow__", "__set__"})
NARROW = (torch.float32, torch.float16, torch.bfloat16)


def writes_in_place(name: str) -> bool:
    return name in IN_PLACE or (name.endswith("_") and not name.endswith("__"))


class Promotion(TorchFunctionMode):
    """Widens the narrower arguments of any torch call that also has one of `dtype`. Gradients pass through."""

    def __init__(self, dtype: torch.dtype = torch.float64) -> None:
        super().__init__()
        self._dtype = dtype

    def __torch_function__(self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        # An in-place call must reach the tensor itself, and not a copy.
        writes = writes_in_place(getattr(func, "__name__", "")) or "out" in kwargs
        if not writes and self._has_wide((*args, *kwargs.values())):
            args, kwargs = self._widen(args), {key: self._widen(value) for key, value in kwargs.items()}
        return func(*args, **kwargs)

    def _has_wide(self, value: Any) -> bool:
        if isinstance(value, Tensor):
            return value.dtype == self._dtype
        return type(value) in (list, tuple) and any(map(self._has_wide, value))

    def _widen(self, value: Any) -> Any:
        if isinstance(value, Tensor):
            # Autograd refuses to keep a tensor that was made under `inference_mode`, but takes its copy.
            return value.to(self._dtype) if value.dtype in NARROW else value.clone() if value.is_inference() else value
        return type(value)(map(self._widen, value)) if type(value) in (list, tuple) else value
