"""The table of ATen operators. A row says one in terms of affine maps and atoms, which know the rest.

A rule gets the call's arguments by ATen's names: an `Expr` if it depends on the point, else an array. Its result
need only have the right entries in the right order.
"""

import math
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np
import torch

from .algebra import (
    absolute,
    chosen,
    clamped,
    divide,
    heaviside,
    logarithm,
    logarithm_of_one_plus,
    maximum,
    minimum,
    multiply,
    piecewise_linear,
    power,
    ranked,
    reduced,
    smooth_elementwise,
    softplus_of_logit,
    where,
    without_cancellation,
)
from .atoms import LambdaMax, LogSumExp, Norm, PNorm, SmoothElementwise, SumLargest, Unknown, atoms_of, leaves_domain
from .curves import CURVES
from .determinant import cholesky_factor, log_determinant
from .expressions import Expr, Untraceable, aligned, as_expr, concatenated, stacked
from .inverse import Inverse
from .linear_rules import (
    Call,
    adaptive_max_pool,
    convolution,
    cumulative,
    matmul,
    matvec,
    max_pool,
    planewise,
    probed,
    rearranged,
    scatter_reduced,
    scattered,
    trilinear,
)
from .matching import constant_on_set, is_entropy, sole
from .matrices import entrywise
from .normalisation import attention, batch_norm, group_norm, layer_norm, softmax
from .spectra import eigenvalues, largest_of_spectrum, singular_values
from .support import support_rule

Rule = Callable[[Call], Any]
# ATen's codes for a loss's reduction.
MEAN = 1
SUM = 2
SATURATED = 36.0  # the logit from which 1 − sigmoid is lost in float64


def _scanned(join: Callable[[Expr, Expr], Expr], u: Expr, dim: int) -> Expr:
    """A cumulative operation, in log₂ n rounds (Hillis and Steele)."""
    for shift in (2**at for at in range((u.shape[dim] - 1).bit_length() if u.ndim else 0)):
        ids = np.moveaxis(u.ids, dim, 0)
        joined = concatenated([u.take(ids[:shift]), join(u.take(ids[:-shift]), u.take(ids[shift:]))])
        u = joined.take(np.moveaxis(joined.ids.reshape(ids.shape), 0, dim))
    return u


def _log_add_exp(a: Any, b: Any) -> Expr:
    return reduced(LogSumExp, stacked(a, b), -1)


def _pairwise_distances(u: Expr, p: float) -> Expr:
    first, second = np.triu_indices(u.shape[0], 1)
    return _norm(u[first] - u[second], p, -1)


def _loss(losses: Expr, call: Call, weight: Any = None) -> Expr:
    losses = losses if weight is None else multiply(losses, weight)
    return {MEAN: losses.mean, SUM: losses.sum}.get(call["reduction"], lambda: losses)()


def _softplus(u: Expr, beta: float = 1.0, threshold: float = math.inf) -> Expr:
    u = as_expr(u) * beta
    if threshold >= 15 and (found := softplus_of_logit(u)):
        return found * (1 / beta)
    if not u.terms or u.range[1].max() <= threshold:
        return smooth_elementwise("softplus", u) * (1 / beta)
    if threshold < 15:
        raise Untraceable("a softplus whose low threshold makes it jump")
    return SmoothElementwise(CURVES["softplus"], u, threshold).whole().reshape(*u.shape) * (1 / beta)


def _of_positive(name: str, u: Expr) -> Expr | None:
    """The gamma function has a pole at each negative integer, and other branches between them."""
    return smooth_elementwise(name, u) if (u.range[0] >= 0).all() else None


def _power(base: Any, exponent: Any) -> Expr:
    if isinstance(exponent, Expr):
        if not (as_expr(base).range[0] > 0).all():
            raise Untraceable("a varying power of a base that is not shown to be positive")
        return smooth_elementwise("exp", multiply(exponent, logarithm(as_expr(base))))
    base, powers = aligned(base, exponent)
    kinds = np.unique(powers.const)
    parts = [power(base[powers.const == p], float(p)) for p in kinds]
    return concatenated(parts).take(powers.const.ravel().argsort(kind="stable").argsort())


def _norm(u: Expr, p: float, dims: Any) -> Expr:
    if p == 2:
        return reduced(Norm, u, dims)
    if p == 0:
        if leaves_domain(atoms_of(u)):
            raise Untraceable("a count of values that may be undefined")
        return heaviside(absolute(u)).sum(dims)
    if abs(p) == math.inf:
        return np.sign(p) * reduced(SumLargest, np.sign(p) * absolute(u), dims)
    if p > 1:
        return _p_norm(u, p, dims)
    return power(power(absolute(u), p).sum(dims), 1 / p)


