"""Build atoms from expressions.

An idiom, such as d · d or log(1 + exp u), becomes the one atom whose shape is known.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from ..core.tensors import ROUNDOFF, Array
from .atoms import (
    Atom,
    Barrier,
    Heaviside,
    Huber,
    LogSumExp,
    Multiply,
    Norm,
    PiecewiseLinear,
    Select,
    SmoothElementwise,
    SumLargest,
    atoms_of,
    leaves_domain,
)
from .curves import CURVES, Curve, hinge_curve, power_curve
from .expressions import Expr, Input, Source, Untraceable, aligned, as_expr, concatenated, stacked
from .matching import Pick, affine_in, alike, is_entropy, pick, ratio, sole, without
from .matrices import Matrix, as_dense, tidy
from .polynomials import degree, is_square
from .quadratic_forms import QuadraticForm

MOST_ROOTED = 2000  # the size of a quadratic form whose square root is read as a norm
MOST_RANKS = 2048  # each of which is an atom
MASKED = -1e30  # so far below the rest that it is never their maximum, and its exponential is 0
UNDERFLOW = -745.1332191019412  # the greatest number whose exponential is 0
NEAR_ONE = 1 + 1e-6  # the box about a set of probabilities may be this much too wide
NOT_SMALL = 1e-3  # beside 1
FAR = 1e4  # adding and taking off a number of this size costs four digits


def smooth_elementwise(curve: str | Curve, u: Expr) -> Expr:
    curve = CURVES[curve] if isinstance(curve, str) else curve
    if u.terms and (is_masked := ~np.isfinite(u.const)).any():
        return chosen(is_masked, curve(u.const), smooth_elementwise(curve, chosen(is_masked, 1.0, u)))
    u = without_cancellation(u) if curve.least > -np.inf else u  # near its pole or root, every digit of u counts
    if not u.terms:
        return as_expr(curve(u.const))
    return {"huber": Huber, "barrier": Barrier}.get(curve.name, SmoothElementwise)(curve, u).whole().reshape(*u.shape)


def piecewise_linear(u: Expr, left: float = 0.0, right: float = 1.0) -> Expr:
    """left · u below 0, and right · u above."""
    if u.terms and (is_missing := np.isnan(u.const)).any():
        return chosen(is_missing, np.nan, piecewise_linear(chosen(is_missing, 0.0, u), left, right))
    is_masked = np.abs(u.const) >= -MASKED
    if u.terms and is_masked.any() and (u.range[0] * u.range[1] > 0)[is_masked.ravel()].all():
        ends = chosen(u.const > 0, u * right if right else 0.0, u * left if left else 0.0)
        return chosen(is_masked, ends, piecewise_linear(chosen(is_masked, 0.0, u), left, right))
    if left > right:
        return -piecewise_linear(u, -left, -right)
    low, high = (end.reshape(u.shape) for end in u.range)
    if left == right or (((low >= 0) | (high <= 0)).all() and not _may_hide_nan(u, left, right, low >= 0)):
        return u * np.where(low >= 0, right, left)
    return PiecewiseLinear(u, left, right).whole().reshape(*u.shape)


def _may_hide_nan(u: Expr, left: float, right: float, is_right: Array) -> bool:
    """A slope of 0 would drop u from the graph, though torch passes on a NaN in it."""
    return not np.where(is_right, right, left).all() and leaves_domain(atoms_of(u))


def absolute(u: Expr) -> Expr:
    return piecewise_linear(without_cancellation(u), -1.0, 1.0)


def heaviside(u: Expr) -> Expr:
    low, high = u.range
    if ((low > 0) | (high <= 0)).all():
        return as_expr((low > 0).reshape(u.shape))
    return Heaviside(u).whole().reshape(*u.shape)


def unmasked(u: Expr, dims: Any) -> Array:
    """Which entries can count in a maximum over `dims`: not those of −inf, or of a stand-in such as a dtype's least."""
    if u.const.min(initial=0) > MASKED:
        return np.ones(u.shape, bool)
    ids, (low, high), is_live = u.rows(dims)[0], u.range, u.const.ravel() > -np.inf
    is_live[ids] &= (high[ids] > MASKED / 2) | (low[ids].max(1, keepdims=True) < MASKED / 4)
    return is_live.reshape(u.shape)


