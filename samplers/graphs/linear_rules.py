"""Operators that only move entries about or add them up: products with constants, convolutions, pools and scatters."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import torch
from numpy.lib.stride_tricks import sliding_window_view
from scipy import sparse
from torch import Tensor

from ..core.tensors import Array
from .algebra import multiply, reduced
from .atoms import SumLargest
from .expressions import Expr, Input, Untraceable, as_expr, charge, concatenated
from .kronecker import Kronecker, Layer
from .matrices import flipped, gathering, row_lists, tidy

LEAST_FACTORED = 2**18  # entries of a linear layer's map, from which it is kept in factors
LEAST_FEATURES = 32  # and its data's shorter side
MOST_PROBED = 4096  # entries of an input on which a linear operator is tried one by one
DATA = ("self", "input", "tensors", "src", "source", "values", "weight")  # as ATen names the arguments that it moves


@dataclass(frozen=True)
class Call:
    """An operator's call: `given` as torch had them, and `read` with expressions and arrays for tensors, by name."""

    operator: Any
    positional: tuple[str, ...]
    given: dict[str, Any]
    read: dict[str, Any]
    result: Tensor

    def again(self, /, **changed: Any) -> Array:
        given = self.given | changed
        args = [given.pop(name) for name in self.positional]
        result = self.operator(*args, **given)
        return (result if isinstance(result, Tensor) else result[0]).numpy()

    def __getitem__(self, name: str) -> Any:
        return self.read[name]

    def constant(self, *names: str) -> None:
        for name in names:
            if any(isinstance(item, Expr) for item in listed(self.read.get(name))):
                raise Untraceable(f"`{self.operator.overloadpacket.__name__}` whose {name} depends on the point")


def listed(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple) else [value]


def rearranged(call: Call) -> Expr:
    """Run the operator on the entries' numbers, with 0 for every constant."""
    call.constant(*(name for name in call.read if name not in DATA))
    pool = [as_expr(0.0)]

    def numbered(item: Any) -> Any:
        if not isinstance(item, Expr):
            return torch.from_numpy(np.zeros(np.shape(item)))
        start = sum(part.size for part in pool)
        pool.append(item)
        return torch.from_numpy(np.asarray(item.ids + float(start)))

    changed: dict[str, Any] = {"value": 0.0} if "value" in call.given else {}
    for name in filter(call.read.__contains__, DATA):
        changed[name] = (
            list(map(numbered, call[name])) if isinstance(call[name], list | tuple) else numbered(call[name])
        )
    ids = call.again(**changed).astype(np.int64)
    moved = pool[1].take(ids - 1) if len(pool) == 2 and ids.all() else concatenated(pool).take(ids)
    return Expr(moved.terms, np.where(ids == 0, call.result.detach().cpu().double().numpy(), moved.const))


def added_at(base: Any, places: Array, values: Any) -> Expr:
    base, values = as_expr(base), as_expr(values).broadcast(places.shape)
    return base + values.mapped(flipped(gathering(places.reshape(-1, 1), np.ones(1), base.size))).reshape(*base.shape)


def scattered(call: Call) -> Expr:
    call.constant("index", "indices")
    ids = torch.from_numpy(as_expr(call["self"]).ids)
    if "indices" in call.read:
        if not call["accumulate"]:
            return rearranged(call)
        return added_at(call["self"], torch.ops.aten.index(ids, call.given["indices"]).numpy(), call["values"])
    index = call.given["index"].cpu()
    if "source" in call.read:
        return added_at(call["self"], ids.index_select(call["dim"], index).numpy(), call["source"] * call["alpha"])
    return added_at(call["self"], ids.gather(call["dim"], index).numpy(), call["src"][tuple(map(slice, index.shape))])