def _p_norm(u: Expr, p: float, dims: Any) -> Expr:
    """Of the positive parts of u and −u. An `abs` within it would be a kink within a kink, on which Newton stalls."""
    ids, kept = u.rows(dims)
    u = u.take(ids)
    low, high = (end.reshape(u.shape) for end in u.range)
    if ids.shape[1] == 1 or ((low >= 0) | (high <= 0)).all():
        return reduced(partial(PNorm, p=p), absolute(u), -1).reshape(*kept)
    parts = stacked(chosen(high > 0, u, 0.0), chosen(low < 0, -u, 0.0))
    return reduced(partial(PNorm, p=p), parts, [1, 2]).reshape(*kept)


def _variance(call: Call) -> Expr:
    u, dims = call["self"], call["dim"]
    correction = 1 if call["correction"] is None else call["correction"]
    return power(u - u.mean(dims), 2).sum(dims) * (1 / (u.rows(dims)[0].shape[1] - correction))


def _extreme(call: Call, sign: float) -> Expr:
    if "other" in call.read:
        return sign * maximum(sign * call["self"], sign * call["other"])
    if call.result.numel() == 1 and (end := largest_of_spectrum(sign * call["self"])):
        return sign * end
    return sign * reduced(SumLargest, sign * call["self"], call.read.get("dim"))


def _ranks(call: Call, count: int, largest: bool) -> Expr:
    if not call.read.get("sorted", True):
        raise Untraceable("`topk` with `sorted=False`")
    return ranked(call["self"], count, call["dim"]) if largest else -ranked(-call["self"], count, call["dim"])


def _sorted(call: Call) -> Expr:
    falling = _ranks(call, call["self"].shape[call["dim"]], True)
    return falling if call["descending"] else falling.take(np.flip(falling.ids, call["dim"]))


def _nll(call: Call) -> tuple[Expr, None]:
    call.constant("target", "weight")
    u, target = call["self"], call["target"].astype(int)
    used, ids = target != call["ignore_index"], u.ids if u.ndim > 1 else u.ids[None]
    target = (target * used).reshape(len(ids), 1, *ids.shape[2:])
    weight = used.ravel() * (1.0 if call["weight"] is None else call["weight"][target.ravel()])
    losses = u.take(np.take_along_axis(ids, target, 1).ravel()) * -weight
    return losses.sum() * (1 / weight.sum()) if call["reduction"] == MEAN else _loss(losses, call), None


def _logistic(call: Call) -> Expr:
    u, target, positive = call["self"], call["target"], call["pos_weight"]
    if positive is None:
        return _loss(_softplus(u) - multiply(u, target), call, call["weight"])
    losses = multiply(multiply(target, positive), _softplus(-u)) + multiply(1 - target, _softplus(u))
    return _loss(losses, call, call["weight"])


def is_saturated_sigmoid(p: Expr) -> bool:
    """Whether a probability can round to 0 or 1, where `binary_cross_entropy` is cut off at 100 and not convex."""
    part = sole(p, "sigmoid")
    return bool(part and np.abs(part.argument().range).max() > SATURATED)


def _cross_entropy(call: Call) -> Expr:
    p, target = as_expr(call["self"]), call["target"]
    if is_saturated_sigmoid(p):
        return _loss(-multiply(target, logarithm(p)) - multiply(1 - target, logarithm(1 - p)), call, call["weight"])
    hit, miss = (maximum(logarithm(chance), -100.0) for chance in (p, 1 - p))  # torch's own floor
    return _loss(-multiply(target, hit) - multiply(1 - target, miss), call, call["weight"])


def _huber(call: Call, delta: float, height: float) -> Expr:
    miss = call["self"] - call["target"]
    return _loss(smooth_elementwise("huber", miss * (1 / delta)) * height if delta else absolute(miss), call)


def _margins(call: Call) -> Expr:
    call.constant("target", "weight")
    u, target = call["self"].reshape(-1, call["self"].shape[-1]), call["target"].astype(int).reshape(-1, 1)
    hinges = power(piecewise_linear(call["margin"] - u.take(np.take_along_axis(u.ids, target, 1)) + u), call["p"])
    weight = np.where(np.arange(u.shape[1]) == target, 0.0, 1.0 if call["weight"] is None else call["weight"][target])
    return _loss((hinges * weight).mean(1), call)


