"""Indexing by the point's own values, rewritten during a trace into operators whose shapes never change.

v[v.argmax()]      becomes  v.amax()
f(v[mask]).sum()   becomes  where(mask, f(v), 0).sum(),  for any f that works entry by entry
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..functions.watching import tensors_in
from .expressions import Untraceable

EXTREMES = {"argmax": torch.amax, "argmin": torch.amin}
ENTRYWISE = """add sub mul div neg abs pow square sqrt exp log log1p relu softplus xlogy __pow__ __radd__ __rsub__
    __rmul__ __rdiv__ __rtruediv__"""


class VaryingIndices:
    """`varies` says whether a tensor has come from the point. The tensors are kept, so that no id is used twice."""

    def __init__(self, varies: Callable[[Tensor], bool]) -> None:
        self._varies = varies
        self._extremes: dict[int, tuple[Tensor, Tensor, Tensor]] = {}  # an index, its vector, and the entry there
        self._selections: dict[int, tuple[Tensor, Tensor]] = {}  # every entry, and the mask of those that were chosen

    def call(self, name: str, func: Callable[..., Any], args: Any, kwargs: dict[str, Any]) -> Any:
        if self._selections and any(id(each) in self._selections for each in tensors_in([args, [*kwargs.values()]])):
            return self._on_selection(name, func, args, kwargs)
        if name in EXTREMES and args and args[0].ndim == 1 and self._varies(args[0]) and not args[0].is_inference():
            index = func(*args, **kwargs)
            self._extremes[id(index)] = index, args[0], EXTREMES[name](args[0]).reshape(index.shape)
            return index
        if name.endswith("_") and name != "__getitem__" and args and isinstance(args[0], Tensor):
            self._forget_if_written(name)
        if name in ("__getitem__", "masked_select") and len(args) == 2 and isinstance(args[1], Tensor):
            values, index = args
            if id(index) in self._extremes and self._extremes[id(index)][1] is values:
                return self._extremes[id(index)][2].clone()
            if index.dtype == torch.bool and index.shape == values.shape and self._varies(index):
                return self._selected(values.clone(), index.clone())
        return func(*args, **kwargs)

    def _forget_if_written(self, name: str) -> None:
        if not name.startswith("__") or name.startswith(("__i", "__set")):
            self._extremes.clear()

    def _selected(self, values: Tensor, mask: Tensor) -> Tensor:
        self._selections[id(values)] = values, mask
        return values

    def _on_selection(self, name: str, func: Callable[..., Any], args: Any, kwargs: dict[str, Any]) -> Tensor:
        given = [each for each in tensors_in([args, [*kwargs.values()]]) if id(each) in self._selections or each.ndim]
        masks = {id(self._selections[id(each)][1]) if id(each) in self._selections else None for each in given}
        if len(masks) > 1 or not (name in ENTRYWISE.split() or (name == "sum" and len(args) == 1 and not kwargs)):
            raise Untraceable(f"`{name}` of the entries that a varying mask selects")
        mask = self._selections[id(given[0])][1]
        if name == "sum":
            return torch.where(mask, args[0], 0).sum()
        return self._selected(func(*args, **kwargs), mask)
