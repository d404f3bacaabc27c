"""A user's function as a graph that has been held to the function itself."""

import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from torch import Tensor

from ..core.tensors import Array
from ..functions.batched import Batched
from .atoms import Atom, Bent, Jump, atoms_of
from .expressions import Expr, Source, Unreadable, allowing
from .passes import forward
from .shapes import Shapes, degree
from .tracing import Trace, trace

ENTRIES = 2**25  # that reading may write out, beyond the function's own tensors
HOPELESS_FROM = 512  # entries in one layer, from which a reading for the shape alone stops at the first that has none


class Shapeless(Unreadable):
    """The graph is neither convex nor concave, and nothing else was wanted of it."""


def read_function(
    function: Batched,
    examples: Sequence[Tensor],
    points: Sequence[Expr],
    given: Mapping[Any, Array],
    whole: bool = False,
    values: Tensor | None = None,
) -> Trace:
    """`points` stand for the arguments, and equal the rows of `examples` when the inputs are those `given`.

    The first row is traced, and all the `values` test the graph. Unless `whole`, it gives up where no shape can follow.
    """
    shapes = [Shapes(variable) for variable in given]

    degrees: dict[Source, float] = {}

    def hopeless(atom: Source, known: Shapes) -> bool:
        shape = known.of(atom.args[0]) if isinstance(atom, Bent | Jump) else known.of_source(atom)
        return bool((shape.up & shape.down).all())

    def watch(value: Expr) -> None:
        for source in () if whole else value.terms:
            large = isinstance(source, Atom) and source.size >= HOPELESS_FROM and source not in degrees
            if (
                large
                and degree(source, given, degrees) == math.inf
                and any(hopeless(source, known) for known in shapes)
            ):
                raise Shapeless("layers that are neither convex nor concave")

    if function.single.arrays == "numpy":
        raise Unreadable("a trip through NumPy")
    with (
        allowing(ENTRIES * (4 if whole else 1 / 8 if function.care.heavy else 1)),
        warnings.catch_warnings(),
        np.errstate(all="ignore"),
    ):
        warnings.simplefilter("ignore")
        try:
            found = trace(lambda *args: function.single(args), [rows[:1] for rows in examples], points, watch)
        except Unreadable:
            raise
        except Exception as error:  # it ran before, so watching it is what failed
            raise Unreadable(f"code that cannot be traced ({type(error).__name__})") from error
    if not agrees(function, found, given, function.single(examples) if values is None else values):
        raise Unreadable("something hidden from the trace: its graph gives other values at other points")
    return found


def agrees(function: Batched, found: Trace, given: Mapping[Any, Array], values: Tensor) -> bool:
    atoms, expected = atoms_of(found.result), values.cpu().numpy()
    at = forward(atoms, given)
    with np.errstate(all="ignore"):
        result = found.result.at(at.values)[..., 0]
        size = found.result.unsigned()
        scale = size.at({source: np.abs(at.values[source]) for source in size.terms}).max() + np.ptp(expected)
        coarse = 0.05 if found.narrow and function.roundoff < 1e-10 else 64 * function.roundoff
        return bool((np.abs(result - expected) <= (1e-8 + coarse) * scale + 100 * function.error(values)).all())


def leaves_domain(atoms: Sequence[Atom]) -> bool:
    """Whether the ranges fail to show that every logarithm and root is defined."""
    return any(isinstance(atom, Bent) and (atom.args[0].range[0] < atom.curve.least).any() for atom in atoms)