def _elu(u: Expr, alpha: float, scale: float = 1.0, inner: float = 1.0) -> Expr:
    if inner <= 0:
        raise Untraceable("an ELU with a negative scale")
    return (smooth_elementwise("elu", u * inner) * alpha + piecewise_linear(u) * (1 - alpha * inner)) * scale


def _solved(call: Call) -> Any:
    if not isinstance(call["A"], Expr):
        return probed(call, "B"), None, None, None
    call.constant("B")
    inverse, B = Inverse(call["A"]).whole(*call["A"].shape), call["B"]
    return (
        matvec(inverse, B) if B.ndim == 1 else matmul(inverse, B) if call["left"] else matmul(B, inverse),
        None,
        None,
        None,
    )


def _filled(call: Call, value: float) -> Expr:
    """With that value for each NaN. The tracer has shown that those come from missing data, or from an entropy."""
    u = call["self"]
    is_missing, is_nan = np.isnan(u.const), call.given["self"].isnan().cpu().numpy()
    # The graph of p log p is 0 where torch has a NaN, so only filling with 0 agrees with it.
    is_unexplained = bool(value) if is_entropy(u) else (is_nan & ~is_missing).any()
    if is_unexplained or (is_missing & ~is_nan).any():
        raise Untraceable("a NaN that is not just that of missing data")
    # A product with missing data has NaN in its map too, which a mask of zeros would not clear.
    cleared = {source: entrywise(M, np.nan_to_num) if is_missing.any() else M for source, M in u.terms.items()}
    return chosen(is_missing, value, Expr(cleared, u.const))


def _made_finite(call: Call) -> Expr:
    """`nan_to_num`. An infinity can only come from a constant, since the tracer has ruled out poles and overflow."""
    u, limits = _filled(call, call["nan"] or 0.0), torch.finfo(call.result.dtype)
    for infinity, given, usual in ((np.inf, call["posinf"], limits.max), (-np.inf, call["neginf"], limits.min)):
        u = chosen(call["self"].const == infinity, usual if given is None else given, u)
    return u


def _put(call: Call) -> Expr:
    mask, *others = call["indices"]
    is_mask = isinstance(mask, Expr) and not others and call.given["indices"][0].dtype == torch.bool
    if is_mask and mask.shape == call["self"].shape and call["values"].size == 1 and not call["accumulate"]:
        return where(mask, call["values"].reshape(1), call["self"])
    return scattered(call)


def _index_of_extreme(call: Call) -> Expr:
    return Unknown("the index of a largest or least entry", call.result.numel(), call["self"]).whole()


def _signed_log_determinant(u: Expr) -> tuple[Expr, Expr]:
    """Of a semidefinite matrix, whose sign is 0 where it is singular."""
    size = log_determinant(u)
    return heaviside(-LambdaMax(-u).whole()), size


def _cast(call: Call, name: str = "self") -> Expr:
    u, kind, was = as_expr(call[name]).broadcast(call.result.shape), call.result.dtype, call.given[name].dtype
    if kind == torch.bool and was != kind:
        return heaviside(u) + heaviside(-u)
    if kind.is_complex or (was.is_floating_point and not kind.is_floating_point):
        raise Untraceable(f"a cast to {kind}")
    return u


def _divide(call: Call) -> Expr:
    if call.read.get("rounding_mode"):
        raise Untraceable("a division that rounds")
    return divide(call["self"], call["other"])


def _xlogy(call: Call) -> Expr:
    a, b = aligned(call["self"], call["other"])
    return multiply(a, logarithm(b if a.terms else chosen(a.const != 0, b, 1.0)))


def _ignoring_nan(extreme: Callable[[Any, Any], Expr], a: Any, b: Any) -> Expr:
    """Where one argument is missing data, `fmax` and `fmin` give the other."""
    a, b = aligned(a, b)
    return extreme(chosen(np.isnan(a.const), b, a), chosen(np.isnan(b.const), a, b))


def _either(a: Any, b: Any) -> Expr:
    return a + b - multiply(a, b)


def _comparison(test: Callable[[Any, Any], Any], of_difference: Callable[[Expr], Expr]) -> Rule:
    """An entry that is missing or infinite is so at every point, and is compared as a constant."""

    def rule(first: Any, second: Any) -> Expr:
        a, b = map(without_cancellation, aligned(first, second))  # a clamp ties with its limit on a whole region
        is_finite = np.isfinite(a.const) & np.isfinite(b.const)
        return chosen(is_finite, of_difference(chosen(is_finite, a - b, 0.0)), test(a.const, b.const))

    return _of(rule)


