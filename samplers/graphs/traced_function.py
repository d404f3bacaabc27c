"""A user's function as a graph that has been held to the function itself."""

import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
from torch import Tensor

from ..core.process import silenced
from ..core.tensors import Array
from ..functions.batched import MEMORY, Batched
from .atoms import Atom, Heaviside, SmoothElementwise, Unknown
from .curvature import DCPAnalysis
from .expressions import Expr, Input, Source, Untraceable, allowing
from .polynomials import degree
from .rounding import PointValues
from .tracing import Trace, trace

ENTRIES = 2**25  # that tracing may write out, beyond the function's own tensors
WHOLE_ENTRIES = 4 * ENTRIES  # where nothing but a graph will do
BYTES_PER_ENTRY = 16  # with the copy that working on it takes, if the caller has lowered `memory`
LEAST_ENTRIES = 2**20
# A trace that is wanted only for its curvature gives up on seeing that there can be none: at the first hopeless layer
# of so many entries, or in a long chain of small ones, such as a rollout.
WIDE_LAYER = 512
LONG_CHAIN = 48  # atoms, from which each is looked at
NARROW_AGREEMENT = 0.05  # of the terms' size, for a function in low precision whose rounding has no bound
MOST_HOPELESS = 16  # of those; one alone may be a by-product that the result does not use


class NoCurvature(Untraceable):
    """The graph is neither convex nor concave, and nothing else was wanted of it."""


class _CurvatureWatch:
    """Sees each value as it is traced, and raises once no curvature can follow."""

    def __init__(self, variables: Collection[Input]) -> None:
        self._variables, self._hopeless = variables, 0
        self._analyses = {variable: DCPAnalysis(variable) for variable in variables}
        self._seen: set[Atom] = set()
        self._degrees: dict[Source, float] = {}

    def __call__(self, value: Expr) -> None:
        for atom in [source for source in value.terms if isinstance(source, Atom) and source not in self._seen]:
            self._seen.add(atom)
            wide = atom.size >= WIDE_LAYER
            if (wide or len(self._seen) > LONG_CHAIN) and self._is_hopeless(atom):
                self._hopeless += 1
                if wide or self._hopeless >= MOST_HOPELESS:
                    raise NoCurvature("layers that are neither convex nor concave")

    def _is_hopeless(self, atom: Atom) -> bool:
        """An elementwise atom is judged by its argument, since an idiom such as log(sigmoid(u)) may yet absorb it."""
        if isinstance(atom, Unknown) or degree(atom, self._variables, self._degrees) < math.inf:
            return False
        elementwise = isinstance(atom, SmoothElementwise | Heaviside)
        curvatures = (dcp.of(atom.args[0]) if elementwise else dcp.of_source(atom) for dcp in self._analyses.values())
        return any(curvature.is_doubted.all() for curvature in curvatures)


def trace_function(
    function: Batched,
    examples: Sequence[Tensor],
    points: Sequence[Expr],
    given: Mapping[Any, Array],
    whole: bool = False,
    values: Tensor | None = None,
    entries: float = WHOLE_ENTRIES,
) -> Trace:
    """`points` stand for the arguments, and equal the rows of `examples` when the inputs are those `given`.

    The first row is traced, the last one catches leaks, and all the `values` test the graph. Unless `whole`, it gives
    up where no curvature can follow; if `whole`, only after writing out so many `entries`.
    """
    if function.single.arrays == "numpy":
        raise Untraceable("a trip through NumPy")
    watch = None if whole else _CurvatureWatch(given)
    entries = entries if whole else ENTRIES / 8 if function.guard.heavy else ENTRIES
    entries = (
        min(entries, max(function.memory / BYTES_PER_ENTRY, LEAST_ENTRIES)) if function.memory < MEMORY else entries
    )
    with allowing(entries), silenced(), np.errstate(all="ignore"):
        try:
            found = trace(lambda *args: function.single(args), examples, points, given, watch)
        except Untraceable:
            raise
        except Exception as error:  # it ran before, so watching it is what failed
            raise Untraceable(f"code that cannot be traced ({type(error).__name__})") from error
    if not agrees(function, found, given, function.single(examples) if values is None else values):
        raise Untraceable("something hidden from the trace: its graph gives other values at other points")
    return found


def agrees(function: Batched, found: Trace, given: Mapping[Any, Array], values: Tensor) -> bool:
    """Whether the graph gives these values for those inputs, to its rounding."""
    expected, at = values.cpu().numpy(), PointValues(given)
    with np.errstate(all="ignore"):
        result = at.value(found.result)[..., 0]
        scale = np.nan_to_num(at.size(found.result)[..., 0], posinf=0) + np.ptp(expected)
    allowed = (1e-8 + 64 * function.roundoff) * scale + 100 * function.error(values)
    if found.narrow:
        allowed += found.rounding if found.rounding < math.inf else NARROW_AGREEMENT * scale
    return bool((np.abs(result - expected) <= allowed).all())