def _without_masked(make: Callable[..., Atom], u: Expr, dims: Any, is_live: Array) -> Expr:
    """Groups with equally many entries left share an atom."""
    ids, kept = u.rows(dims)
    is_live = is_live.ravel()[ids]
    counts = is_live.sum(1)
    if not counts.all():
        raise Untraceable("a maximum or a softmax whose every entry is masked")
    parts = [
        reduced(make, u.take(ids[counts == count][is_live[counts == count]].reshape(-1, count)), -1)
        for count in np.unique(counts)
    ]
    return concatenated(parts).take(counts.argsort(kind="stable").argsort()).reshape(*kept)


def reduced(make: Callable[..., Atom], u: Expr, dims: Any) -> Expr:
    if make in (SumLargest, LogSumExp) and not (is_live := unmasked(u, dims)).all():
        return _without_masked(make, u, dims, is_live)
    ids, kept = u.rows(dims)
    if ids.shape[1] == 1:
        return (absolute(u.take(ids)) if make is Norm else u.take(ids)).reshape(*kept)
    return make(u.take(ids), width=ids.shape[1]).whole().reshape(*kept)


def maximum(a: Any, b: Any) -> Expr:
    """b + relu(a − b) has the simpler cone, but loses the digits of a where b is far below it."""
    a, b = aligned(a, b)
    a, b = (a, b) if a.terms else (b, a)
    if b.terms and not all(isinstance(source, Input) for source in (*a.terms, *b.terms)):
        return reduced(SumLargest, stacked(a, b), -1).reshape(*a.shape)
    (a_low, a_high), (b_low, b_high) = ((end.reshape(a.shape) for end in u.range) for u in (a, b))
    is_open = (a_low < b_high) & (b_low < a_high)
    settled = chosen(a_low >= b_high, a, b)
    if not (is_open.any() or np.isnan(a.const + b.const).any() or leaves_domain(atoms_of(a, b))):
        return settled
    if np.isfinite(b.const).all() and (np.where(np.isfinite(b_low), b_low, b.const) > -FAR).all():
        excess = a - b
        kink = piecewise_linear(excess)
        for atom in kink.terms.keys() - excess.terms.keys():
            if isinstance(atom, PiecewiseLinear) and atom.args[0] is excess and (b_low < 0).any():
                atom.maximum_of = a, b
        return b + kink
    if not is_open.any():
        return settled
    return chosen(
        is_open,
        reduced(SumLargest, stacked(chosen(is_open, a, 0.0), chosen(is_open, b, 0.0)), -1).reshape(*a.shape),
        settled,
    )


def without_cancellation(u: Expr) -> Expr:
    """Return u with each b + relu(a − b) written as max(a, b), which keeps the digits of an `a` that is near 0."""
    for atom, M in list(u.terms.items()):
        if isinstance(atom, PiecewiseLinear) and atom.maximum_of:
            a, b = (part.reshape(-1) for part in atom.maximum_of)
            larger = reduced(SumLargest, stacked(without_cancellation(a), without_cancellation(b)), -1).reshape(-1)
            u = without(u, atom) - b.mapped(M).reshape(*u.shape) + larger.mapped(M).reshape(*u.shape)
    return u


def minimum(a: Any, b: Any) -> Expr:
    return -maximum(-as_expr(a), -as_expr(b))


def clamped(u: Expr, low: Any = None, high: Any = None) -> Expr:
    # `torch.distributions` clamps a probability to these limits.
    is_probability = np.ndim(low) == np.ndim(high) == 0 and (low, high) == (ROUNDOFF, 1 - ROUNDOFF)
    if is_probability and (u.range[0] >= 0).all() and (u.range[1] <= NEAR_ONE).all():
        return smooth_elementwise("probability", u)
    if (
        low is not None
        and high is not None
        and not as_expr(low).terms
        and (as_expr(low).range[1].max() <= u.range[0]).all()
    ):
        low = None
    u = u if low is None else maximum(u, low)
    return u if high is None else minimum(u, high)


def ranked(u: Expr, count: int, dim: int) -> Expr:
    """The largest values in order, as differences of partial sums. These cancel again in a sum of the top few."""
    if count > MOST_RANKS:
        raise Untraceable(f"a ranking of over {MOST_RANKS} values")
    ids, kept = u.rows(dim)
    groups, (rows, width) = u.take(ids), ids.shape
    sums = [
        SumLargest(groups, width, k).whole() if k < width else groups.sum(-1).reshape(-1) for k in range(1, count + 1)
    ]
    terms: dict[Source, Matrix] = {}
    for k, part in enumerate(sums):
        signs = np.eye(1, count, k) - np.eye(1, count, k + 1)
        terms |= part.mapped(tidy(sparse.kron(signs.T, sparse.eye_array(rows))) if rows > 1 else signs.T).terms
    const = np.diff([np.zeros(rows), *(part.const for part in sums)], axis=0)
    return Expr(terms, const.ravel()).take(
        np.swapaxes(np.arange(count * rows).reshape(count, *kept), 0, dim % u.ndim + 1)[0]
    )