def _logical(rule: Callable[..., Expr]) -> Rule:
    def read(call: Call) -> Expr:
        if any(getattr(item, "dtype", torch.bool) != torch.bool for item in call.given.values()):
            raise Untraceable("logic on numbers")
        return rule(*call.read.values())

    return read


def _of(rule: Callable[..., Any]) -> Rule:
    """A rule that takes the arguments in order."""
    return lambda call: rule(*call.read.values())


def _affine(product: Callable[[Any, Any], Expr]) -> Rule:
    """β · base + α · product. With β = 0 torch does not read the base, which may hold NaN."""

    def rule(base: Any, a: Any, b: Any, beta: float, alpha: float) -> Expr:
        scaled = as_expr(product(a, b) if Expr in (type(a), type(b)) else a @ b) * alpha
        return scaled + base * beta if beta else scaled

    return _of(rule)


def _distances(a: Any, b: Any, p: float, *_: Any) -> Expr:
    return _norm(as_expr(a)[..., None, :] - as_expr(b)[..., None, :, :], p, -1)


MOVES = """cat stack index index_select gather flip roll repeat constant_pad_nd reflection_pad1d reflection_pad2d
    replication_pad1d replication_pad2d tril triu diag_embed masked_select take select_scatter slice_scatter
    diagonal_scatter index_copy index_fill masked_scatter im2col upsample_nearest1d upsample_nearest2d pixel_shuffle
    pixel_unshuffle embedding block_diag diagonal_copy narrow_copy rot90"""
PLANES = {
    "avg_pool2d": 2,
    "_adaptive_avg_pool2d": 2,
    "avg_pool3d": 3,
    "_adaptive_avg_pool3d": 3,
    "upsample_bilinear2d": 2,
    "upsample_linear1d": 1,
}
PLAIN_CURVES = ("exp", "expm1", "sigmoid", "tanh", "erf", "erfc", "atan", "silu", "mish", "sin", "cos", "sinh", "cosh")

