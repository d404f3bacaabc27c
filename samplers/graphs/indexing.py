"""Indexing by the point's own values, rewritten during a trace into operators whose shapes never change.

v[v.argmax()]      becomes  v.amax()
f(v[mask]).sum()   becomes  where(mask, f(v), 0).sum(),  for any f that works entry by entry
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..functions.watching import storage_of, tensors_in
from .expressions import Untraceable

EXTREMES = {"argmax": torch.amax, "argmin": torch.amin}
ENTRYWISE = """add sub mul div neg abs pow square sqrt exp log log1p relu softplus xlogy __pow__ __radd__ __rsub__
    __rmul__ __rdiv__ __rtruediv__"""


def _contents(tensor: Tensor) -> tuple[int, ...] | None:
    """Equal for two views of the same entries in the same order, unless those were written in between."""
    if tensor.is_inference():  # whose writes are not counted
        return None
    layout = (tensor.numel(),) if tensor.is_contiguous() else (*tensor.shape, *tensor.stride())
    return storage_of(tensor), int(tensor.storage_offset()), *layout, tensor._version


class VaryingIndices:
    """`varies` says whether a tensor has come from the point. The tensors are kept, so no address is used twice."""

    def __init__(self, varies: Callable[[Tensor], bool]) -> None:
        self._varies, self._kept = varies, list[Tensor]()
        self._extremes: dict[tuple[Any, Any], Tensor] = {}  # by the contents of a tensor and of the index into it
        self._masks: dict[Any, Tensor] = {}  # a copy of each, by its contents
        self._selections: dict[int, tuple[Tensor, Tensor]] = {}  # every entry, and the mask of those that were chosen

    def call(self, name: str, func: Callable[..., Any], args: Any, kwargs: dict[str, Any]) -> Any:
        if self._selections and any(id(each) in self._selections for each in tensors_in([args, [*kwargs.values()]])):
            return self._on_selection(name, func, args, kwargs)
        if name in EXTREMES and args and self._varies(args[0]) and _contents(args[0]):
            index = func(*args, **kwargs)
            if args[0].ndim == 1 or (len(args) == 1 and not kwargs):
                self._extremes[_contents(args[0]), _contents(index)] = EXTREMES[name](args[0]).reshape(index.shape)
                self._kept += [args[0], index]
            return index
        if name in ("__getitem__", "masked_select") and len(args) == 2 and isinstance(args[1], Tensor):
            values, index = args
            if self._extremes and values.ndim == 1 and (key := (_contents(values), _contents(index))) in self._extremes:
                return self._extremes[key].reshape(index.shape).clone()
            if index.dtype == torch.bool and index.shape == values.shape and self._varies(index):
                self._kept.append(index)
                return self._selected(
                    values.clone(), self._masks.setdefault(_contents(index) or object(), index.clone())
                )
        return func(*args, **kwargs)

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