def multiply(a: Any, b: Any) -> Expr:
    a, b = as_expr(a), as_expr(b)
    if not a.terms or not b.terms:
        return a * b.const if a.terms else b * a.const
    a, b = aligned(a, b)
    if a.terms.keys() == b.terms.keys() and abs(a.const).max() < abs(b.const).max():
        a, b = b, a  # p (1 − p) keeps the digits of a small p as p − p², but not as (1 − p) − (1 − p)²
    if a.terms.keys() == b.terms.keys() and (found := affine_in(a, b)):
        return power(b, 2) * found[0] + b * found[1]
    for first, second in ((a, b), (b, a)):
        for source in first.terms if len(first.terms) <= 4 else ():
            part = pick(first, source) if isinstance(source, Heaviside | SmoothElementwise | Multiply) else None
            if part and (absorbed := _absorbed(part, second)):
                return absorbed * part.factor + multiply(without(first, source), second)
    return Multiply(a, b).whole().reshape(*a.shape)


def _absorbed(part: Pick, b: Expr) -> Expr | None:
    """The atom times b, where b is a multiple of the atom's own argument."""
    atom = part.atom
    if atom.name == "clamped log" and (found := affine_in(b, u := part.argument())):
        # u log max(u, ε) is within ε of u log u. What is left of b keeps the atom, so that it can cancel.
        return smooth_elementwise("xlogx", u) * found[0] + atom.whole().take(part.ids) * found[1]
    if atom.name == "log1p" and b.terms.keys() == atom.args[0].terms.keys():
        # v log v for v = 1 + u is off by a rounding of 1, which matters only where u is small on the whole set.
        u = part.argument()
        k = ratio(b, u + 1.0) if (np.abs(u.range).max(0) > NOT_SMALL).all() else None
        return None if k is None else smooth_elementwise("xlogx", u + 1.0) * k
    if atom.name not in ("mul", "comparison", "log", "pow", "sigmoid"):
        return None
    for at, arg in enumerate(atom.args):
        k = ratio(b, u := part.argument(at)) if b.terms.keys() == arg.terms.keys() else None
        if k is None:
            continue
        if atom.name == "mul":
            return multiply(part.argument(1 - at), power(u, 2)) * k
        if atom.name == "pow":
            return power(u, atom.curve.exponent + 1) * k
        return k * (
            piecewise_linear(u)
            if atom.name == "comparison"
            else smooth_elementwise("xlogx" if atom.name == "log" else "silu", u)
        )
    return None


def divide(a: Any, b: Any) -> Expr:
    b = as_expr(b)
    return multiply(a, power(b, -1) if b.terms else 1 / b.const)


def power(u: Expr, p: float) -> Expr:
    if p in (0, 1):
        return u if p else as_expr(np.ones(u.shape))
    if p == 0.5 and (root := _as_norm(u)):
        return root
    hinge = sole(u, "relu") if p > 1 and not u.const.any() else None
    if hinge and hinge.atom.left == 0 and (hinge.factor >= 0).all():
        return smooth_elementwise(hinge_curve(p), hinge.argument()) * (hinge.factor * hinge.atom.right) ** p
    if p == 2 and not u.const.any():
        if (part := sole(u, "norm")) is not None:
            squares = power(part.atom.args[0].reshape(-1, part.atom.width), 2).sum(-1)
            return squares.take(part.ids) * part.factor**2
        if (part := sole(u, "relu")) and part.atom.left == -part.atom.right:
            return power(part.argument(), 2) * (part.factor * part.atom.right) ** 2
    if p < 0 and p == int(p) and u.terms and (u.range[0] < 0).any():
        low, high = (end.reshape(u.shape) for end in u.range)
        if ((low < 0) & (high > 0)).any():
            raise Untraceable("a division by a value that is not shown to keep its sign")
        sign = np.where(low < 0, -1.0, 1.0)
        return smooth_elementwise(power_curve(p), u * sign) * sign**p
    return smooth_elementwise(power_curve(p), u)