OPERATORS: dict[str, Rule] = {
    **dict.fromkeys(MOVES.split(), rearranged),
    **dict.fromkeys(("index_put", "_index_put_impl"), _put),
    **dict.fromkeys(("index_add", "scatter_add"), scattered),
    "scatter_reduce": scatter_reduced,
    **{name: partial(planewise, dims=dims) for name, dims in PLANES.items()},
    **{name: _of(partial(smooth_elementwise, name)) for name in PLAIN_CURVES},
    # Copies and arithmetic.
    "clone": lambda c: c["self"],
    "nan_to_num": _made_finite,
    "_to_copy": _cast,
    "copy": partial(_cast, name="src"),
    "fill": lambda c: as_expr(c["value"]).broadcast(c["self"].shape),
    "zero": lambda c: np.zeros(c["self"].shape),
    "scatter": lambda c: rearranged(c) if "reduce" not in c.read else None,
    "neg": _of(lambda u: -u),
    "add": _of(lambda a, b, alpha: a + b * alpha),
    "sub": _of(lambda a, b, alpha: a - b * alpha),
    "rsub": _of(lambda a, b, alpha: b - a * alpha),
    "mul": _of(multiply),
    "div": _divide,
    "addcmul": _of(lambda base, a, b, value: base + multiply(a, b) * value),
    "addcdiv": _of(lambda base, a, b, value: base + divide(a, b) * value),
    "lerp": _of(lambda a, b, weight: multiply(a, 1 - weight) + multiply(b, weight)),
    "sum": lambda c: constant_on_set(c["self"].sum(c.read.get("dim"))),
    "nansum": lambda c: _filled(c, 0.0).sum(c["dim"]),
    "mean": lambda c: c["self"].mean(c.read.get("dim")),
    "cumsum": lambda c: cumulative(c["self"], c["dim"]),
    "cumprod": lambda c: _scanned(multiply, c["self"], c["dim"]),
    "trace": _of(lambda u: u.take(u.ids.diagonal()).sum()),
    "prod": lambda c: reduce(multiply, map(c["self"].take, c["self"].rows(c.read.get("dim"))[0].T)),
    # Products of matrices.
    "mm": _of(matmul),
    "bmm": _of(matmul),
    "mv": _of(matvec),
    "dot": _of(lambda a, b: multiply(a, b).sum()),
    "vdot": _of(lambda a, b: multiply(a, b).sum()),
    "addmm": _affine(matmul),
    "_sparse_addmm": _affine(matmul),
    "baddbmm": _affine(matmul),
    "addmv": _affine(matvec),
    "addr": _affine(lambda a, b: multiply(a.reshape(-1, 1), b)),
    "_trilinear": trilinear,
    "convolution": convolution,
    "_convolution": convolution,
    "linalg_solve_triangular": lambda c: None if isinstance(c["self"], Expr) else probed(c, "B"),
    "_linalg_solve_ex": _solved,
    "linalg_inv_ex": lambda c: (Inverse(c["A"]).whole(), None),
    "linalg_cholesky_ex": lambda c: (cholesky_factor(c["self"]), None),
    "_linalg_det": _of(lambda u: smooth_elementwise("exp", log_determinant(u))),
    # Kinks.
    "relu": _of(piecewise_linear),
    "abs": _of(absolute),
    "leaky_relu": _of(piecewise_linear),
    "_prelu_kernel": _of(
        lambda u, w: (
            piecewise_linear(u, w.item()) if np.size(w) == 1 else multiply(piecewise_linear(u), 1 - w) + multiply(u, w)
        )
    ),
    "clamp": _of(lambda u, low, high: clamped(as_expr(u), low, high)),
    "hardtanh": _of(clamped),
    "clamp_min": _of(maximum),
    "clamp_max": _of(minimum),
    "maximum": _of(maximum),
    "minimum": _of(minimum),
    "fmax": _of(partial(_ignoring_nan, maximum)),
    "fmin": _of(partial(_ignoring_nan, minimum)),
    "hardsigmoid": _of(lambda u: clamped(u * (1 / 6) + 0.5, 0.0, 1.0)),
    "hardswish": _of(lambda u: multiply(u, clamped(u * (1 / 6) + 0.5, 0.0, 1.0))),
    "softshrink": _of(lambda u, width: piecewise_linear(u - width) - piecewise_linear(-u - width)),
    "threshold": _of(lambda u, level, value: where(heaviside(u - level), u, value)),
    **dict.fromkeys(("amax", "max"), partial(_extreme, sign=1.0)),
    **dict.fromkeys(("amin", "min"), partial(_extreme, sign=-1.0)),
    "topk": lambda c: _ranks(c, c["k"], c["largest"]),
    "sort": _sorted,
    "max_pool2d_with_indices": partial(max_pool, dims=2),
    "max_pool3d_with_indices": partial(max_pool, dims=3),
    "adaptive_max_pool2d": partial(adaptive_max_pool, dims=2),
    "adaptive_max_pool3d": partial(adaptive_max_pool, dims=3),
    "linalg_vector_norm": lambda c: _norm(c["self"], c["ord"], c["dim"]),
    "norm": lambda c: _norm(c["self"], 2 if c["p"] is None else c["p"], c.read.get("dim")),
    "dist": _of(lambda a, b, p: _norm(a - b, p, None)),
    "_cdist_forward": _of(_distances),
    "_euclidean_dist": _of(lambda a, b: _distances(a, b, 2)),
    "_pdist_forward": _of(_pairwise_distances),
    "cummax": lambda c: _scanned(maximum, c["self"], c["dim"]),
    "cummin": lambda c: _scanned(minimum, c["self"], c["dim"]),
    "hypot": _of(lambda a, b: reduced(Norm, stacked(a, b), -1)),
    "_linalg_slogdet": _of(_signed_log_determinant),
    "_linalg_eigh": lambda c: eigenvalues(c["A"], is_lower=c["UPLO"] == "L"),
    "_linalg_svd": lambda c: singular_values(c["A"]),
    "support": _of(support_rule),
    **dict.fromkeys(("argmax", "argmin"), _index_of_extreme),
    # Jumps.
    "gt": _comparison(np.greater, heaviside),
    "lt": _comparison(np.less, lambda d: heaviside(-d)),
    "ge": _comparison(np.greater_equal, lambda d: 1 - heaviside(-d)),
    "le": _comparison(np.less_equal, lambda d: 1 - heaviside(d)),
    "ne": _comparison(np.not_equal, lambda d: heaviside(d) + heaviside(-d)),
    "eq": _comparison(np.equal, lambda d: 1 - heaviside(d) - heaviside(-d)),
    "isnan": _of(lambda u: as_expr(np.isnan(u.const))),
    **dict.fromkeys(("sign", "sgn"), _of(lambda u: heaviside(u) - heaviside(-u))),
    "heaviside": _of(lambda u, tie: multiply(heaviside(u), 1 - tie) + multiply(1 - heaviside(-u), tie)),
    **dict.fromkeys(("logical_and", "bitwise_and"), _logical(multiply)),
    **dict.fromkeys(("logical_or", "bitwise_or"), _logical(_either)),
    **dict.fromkeys(("logical_not", "bitwise_not"), _logical(lambda u: 1 - u)),
    "_is_all_true": _logical(lambda u: -reduced(SumLargest, -u, None)),
    "any": _logical(lambda u, dims=None, _=None: reduced(SumLargest, u, dims)),
    "all": _logical(lambda u, dims=None, _=None: -reduced(SumLargest, -u, dims)),
    "where": _of(where),
    "masked_fill": _of(lambda u, mask, value: where(mask, value, u)),
    # Smooth functions.
    "pow": _of(_power),
    "sqrt": _of(partial(power, p=0.5)),
    "rsqrt": _of(partial(power, p=-0.5)),
    "reciprocal": _of(partial(power, p=-1)),
    "exp2": _of(lambda u: smooth_elementwise("exp", u * math.log(2))),
    "log": _of(logarithm),
    "log1p": _of(logarithm_of_one_plus),
    "log2": _of(lambda u: logarithm(u) * (1 / math.log(2))),
    "log10": _of(lambda u: logarithm(u) * (1 / math.log(10))),
    "xlogy": _xlogy,
    **{name: _of(partial(_of_positive, name)) for name in ("lgamma", "digamma")},
    "special_log_ndtr": _of(partial(smooth_elementwise, "log_ndtr")),
    "special_entr": _of(lambda u: -smooth_elementwise("xlogx", u)),
    "softplus": _of(_softplus),
    "log_sigmoid_forward": _of(lambda u: -_softplus(-u)),
    "gelu": _of(lambda u, approximate: smooth_elementwise("gelu_tanh" if approximate == "tanh" else "gelu", u)),
    "elu": _of(_elu),
    "celu": _of(lambda u, alpha: _elu(u, alpha, inner=1 / alpha)),
    "logsumexp": lambda c: reduced(LogSumExp, c["self"], c["dim"]),
    "logaddexp": _of(_log_add_exp),
    **dict.fromkeys(("logcumsumexp", "_logcumsumexp"), lambda c: _scanned(_log_add_exp, c["self"], c["dim"])),
    "_log_softmax": lambda c: c["self"] - reduced(LogSumExp, c["self"], c["dim"]),
    **dict.fromkeys(("_softmax", "_safe_softmax"), lambda c: softmax(c["self"], c["dim"])),
    "_scaled_dot_product_flash_attention_for_cpu": attention,
    "var": _variance,
    "var_mean": lambda c: (_variance(c), c["self"].mean(c["dim"])),
    "std_mean": lambda c: (power(_variance(c), 0.5), c["self"].mean(c["dim"])),
    "std": lambda c: power(_variance(c), 0.5),
    **dict.fromkeys(("native_batch_norm", "_native_batch_norm_legit_no_training"), batch_norm),
    "native_layer_norm": layer_norm,
    "native_group_norm": group_norm,
    # Losses.
    "mse_loss": lambda c: _loss(power(c["self"] - c["target"], 2), c),
    "huber_loss": lambda c: _huber(c, c["delta"], c["delta"] ** 2),
    "smooth_l1_loss": lambda c: _huber(c, c["beta"], c["beta"]),
    **dict.fromkeys(("nll_loss_forward", "nll_loss2d_forward"), _nll),
    "binary_cross_entropy_with_logits": _logistic,
    "binary_cross_entropy": _cross_entropy,
    "soft_margin_loss": lambda c: _loss(_softplus(-multiply(c["self"], c["target"])), c),
    "multi_margin_loss": _margins,
}

# Where it is not the first result that has a rule, the one that does.
MAIN_RESULTS = {"_linalg_svd": 1}
# Those that give one of their arguments' entries as it is.
PICKS = "clone neg relu abs amax amin max min maximum minimum topk sort max_pool2d_with_indices"
EXACT = frozenset(f"{MOVES} {PICKS}".split())
# Those that give a number for a NaN, as does any whose result is not of floating point.
HIDE_NAN = frozenset(
    [
        "sign",
        "sgn",
        "heaviside",
        "fmax",
        "fmin",
        "cummax",
        "cummin",
        "topk",
        "sort",
        "softshrink",
        "threshold",
        "nan_to_num",
        "nansum",
    ]
)
