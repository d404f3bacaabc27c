"""The rules for layers that normalise: softmax and attention, with masks of −inf; batch, layer and group norms."""

import math
from typing import Any

import numpy as np

from .algebra import chosen, multiply, power, reduced, smooth_elementwise, unmasked
from .atoms import LogSumExp
from .expressions import Expr, Source, Untraceable, as_expr
from .linear_rules import Call, matmul
from .matching import sole


def _narrow(item: Expr | Source, least: float, most: float) -> None:
    """For a range that is known from an identity. It must be new, so that nothing has read its range yet."""
    item.range = np.clip(item.range[0], least, most), np.clip(item.range[1], least, most)


def softmax(u: Expr, dim: int) -> Expr:
    is_live = unmasked(u, dim)
    logs = chosen(is_live, u - reduced(LogSumExp, u, dim), 0.0)
    logs = Expr(logs.terms, logs.const)
    _narrow(logs, -math.inf, 0.0)
    return chosen(is_live, smooth_elementwise("exp", logs), 0.0)


def attention(call: Call) -> Expr | None:
    """softmax(Q K′ / √d + mask) V."""
    query, key, value = (call[name] for name in ("query", "key", "value"))
    if call["dropout_p"] or key.shape[:-2] != query.shape[:-2]:
        return None
    key = key.take(key.ids.swapaxes(-1, -2)) if isinstance(key, Expr) else key.swapaxes(-1, -2)
    scores = _product(query, key) * (query.shape[-1] ** -0.5 if call["scale"] is None else call["scale"])
    if call["is_causal"]:
        scores = scores + np.where(np.tri(*scores.shape[-2:]), 0.0, -np.inf)
    shares = softmax(scores if call["attn_mask"] is None else scores + call["attn_mask"], -1)
    return _product(shares if shares.terms else shares.const, value)


def _product(a: Any, b: Any) -> Expr:
    return matmul(a, b) if Expr in (type(a), type(b)) else as_expr(a @ b)


def _scaled(u: Any, call: Call, shape: tuple[int, ...]) -> Expr:
    weight, bias = (
        usual if call[name] is None else call[name].reshape(*shape) for name, usual in (("weight", 1.0), ("bias", 0.0))
    )
    return multiply(u, weight) + bias


def _standardised(u: Expr, dims: Any, eps: float) -> Expr:
    """None of n such entries exceeds √(n − 1) in size (Samuelson), which the factors' ranges alone do not show."""
    centred, most = u - u.mean(dims), math.sqrt(u.rows(dims)[0].shape[1] - 1)
    variance = power(centred, 2).mean(dims) + eps
    if (variance.range[0] <= 0).any():
        raise Untraceable("a normalisation with `eps=0`, which is undefined where its entries are equal")
    result = multiply(centred, power(variance, -0.5))
    if part := sole(result, "mul"):
        _narrow(part.atom, -most, most)
    return result


def batch_norm(call: Call) -> Expr:
    u = as_expr(call["input"])
    shape = (-1, *[1] * (u.ndim - 2))
    if call.read.get("training"):
        return _scaled(_standardised(u, [0, *range(2, u.ndim)], call["eps"]), call, shape)
    call.constant("running_var")
    spread = np.sqrt(call["running_var"].reshape(shape) + call["eps"])
    return _scaled((u - call["running_mean"].reshape(*shape)) * (1 / spread), call, shape)


def layer_norm(call: Call) -> Expr:
    shape = tuple(call["normalized_shape"])
    return _scaled(_standardised(as_expr(call["input"]), list(range(-len(shape), 0)), call["eps"]), call, shape)


def group_norm(call: Call) -> Expr:
    groups = as_expr(call["input"]).reshape(call["N"], call["group"], -1)
    return _scaled(_standardised(groups, -1, call["eps"]).reshape(call["N"], call["C"], -1), call, (-1, 1))