def _as_norm(u: Expr) -> Expr | None:
    """The root of a sum of squares, or of one semidefinite quadratic form."""
    if not u.terms or not all(is_square(source) or isinstance(source, Multiply) for source in u.terms):
        return None
    parts = [pick(u, source, many=True) if is_square(source) else None for source in u.terms]
    if (u.const >= 0).all() and all(part and (part.factor >= 0).all() for part in parts):
        blocks = [(part.argument() * np.sqrt(part.factor)) for part in parts if part]
        if u.const.any():
            blocks.append(as_expr(np.sqrt(u.const)[..., None]))
        starts = np.cumsum([0, *(block.size for block in blocks)])
        ids = np.concatenate([block.ids + start for block, start in zip(blocks, starts)], -1)
        return reduced(Norm, concatenated(blocks).take(ids), -1).reshape(*u.shape)
    (variable, *others), atoms = u.inputs, atoms_of(u)
    if u.size > 1 or others or variable.size > MOST_ROOTED or degree(u, [variable], {}) != 2 or u.const.item() < 0:
        return None
    if any(arg.const.any() for atom in atoms for arg in atom.args) or any(
        degree(s, [variable], {}) != 2 for s in atoms
    ):
        return None
    form = QuadraticForm(u, np.ones(1), variable, {variable: np.zeros(variable.size)})
    if (deficit := form.deficit_from_origin()) == np.inf:
        return None
    H = form.hessian
    scale = np.sqrt(np.maximum(as_dense(H).diagonal(), 1e-300))
    sizes, axes = np.linalg.eigh(as_dense(H) / scale / scale[:, None])
    root = variable.whole().mapped((axes * np.sqrt(sizes.clip(0) / 2)).T * scale)
    norm = Norm(concatenated([root, as_expr(np.sqrt(u.const))]), width=variable.size + 1)
    norm.departure = float(np.sqrt(u.const.item() + deficit) - np.sqrt(u.const.item()))
    return norm.whole().reshape(*u.shape)


def logarithm(u: Expr) -> Expr:
    return _logarithm_by_idiom(u) or smooth_elementwise("log", u)


def logarithm_of_one_plus(u: Expr) -> Expr:
    """log(1 + u), with no sum formed that would round a small u away."""
    return _logarithm_by_idiom(u + 1.0) or smooth_elementwise("log1p", u)


def _logarithm_by_idiom(u: Expr) -> Expr | None:
    part = sole(u, "probability")
    if part and np.isin(part.factor, (1, -1)).all() and (u.const == (part.factor < 0)).all():
        p = part.argument() * part.factor + u.const  # the clamp is symmetric, so it serves 1 − p too
        return smooth_elementwise("clamped log", p)
    part = sole(u, "exp", many=True)
    if part and (part.factor > 0).all() and (u.const >= 0).all() and (u.const.all() or not u.const.any()):
        logs = part.argument() + np.log(part.factor)
        total = reduced(LogSumExp, logs, -1).reshape(*u.shape)
        return smooth_elementwise("softplus", total - np.log(u.const)) + np.log(u.const) if u.const.any() else total
    part = sole(u, "sigmoid")
    if part and (part.factor > 0).all() and not u.const.any():
        return np.log(part.factor) - smooth_elementwise("softplus", -part.argument())
    if part and (part.factor < 0).all() and (u.const == -part.factor).all():
        return np.log(u.const) - smooth_elementwise("softplus", part.argument())
    part = sole(u, "cosh")
    if part and (part.factor > 0).all() and not u.const.any():
        return smooth_elementwise("softplus", 2.0 * part.argument()) - part.argument() + np.log(part.factor / 2)
    return _logarithm_of_factors(u)


def softplus_of_logit(u: Expr) -> Expr | None:
    """softplus(log p − log(1 − p)) = −log(1 − p), if u is such a logit of a clamped probability."""
    parts = [pick(u, source) if getattr(source, "name", "") == "clamped log" else None for source in u.terms]
    if len(parts) != 2 or not (parts[0] and parts[1]) or u.const.any():
        return None
    p, q = (parts[0], parts[1]) if (parts[0].factor > 0).all() else (parts[1], parts[0])
    total = p.argument() + q.argument()
    is_logit = (p.factor == 1).all() and (q.factor == -1).all() and not total.terms and (total.const == 1).all()
    return -q.atom.whole().take(q.ids) if is_logit else None


