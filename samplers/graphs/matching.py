"""Recognise what an expression is made of. Each test is exact but for rounding."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..core.tensors import ROUNDOFF, Array
from .atoms import Atom
from .expressions import Expr, Input, Source, as_expr
from .matrices import as_csr, entries_of, plus, row_dots, row_lists, scale_rows

CLOSE = 16 * ROUNDOFF


def affine_in(a: Expr, b: Expr) -> tuple[Array, Array] | None:
    """k and c with a = k · b + c, entry by entry."""
    if a.terms is b.terms:
        return np.ones(a.shape), a.const - b.const
    if not a.terms.keys() <= b.terms.keys():
        return None
    length = sum((row_dots(M, M) for M in b.terms.values()), np.zeros(a.size))
    k = sum((row_dots(M, b.terms[source]) for source, M in a.terms.items()), np.zeros(a.size))
    k = k / np.where(length > 0, length, 1.0)
    for source, M in b.terms.items():
        scaled = scale_rows(-k, M)
        miss = plus(a.terms[source], scaled) if source in a.terms else scaled
        if not (entries_of(plus(abs(miss), -CLOSE * abs(scaled))) <= 0).all():
            return None
    k = k.reshape(a.shape)
    c = a.const - k * b.const
    return k, np.where(np.abs(c) <= CLOSE * np.abs(a.const), 0.0, c)


def ratio(a: Expr, b: Expr) -> Array | None:
    """k with a = k · b."""
    found = affine_in(a, b)
    return found[0] if found and not found[1].any() else None


@dataclass(frozen=True)
class Pick:
    """One term of an expression, in which each entry is `factor` times entry `ids` of an atom."""

    atom: Any
    ids: Array
    factor: Array

    def argument(self, at: int = 0) -> Expr:
        return self.atom.args[at].take(self.ids)


def pick(u: Expr, source: Source, many: bool = False) -> Pick | None:
    """With `many`, each entry may sum several of the atom's, along a new last axis."""
    lists = row_lists(u.terms[source])
    if lists is None or (lists[0].shape[1] > 1 and not many):
        return None
    return Pick(source, *(part.reshape((*u.shape, -1) if many else u.shape) for part in lists))


def sole(u: Expr, name: str, many: bool = False) -> Pick | None:
    """If u is a constant and one term of an atom of that name."""
    sources = list(u.terms)
    return pick(u, sources[0], many) if len(sources) == 1 and getattr(sources[0], "name", "") == name else None


def logarithm_argument(atom: Source) -> Expr | None:
    """Return v if the atom is log v, whether that was written with `log` or with `log1p`."""
    if not isinstance(atom, Atom) or atom.name not in ("log", "log1p"):
        return None
    return atom.args[0] if atom.name == "log" else atom.args[0] + 1.0


def constant_on_set(u: Expr) -> Expr:
    """Return u as a constant if each entry is a multiple of one of its set's equalities, as a simplex's sum is."""
    (variable, M), *others = u.terms.items() or [(None, None)]
    if others or not isinstance(variable, Input) or not (equalities := variable.equalities):
        return u
    E = as_csr(equalities.terms[variable])
    cosines = abs(as_csr(M) @ scale_rows(np.maximum(row_dots(E, E), 1e-300) ** -0.5, E).T)
    found = affine_in(u.reshape(-1), equalities.take(np.ravel(cosines.argmax(axis=1))))
    return as_expr(found[1].reshape(u.shape)) if found else u


def without(u: Expr, source: Source) -> Expr:
    return Expr({other: M for other, M in u.terms.items() if other is not source}, u.const)


def alike(a: Any, b: Any) -> bool:
    return bool((np.abs(a - b) <= CLOSE * (np.abs(a) + np.abs(b))).all())


def is_entropy(u: Any, p: Expr | None = None) -> bool:
    """Whether u is a multiple of p log(k p), for that p if given. Its graph is 0 at p = 0, where torch has NaN."""
    atom = next((each for each in getattr(u, "terms", ()) if getattr(each, "name", "") == "xlogx"), None)
    part = pick(u, atom) if atom else None
    if not part or ratio(without(u, part.atom), part.argument()) is None:
        return False
    return p is None or ((k := ratio(part.argument(), p)) is not None and bool((k > 0).all()))