def scatter_reduced(call: Call) -> Expr | None:
    """A place that nothing is sent to keeps its value."""
    call.constant("index")
    base, index, how = as_expr(call["self"]), call.given["index"].cpu(), call["reduce"]
    sent = torch.from_numpy(base.ids).gather(call["dim"], index).numpy().ravel()
    kept = np.arange(base.size) if call["include_self"] else np.setdiff1d(base.ids, sent)
    places = np.r_[kept, sent]
    values = concatenated([base.take(kept), as_expr(call["src"])[tuple(map(slice, index.shape))]])
    counts = np.bincount(places)
    if how in ("sum", "mean"):
        return added_at(np.zeros(base.size), places, values) * (1 / counts if how == "mean" else 1)
    if how == "prod":
        return None
    charge(base.size * counts.max())
    groups = (counts.cumsum() - counts)[:, None] + np.minimum(np.arange(counts.max()), counts[:, None] - 1)
    sign = 1.0 if how == "amax" else -1.0
    return sign * reduced(SumLargest, sign * values.take(places.argsort(kind="stable")[groups]), -1)


def matmul(a: Any, b: Any) -> Expr:
    """Of matrices, or of equal batches of them. A constant may be sparse."""
    shape = (*a.shape[:-1], b.shape[-1])
    if sparse.issparse(a) or sparse.issparse(b):
        left = sparse.issparse(a)
        factors = (a, sparse.eye_array(shape[1])) if left else (sparse.eye_array(shape[0]), b.T)
        return (b if left else a).mapped(tidy(sparse.kron(*factors, format="csr")), *shape)
    if isinstance(a, Expr) and isinstance(b, Expr):
        return multiply(a[..., None], b[..., None, :, :]).sum(-2).reshape(*shape)
    if isinstance(b, Expr) and (layer := _as_layer(a, b)):
        return layer
    if isinstance(a, Expr) and (layer := _as_layer(b.swapaxes(-1, -2), a.take(a.ids.swapaxes(-1, -2)))):
        return layer.take(layer.ids.T)  # W A = (A′ W′)′
    if isinstance(a, Expr):
        own, ids, weights = a, a.ids[..., None, :], b.swapaxes(-1, -2)[..., None, :, :]
    else:
        own, ids, weights = b, b.ids.swapaxes(-1, -2)[..., None, :, :], a[..., None, :]
    inner = ids.shape[-1]
    if own.size == inner:
        return own.mapped(np.ascontiguousarray(weights.reshape(-1, inner)), *shape)
    charge(math.prod(shape) * inner - weights.size)
    ids, weights = (part.reshape(-1, inner) for part in np.broadcast_arrays(ids, weights))
    return own.mapped(gathering(ids, weights, own.size), *shape)


def _as_layer(data: Array, weights: Expr) -> Expr | None:
    """data @ weights in factors, if it is large, and the weights are distinct coordinates of one input."""
    (source, M), *others = weights.terms.items() or [(None, None)]
    if data.ndim != 2 or weights.ndim != 2 or others or not isinstance(source, Input):
        return None
    if min(data.shape) < LEAST_FEATURES or weights.shape[1] == 1 or data.size * weights.shape[1] < LEAST_FACTORED:
        return None
    lists = row_lists(M)
    if lists is None or (lists[1] != 1).any() or not lists[0].size == len(np.unique(lists[0])) == weights.size:
        return None
    layer = Layer(np.ascontiguousarray(data), lists[0].reshape(weights.shape), source.size)
    return Expr({source: Kronecker.of(layer)}, data @ weights.const)


def matvec(a: Any, v: Any) -> Expr:
    return matmul(a, v.reshape(-1, 1)).reshape(-1)


def trilinear(call: Call) -> Expr:
    parts = [
        call[f"i{k}"].reshape(*np.expand_dims(as_expr(call[f"i{k}"]).const, call[f"expand{k}"]).shape) for k in "123"
    ]
    return reduce(multiply, parts).sum(call["sumdim"])


def _windows(ids: Array, size: Any, stride: Any, padding: Any, dilation: Any) -> Array:
    """batch × channels × positions… × window…, for the ids of an image."""
    dims = ids.ndim - 2
    size, stride, padding, dilation = (np.broadcast_to(part, dims) for part in (size, stride, padding, dilation))
    padded = np.pad(ids, [(0, 0), (0, 0), *zip(padding, padding)])
    views: Any = sliding_window_view(padded, tuple((size - 1) * dilation + 1), tuple(range(2, ids.ndim)))
    return views[(..., *(slice(None, None, step) for step in (*stride, *dilation)))]