def _logarithm_of_factors(u: Expr) -> Expr | None:
    """log(k a b) = log k + log a + log b, and log aᵖ = p log a, for factors that are not negative."""
    part = None if u.const.any() else sole(u, "mul") or sole(u, "pow")
    if not part or (part.factor <= 0).any() or any((arg.range[0] < 0).any() for arg in part.atom.args):
        return None
    logs = [logarithm(part.argument(at)) for at in range(len(part.atom.args))]
    return (logs[0] + logs[1] if logs[1:] else logs[0] * part.atom.curve.exponent) + np.log(part.factor)


def chosen(mask: Array, a: Any, b: Any) -> Expr:
    """By a constant mask. What is not chosen may be infinite."""
    a, b, known = aligned(a, b, mask)
    if known.const.all() or not known.const.any():
        return a if known.const.all() else b
    terms = (
        Expr(a.terms, np.zeros(a.shape)) * known.const + Expr(b.terms, np.zeros(a.shape)) * (1 - known.const)
    ).terms
    return Expr(terms, np.where(known.const, a.const, b.const))


def where(condition: Any, a: Any, b: Any) -> Expr:
    condition, a, b = aligned(condition, a, b)
    for atom in atoms_of(a, b):
        if isinstance(atom, SmoothElementwise) and atom.curve.least > -np.inf:
            atom.guarded |= bool((atom.args[0].range[0] <= atom.curve.least).any())
    if not condition.terms:
        return chosen(condition.const, a, b)
    part = sole(condition, "comparison")
    if part and (part.factor == 1 - 2 * condition.const).all() and len(np.unique(part.factor)) == 1:
        a, b = (a, b) if (part.factor > 0).all() else (b, a)
        condition, u = part.atom.whole().take(part.ids), part.argument()
        if joined := _continuous(u, a, b) or _continuous(-u, b, a):
            return joined
        if not b.terms and np.isinf(b.const).all() and (u.range[0] >= 0).all():  # a pole where u is exactly 0
            return a + _barrier(u) * np.sign(b.const)
    if not (np.isfinite(a.const).all() and np.isfinite(b.const).all()):
        raise Untraceable("a `where` with an infinite branch")
    return Select(condition, a, b).whole().reshape(*a.shape)


def _barrier(u: Expr) -> Expr:
    """An exponential is 0 only where it underflows, and that region is convex if its argument is concave."""
    part = sole(u, "exp")
    is_exponential = part and (part.factor == 1).all() and not u.const.any()
    return smooth_elementwise("barrier", part.argument() - UNDERFLOW if part and is_exponential else u)


def _continuous(u: Expr, a: Expr, b: Expr) -> Expr | None:
    """a where u > 0 and b elsewhere, if they meet in a kink, a one-sided power, Huber's loss or an entropy."""
    if not (b.terms or b.const.any()) and (u.range[0] >= 0).all() and is_entropy(a, u):
        return a
    slopes = ratio(a, u), ratio(b, u)
    if slopes[0] is not None and slopes[1] is not None and np.ptp(slopes[0]) == np.ptp(slopes[1]) == 0:
        return piecewise_linear(u, slopes[1].flat[0], slopes[0].flat[0])
    k = ratio(a - b, u)
    if k is not None and ((k >= 0).all() or (k <= 0).all()):
        return maximum(a, b) if (k >= 0).all() else minimum(a, b)
    inner = sole(a, "pow")
    if not inner or inner.atom.curve.exponent < 0:
        return None
    if not b.terms and (a.const == b.const).all() and (k := ratio(inner.argument(), u)) is not None:
        p = inner.atom.curve.exponent
        return power(piecewise_linear(u), p) * (k**p * inner.factor) + a.const if (k > 0).all() or p == int(p) else None
    edge, outer = sole(u, "relu"), sole(b, "relu")
    if not (
        edge and outer and is_square(inner.atom) and all(p.atom.left == -p.atom.right == -1 for p in (edge, outer))
    ):
        return None
    d, delta = edge.argument(), -u.const / edge.factor
    near, far = ratio(inner.argument(), d), ratio(outer.argument(), d)
    if near is None or far is None or not ((edge.factor < 0) & (delta > 0)).all():
        return None
    height = 2 * inner.factor * near**2 * delta**2
    if alike(outer.factor * np.abs(far) * delta, height) and alike(a.const - b.const, height / 2):
        return smooth_elementwise("huber", d * (1 / delta)) * height + a.const
    return None
