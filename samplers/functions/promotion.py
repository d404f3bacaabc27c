"""Run a function that holds float32 tensors in float64, without touching them."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

IN_PLACE = frozenset({"__setitem__", "__iadd__", "__isub__", "__imul__", "__itruediv__", "__ipow__", "__set__"})
NARROW = (torch.float32, torch.float16, torch.bfloat16)


class Promotion(TorchFunctionMode):
    """Widens the narrow arguments of any torch call that also has a float64 one. Gradients pass through."""

    def __torch_function__(self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        name = getattr(func, "__name__", "")
        # An in-place call must reach the tensor itself, and not a copy.
        writes = name in IN_PLACE or (name.endswith("_") and not name.endswith("__")) or "out" in kwargs
        if not writes and _has_float64((*args, *kwargs.values())):
            args, kwargs = _widen(args), {key: _widen(value) for key, value in kwargs.items()}
        return func(*args, **kwargs)


def _has_float64(value: Any) -> bool:
    if isinstance(value, Tensor):
        return value.dtype == torch.float64
    return type(value) in (list, tuple) and any(map(_has_float64, value))


def _widen(value: Any) -> Any:
    if isinstance(value, Tensor):
        # Autograd refuses to keep a tensor that was made under `inference_mode`, but takes its copy.
        return value.double() if value.dtype in NARROW else value.clone() if value.is_inference() else value
    return type(value)(map(_widen, value)) if type(value) in (list, tuple) else value
