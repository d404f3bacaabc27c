"""One file a cone, and the table of the atoms that have one."""

from samplers.graphs.atoms import Atom, Huber, LambdaMax, Norm, PiecewiseLinear, PNorm, SumLargest
from samplers.graphs.support import Support

from ..constraints import Inequality, MatrixInequality
from .base import Cone
from .capped_simplex import CappedSimplexCone
from .dual_ball import DualBallCone
from .interval import HuberCone, IntervalCone
from .nonnegative import NonnegativeCone
from .second_order import SecondOrderCone
from .semidefinite import SemidefiniteCone, SpectraplexCone

CONES: dict[type, type[Cone]] = {
    Inequality: NonnegativeCone,
    MatrixInequality: SemidefiniteCone,
    PiecewiseLinear: IntervalCone,
    Huber: HuberCone,
    SumLargest: CappedSimplexCone,
    Norm: SecondOrderCone,
    PNorm: DualBallCone,
    LambdaMax: SpectraplexCone,
}


def has_cone(atom: Atom) -> bool:
    """That of a support function is a whole barrier problem, and so lives above these, in `support`."""
    return type(atom) in CONES or isinstance(atom, Support)
