"""What the interior-point method would take on a graph whose cones are dense: matrix atoms, and dense inequalities."""

import math

from samplers.graphs.atoms import Atom, OfMatrix, atoms_of
from samplers.graphs.matrices import is_dense
from samplers.graphs.spectra import SpectralBall
from samplers.graphs.support import Support

from ..analysis.traced import TracedPayoff
from ..oracles.budget import Workload
from .kkt import has_few_rows

FEWEST_STEPS = 10  # that give a useful bound
COPIES = 3  # of a cone's Jacobian, that are alive at once


def newton_workload(payoff: TracedPayoff) -> Workload:
    """Estimate the peak memory of a step, and the arithmetic of a short run. Sparse work is not counted."""
    inequalities = [each for domain in payoff.domains for each in domain.inequalities]
    parts = list(map(_of_atom, atoms_of(payoff.result, *inequalities)))
    parts += [_of_gram(*M.shape) for each in inequalities for M in each.terms.values() if is_dense(M)]
    return Workload(max((part.bytes for part in parts), default=0), FEWEST_STEPS * sum(part.flops for part in parts))


def _of_atom(atom: Atom) -> Workload:
    columns = sum(variable.size for variable in atom.inputs)
    if isinstance(atom, OfMatrix):
        return _of_gram(atom.args[0].size, columns, atom.side)
    if isinstance(atom, Support) and isinstance(ball := atom.body.constraints, SpectralBall):
        side = sum(ball.shape)  # of the matrix inequality of the inner problem, which takes as many steps to centre
        inner = _of_gram(side**2, math.prod(ball.shape), side)
        return Workload(inner.bytes + 16 * atom.width * columns, 2 * inner.flops)
    return Workload()


def _of_gram(rows: int, columns: int, side: int = 0) -> Workload:
    """Estimate forming and factoring J′J, after each column of J is multiplied on both sides by a matrix of `side`.

    If J has few rows, Woodbury's identity leaves only JJ′ to be factored.
    """
    order = rows if has_few_rows(rows, columns) else columns
    return Workload(8 * (COPIES * rows * columns + 2 * order**2), rows * columns * (4 * side + order) + order**3)
