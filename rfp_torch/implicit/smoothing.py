"""Run a torch function with its kinks rounded off, so that autograd sees what holds a solution on one.

Every kink is built from |u|, which becomes √(u² + δ²). That is convex, keeps the signs of relu and its kin, and is
exact to δ. At a solution that sits on a kink, its curvature of 1/δ acts as the constraint u = 0 would.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from samplers.functions.promotion import writes_in_place
from samplers.functions.watching import tensors_in

BISECTIONS = 56  # for the level of the k largest


class Smoothing(TorchFunctionMode):
    """Each method is the smooth form of torch's function of that name. One that gives None leaves the call as it is.

    δ is `width` times the kink's own unit: `units` has one for each such call in turn. `arguments` keeps what they got.
    """

    def __init__(self, width: float, units: Sequence[float] = ()) -> None:
        super().__init__()
        self._share, self._width, self._units = width, width, iter(units)
        self.arguments: list[list[Tensor]] = []

    def __torch_function__(self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = getattr(func, "__name__", ""), kwargs or {}
        writes, name = writes_in_place(name) or kwargs.get("inplace"), name.strip("_")
        if (name := ALIASES.get(name, name)) not in SMOOTHED or "out" in kwargs:
            return func(*args, **kwargs)
        named = {ALIASES.get(key, key): value for key, value in kwargs.items() if key != "inplace"}
        u, *others = args or [named.pop("input", None)]
        if not (isinstance(u, Tensor) and u.is_floating_point()):
            return func(*args, **kwargs)
        self.arguments.append(list(tensors_in([u, others, list(named.values())])))
        self._width = self._share * next(self._units, 1.0)
        result = getattr(self, name)(u.clone() if writes else u, *others, **named)
        return func(*args, **kwargs) if result is None else u.copy_(result) if writes else result

    def abs(self, u: Tensor) -> Tensor:
        return (u * u + self._width**2).sqrt()

    def relu(self, u: Tensor) -> Tensor:
        """(u + |u|) / 2, in a form that keeps its digits below 0."""
        size = self.abs(u)
        return torch.where(u > 0, (u + size) / 2, self._width**2 / 2 / (size - torch.where(u > 0, 0, u)))

    def leaky_relu(self, u: Tensor, negative_slope: float = 0.01) -> Tensor:
        return negative_slope * u + (1 - negative_slope) * self.relu(u)

    def maximum(self, u: Tensor, other: Any) -> Tensor:
        is_first = u >= other
        return torch.where(is_first, u, other) + self.relu(torch.where(is_first, other - u, u - other))

    def minimum(self, u: Tensor, other: Any) -> Tensor:
        return -self.maximum(-u, -other)

    def clamp(self, u: Tensor, min: Any = None, max: Any = None) -> Tensor:
        u = u if min is None else self.maximum(u, min)
        return u if max is None else self.minimum(u, max)

    def clamp_min(self, u: Tensor, min: Any) -> Tensor:
        return self.maximum(u, min)

    def clamp_max(self, u: Tensor, max: Any) -> Tensor:
        return self.minimum(u, max)

    def relu6(self, u: Tensor) -> Tensor:
        return self.clamp(u, 0.0, 6.0)

    def hardtanh(self, u: Tensor, min_val: float = -1.0, max_val: float = 1.0) -> Tensor:
        return self.clamp(u, min_val, max_val)

    def amax(self, u: Tensor, dim: Any = None, keepdim: bool = False) -> Tensor:
        """By a knock-out of pairs."""
        dims = _dims(u, dim)
        rest = u.movedim(dims, tuple(range(len(dims)))).flatten(0, max(len(dims) - 1, 0))
        while len(rest) > 1:
            half = len(rest) // 2
            rest = torch.cat([self.maximum(rest[:half], rest[half : 2 * half]), rest[2 * half :]])
        return rest.reshape(u.amax(dims, keepdim).shape)

    def amin(self, u: Tensor, dim: Any = None, keepdim: bool = False) -> Tensor:
        return -self.amax(-u, dim, keepdim)

    def max(self, u: Tensor, dim: Any = None, keepdim: bool = False, other: Any = None) -> Any:
        if isinstance(dim, Tensor) or other is not None:
            return self.maximum(u, dim if other is None else other)
        values = self.amax(u, dim, keepdim)
        return values if dim is None else torch.return_types.max((values, u.argmax(dim, keepdim)))

    def min(self, u: Tensor, dim: Any = None, keepdim: bool = False, other: Any = None) -> Any:
        if isinstance(dim, Tensor) or other is not None:
            return self.minimum(u, dim if other is None else other)
        values = self.amin(u, dim, keepdim)
        return values if dim is None else torch.return_types.min((values, u.argmin(dim, keepdim)))

    def topk(self, u: Tensor, k: int, dim: int = -1, largest: bool = True, sorted: bool = True) -> Any:
        """As differences of the sums of the j largest, each the least over t of j t + Σ relu(u − t)."""
        rows = (u if largest else -u).movedim(dim, -1)[..., None, :]
        counts = torch.arange(1, k + 1 - (k == u.shape[dim]), device=u.device)[:, None]
        sums = self._sums_of_largest(rows, counts)
        sums = torch.cat([sums, rows.sum(-1)], -1) if k == u.shape[dim] else sums
        values = torch.cat([sums[..., :1], sums.diff()], -1).movedim(-1, dim)
        return torch.return_types.topk((values if largest else -values, u.topk(k, dim, largest).indices))

    def sort(self, u: Tensor, dim: int = -1, descending: bool = False, stable: bool = False) -> Any:
        return torch.return_types.sort(tuple(self.topk(u, u.shape[dim], dim, descending)))

    def _sums_of_largest(self, rows: Tensor, counts: Tensor) -> Tensor:
        def excess(u: Tensor, level: Tensor) -> Tensor:
            """Σ relu′(u − t) − j, with the whole numbers taken off first so that the rest keeps its digits."""
            gaps = u - level
            size = self.abs(gaps)
            tails = self._width**2 / (2 * size * (size + torch.where(gaps > 0, gaps, -gaps)))
            return (gaps > 0).sum(-1, True) - counts + torch.where(gaps > 0, -tails, tails).sum(-1, True)

        fixed, reach = rows.detach(), self._width * rows.shape[-1]
        ranked = fixed.sort(-1, True).values.mT
        low, high = ranked[..., 1 : len(counts) + 1, :] - reach, ranked[..., : len(counts), :] + reach
        for _ in range(BISECTIONS):
            level = (low + high) / 2
            is_low = excess(fixed, level) > 0
            low, high = level.where(is_low, low), high.where(is_low, level)
        # The level moves with each entry in proportion to relu″ there, which gives the sum its second derivative.
        curvatures = (self._width / self.abs(fixed - level)) ** 3
        level = level + (curvatures / curvatures.sum(-1, True) * (rows - fixed)).sum(-1, True)
        return (counts * level)[..., 0] + self.relu(rows - level).sum(-1)

    def vector_norm(self, u: Tensor, ord: Any = 2, dim: Any = None, keepdim: bool = False, **_: Any) -> Tensor | None:
        if ord == math.inf:
            return self.amax(self.abs(u), dim, keepdim)
        if ord == 2:
            return ((u * u).sum(_dims(u, dim), keepdim) + self._width**2).sqrt()
        return (self.abs(u) ** ord).sum(_dims(u, dim), keepdim) ** (1 / ord) if ord >= 1 else None

    def norm(self, u: Tensor, p: Any = "fro", dim: Any = None, keepdim: bool = False, **_: Any) -> Tensor | None:
        return None if p == "nuc" else self.vector_norm(u, 2 if p in ("fro", None) else p, dim, keepdim)

    def linalg_norm(
        self, u: Tensor, ord: Any = None, dim: Any = None, keepdim: bool = False, **_: Any
    ) -> Tensor | None:
        return self.norm(u, ord, dim, keepdim) if ord in (None, "fro") or len(_dims(u, dim)) == 1 else None

    def dist(self, u: Tensor, other: Tensor, p: float = 2) -> Tensor | None:
        return self.vector_norm(u - other, p)

    def l1_loss(self, u: Tensor, target: Tensor, reduction: str = "mean", **others: Any) -> Tensor | None:
        losses = self.abs(u - target)
        is_plain = all(value is None for value in others.values())
        return {"mean": losses.mean(), "sum": losses.sum(), "none": losses}[reduction] if is_plain else None


def _dims(u: Tensor, dim: Any) -> tuple[int, ...]:
    return (dim,) if isinstance(dim, int) else tuple(dim or range(u.ndim))


ALIASES = {
    "absolute": "abs",
    "axis": "dim",
    "keepdims": "keepdim",
    "clip": "clamp",
    "linalg_vector_norm": "vector_norm",
    "fmax": "maximum",
    "fmin": "minimum",
}
SMOOTHED = frozenset(name for name in vars(Smoothing) if not name.startswith("_"))
