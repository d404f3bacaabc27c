"""The support function of a bounded convex set, max of s · u over its points s, as an atom.

It has no formula in torch's operators, so a function that is being traced calls `traced_support`, an operator of ours.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..core.tensors import Array
from ..functions.watching import untraced
from .atoms import Atom, Properties, interval_product
from .expressions import Expr, Range


@dataclass(frozen=True, eq=False)
class SupportedSet:
    """What the atom needs of a set: a point inside it, a box about it, and the maximiser for each row of slopes.

    `constraints` are for the interior-point method, which alone reads them.
    """

    center: Array
    box: Range
    maximisers: Callable[[Array], Array]
    constraints: Any


class Support(Atom):
    """For each group of u. Convex, with the maximiser for its gradient; so it increases where the set has no s < 0."""

    name, smooth = "worst_case", False

    def __init__(self, u: Expr, body: SupportedSet) -> None:
        super().__init__(u, width=len(body.center))
        self.body, self.reach = body, np.tile(np.maximum(-body.box[0], body.box[1]), self.size)
        self._last: Range = np.zeros(0), np.zeros(0)  # a maximiser may take an LP, and is asked for twice
        self.prepared: Any = None  # what the reader of the `constraints` has worked out from them

    def value(self, *us: Array) -> Array:
        return self.total(self.gradients(*us)[0] * us[0])

    def gradients(self, *us: Array) -> tuple[Array, ...]:
        if not np.array_equal(us[0], self._last[0]):
            slopes = np.nan_to_num(us[0], posinf=0, neginf=0).reshape(-1, self.width)
            self._last = us[0].copy(), self.body.maximisers(slopes).reshape(us[0].shape)
        return (self._last[1],)

    def range_on(self, *ranges: Range) -> Range:
        center, low, high = (np.tile(part, self.size) for part in (self.body.center, *self.body.box))
        least, most = interval_product((center, center), ranges[0])[0], interval_product((low, high), ranges[0])[1]
        return self.total(least), self.total(most)

    def properties(self) -> Properties:
        low, high = (np.tile(side, self.size) for side in self.body.box)
        return Properties(convex=True, concave=False, increasing=low >= 0, decreasing=high <= 0)


# An operator takes only tensors and numbers, so the set waits here for the length of a call.
_IN_USE: ContextVar[SupportedSet] = ContextVar("in_use")
WANTS_FORMULAS = ContextVar("wants_formulas", default=False)


@contextmanager
def by_formulas() -> Iterator[None]:
    """Within this a support function is written in torch's operators, where it can be, so that its kinks are seen."""
    token = WANTS_FORMULAS.set(True)
    try:
        yield
    finally:
        WANTS_FORMULAS.reset(token)


def maximisers_of(slopes: Tensor, body: SupportedSet) -> Tensor:
    with untraced():
        rows = slopes.detach().cpu().double().numpy().reshape(-1, slopes.shape[-1])
        return torch.from_numpy(body.maximisers(rows)).to(slopes).reshape(slopes.shape)


def _evaluated(slopes: Tensor) -> Tensor:
    return (maximisers_of(slopes, _IN_USE.get()) * slopes).sum(-1)


_LIBRARY = torch.library.Library("samplers", "FRAGMENT")
_LIBRARY.define("support(Tensor slopes) -> Tensor")
_LIBRARY.impl("support", _evaluated, "CompositeExplicitAutograd")


def traced_support(slopes: Tensor, body: SupportedSet) -> Tensor:
    """For … × size. It has no gradient."""
    token = _IN_USE.set(body)
    try:
        return torch.ops.samplers.support(slopes)
    finally:
        _IN_USE.reset(token)


def support_rule(slopes: Expr) -> Expr:
    return Support(slopes.reshape(-1), _IN_USE.get()).whole()
