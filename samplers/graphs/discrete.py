"""Hold integer, boolean and stepped values to torch's own arithmetic, which a graph of real numbers may not share.

An integer wraps around, a sum of truth values is their `or`, and a constant is cast to the tensor's dtype before it is
used. An operator is traced only where none of that can happen.
"""

import numpy as np
import torch
from torch import Tensor

from ..core.tensors import Array
from .atoms import Heaviside, Select
from .expressions import Expr, Source, Untraceable, as_expr
from .linear_rules import Call, listed
from .matrices import as_csr, compose
from .operators import EXACT

COMPARISONS = frozenset({"gt", "lt", "ge", "le", "eq", "ne"})
LOGIC = frozenset(f"{kind}_{name}" for kind in ("logical", "bitwise") for name in ("and", "or", "not")) | {
    "any",
    "all",
    "_is_all_true",
}
# Each entry of these results is an entry of an operand, so it fits the dtype if the operands do.
SELECTIONS = (EXACT - {"neg", "abs"}) | {"where", "masked_fill", "fill", "clamp", "clamp_min", "clamp_max", "scatter"}
# These are exact on integers unless they overflow.
RING = """add sub rsub mul neg abs sign sgn sum cumsum prod cumprod trace dot mv mm bmm pow zero cummax cummin
    index_put _index_put_impl index_add scatter_add heaviside _to_copy copy"""
# ATen's names for the arguments that are numbers to compute with, and not dimensions or indices.
OPERANDS = "self other value values src source tensors min max alpha exponent tensor vec mat2"
EXACT_INTEGERS = 2.0**53
EXACT_STEPS = 2.0**-30  # sums of multiples of this are exact in float64, at any size that a step is likely to have
MOST_LEVELS = 4096  # of a stepped value, that are searched for a tie


def check_discrete(name: str, call: Call, result: Expr) -> None:
    """Raise `Untraceable` unless the real-valued `result` is what torch computes in the operator's own dtype."""
    if name in COMPARISONS and _may_tie(as_expr(call["self"]), as_expr(call["other"])):
        raise Untraceable("a comparison of a stepped value with one of its own levels, which rounding decides")
    dtype = torch.result_type(call.given["self"], call.given["other"]) if name in COMPARISONS else call.result.dtype
    is_test = name in LOGIC or name.startswith("arg") or (name in ("_to_copy", "copy") and dtype == torch.bool)
    if dtype.is_floating_point or is_test:
        return
    for key in filter(call.given.__contains__, OPERANDS.split()):
        for given, read in zip(listed(call.given[key]), listed(call[key])):
            if given is not None and not _operand_fits(given, as_expr(read), dtype):
                raise Untraceable(f"`{name}` of a value that {dtype} would round or wrap")
    only_writes = "index_put" in name and not call["accumulate"]
    if name in COMPARISONS or name in SELECTIONS or only_writes or (name == "mul" and dtype == torch.bool):
        return
    is_root = name == "pow" and (isinstance(call["exponent"], Expr) or (np.asarray(call["exponent"]) < 0).any())
    if name not in RING.split() or is_root:
        raise Untraceable(f"`{name}` in {dtype}")
    if name not in ("_to_copy", "copy") and not _is_within(result, dtype):
        raise Untraceable("a sum of truth values" if dtype == torch.bool else f"`{name}`, which may overflow {dtype}")


def _limits(dtype: torch.dtype) -> tuple[float, float]:
    return (0, 1) if dtype == torch.bool else (torch.iinfo(dtype).min, torch.iinfo(dtype).max)


def _is_within(u: Expr, dtype: torch.dtype) -> bool:
    least, most = np.clip(_limits(dtype), -EXACT_INTEGERS, EXACT_INTEGERS)
    return bool((u.range[0] >= least).all() and (u.range[1] <= most).all())


def _operand_fits(given: object, read: Expr, dtype: torch.dtype) -> bool:
    if not read.terms:
        return _is_within(read, dtype) and bool((read.const == np.floor(read.const)).all())
    assert isinstance(given, Tensor)
    if given.is_floating_point():
        return False
    (low, high), (least, most) = _limits(given.dtype), _limits(dtype)
    return (least <= low and high <= most) or _is_within(read, dtype)


def _may_tie(a: Expr, b: Expr) -> bool:
    """Say whether a − b takes only a few values, one of which is 0 but for rounding, as in count / 10 > 0.3."""
    u = a - b
    if not u.terms or not all(map(_is_stepped, u.terms)):
        return False
    steps = [as_csr(compose(M, _height(source))) for source, M in u.terms.items()]
    for row, constant in enumerate((u + _at_rest(u)).const.ravel()):
        heights = np.concatenate([M.data[M.indptr[row] : M.indptr[row + 1]] for M in steps])
        if (np.r_[heights, constant] % EXACT_STEPS).any() and _has_level_near_zero(constant, heights):
            return True
    return False


def _is_stepped(source: object) -> bool:
    return isinstance(source, Heaviside) or (isinstance(source, Select) and not any(u.terms for u in source.args[1:]))


def _height(source: Source) -> Array:
    return (source.args[1].const - source.args[2].const).ravel() if isinstance(source, Select) else np.ones(source.size)


def _at_rest(u: Expr) -> Array:
    """What the `where` atoms add to u while none of their conditions holds."""
    rest: dict[Source, Array] = {each: each.args[2].const.ravel() for each in u.terms if isinstance(each, Select)}
    return u.change(rest).reshape(u.shape)


def _has_level_near_zero(constant: float, heights: Array) -> bool:
    rounding = 1e-12 * (abs(constant) + np.abs(heights).sum())
    levels = np.array([constant])
    for height in heights:
        levels = np.sort(np.r_[levels, levels + height])
        levels = levels[np.r_[True, np.diff(levels) > rounding / len(heights)]]
        if len(levels) > MOST_LEVELS:  # so many levels come from measured data, which does not tie
            return False
    return bool(np.abs(levels).min() <= rounding)
