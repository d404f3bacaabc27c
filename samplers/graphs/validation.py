"""The argument checks of `torch.distributions`, which are Python branches that raise if a value is out of range.

Such a branch does not end a trace. If the sets' ranges do not show that it passes, its condition stays with the graph.
"""

import inspect
import traceback
from collections.abc import Sequence

from torch import distributions

from .algebra import logarithm
from .expressions import Expr

_CHECKERS = frozenset(
    vars(kind)[name].__code__
    for kind, name in (
        (distributions.Distribution, "__init__"),
        (distributions.Distribution, "_validate_sample"),
        (distributions.Geometric, "__init__"),
        (distributions.Uniform, "__init__"),
    )
)


def is_validating() -> bool:
    """Say whether this runs within a distribution's check of its parameters or of a sample."""
    return any(frame.f_code in _CHECKERS for frame, _ in traceback.walk_stack(inspect.currentframe()))


def undefined_unless(result: Expr, conditions: Sequence[Expr]) -> Expr:
    """Return the result, which becomes NaN wherever one of the conditions is 0 and torch would raise."""
    for condition in conditions:
        result = result + logarithm(2.0 * condition - 1.0).sum().reshape(1)
    return result