def convolution(call: Call) -> Expr:
    if call["transposed"]:
        call.constant("weight", "bias")
        return probed(call, "input")
    image, weight, groups = as_expr(call["input"]), call["weight"], call["groups"]
    dims, steps = image.ndim - 2, (call[name] for name in ("stride", "padding", "dilation"))
    ids = _windows(image.ids + 1, weight.shape[2:], *steps)
    places = ids.shape[2 : 2 + dims]
    charge(ids.size)
    ids = np.moveaxis(ids, [0, *range(2, 2 + dims)], range(-dims - 1, 0)).reshape(
        groups, -1, len(ids) * math.prod(places)
    )
    patches = concatenated([as_expr(0.0), image]).take(ids)
    result = matmul(weight.reshape(groups, -1, ids.shape[1]), patches if patches.terms else patches.const)
    result = result.take(result.ids.reshape(weight.shape[0], -1, *places).swapaxes(0, 1))
    return result if call["bias"] is None else result + call["bias"].reshape(-1, *[1] * dims)


def _pooled(image: Expr, windows: Sequence[Array]) -> Expr:
    """The maximum over each window. For each of the last axes, `windows` has a row of places for each result."""
    ids, first = image.ids, image.ndim - len(windows)
    for at, places in enumerate(windows):
        ids = np.moveaxis(np.take(ids, places, first + at), first + at + 1, -1)
    return reduced(SumLargest, image.take(ids), list(range(-len(windows), 0)))


def max_pool(call: Call, dims: int) -> Expr:
    """A place that is off the image repeats one of the window's others."""
    settings = (call["kernel_size"], call["stride"] or call["kernel_size"], call["padding"], call["dilation"])
    windows = []
    for length, count, size, stride, padding, dilation in zip(
        call["self"].shape[-dims:], call.result.shape[-dims:], *(np.broadcast_to(each, dims) for each in settings)
    ):
        places = stride * np.arange(count)[:, None] - padding + dilation * np.arange(size)
        is_on = (places >= 0) & (places < length)
        windows.append(np.where(is_on, places, np.take_along_axis(places, is_on.argmax(1)[:, None], 1)))
    return _pooled(call["self"], windows)


def adaptive_max_pool(call: Call, dims: int) -> Expr:
    """Window i of n runs from ⌊i L / n⌋ to ⌈(i + 1) L / n⌉. A short one repeats its last place."""
    windows = []
    for length, count in zip(call["self"].shape[-dims:], call.result.shape[-dims:]):
        at = np.arange(count)[:, None]
        starts, ends = at * length // count, -(-(at + 1) * length // count)
        windows.append(np.minimum(starts + np.arange((ends - starts).max()), ends - 1))
    return _pooled(call["self"], windows)


def planewise(call: Call, dims: int) -> Expr:
    """A linear operator that treats each plane of an image alike."""
    plane = call["self"].shape[-dims:]
    count = math.prod(plane)
    charge(count * count)
    rows = call.again(self=torch.from_numpy(np.eye(count).reshape(count, 1, *plane))).reshape(count, -1)
    blocks = sparse.kron(sparse.eye_array(call["self"].size // count), sparse.csr_array(rows.T), format="csr")
    return call["self"].mapped(tidy(blocks))


def probed(call: Call, name: str) -> Expr:
    """An operator that is affine in one argument, tried on each of its entries."""
    u = call[name]
    if u.size > MOST_PROBED:
        raise Untraceable(f"`{call.operator.overloadpacket.__name__}` of over {MOST_PROBED} entries")
    charge(u.size * call.result.numel())
    wide = {key: item.detach().double() for key, item in call.given.items() if isinstance(item, Tensor)}
    tries = (torch.from_numpy(np.eye(1, u.size, at).reshape(u.shape)) for at in range(-1, u.size))
    offset, *columns = (call.again(**(wide | {name: unit})).ravel() for unit in tries)
    return u.mapped((np.array(columns) - offset).T) + offset


def cumulative(u: Expr, dim: int) -> Expr:
    ids = np.moveaxis(u.ids, dim, -1)
    charge(ids.shape[-1] ** 2)
    sums = matmul(u.take(ids.reshape(-1, ids.shape[-1])), np.tri(ids.shape[-1]).T)
    return sums.take(np.moveaxis(sums.ids.reshape(ids.shape), -1, dim))
