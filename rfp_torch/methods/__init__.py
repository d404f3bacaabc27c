"""One file a method, and the table of their names."""

from .annealed.method import Annealed
from .base import Method
from .brown import Brown
from .central import Central
from .centroid import Centroid
from .cutting_plane.method import CuttingPlane
from .ellipsoid import EllipsoidMethod
from .extragradient import Extragradient
from .grigoriadis_khachiyan import GrigoriadisKhachiyan
from .lp import LinearProgram
from .multiplicative_weights import MultiplicativeWeights
from .nested import Nested
from .population.double_oracle import DoubleOracle
from .population.learning import Population
from .population.mixed import Mixed
from .randomized import Randomized

METHODS: dict[str, type[Method]] = {
    method.name: method
    for method in (
        Central,
        Annealed,
        CuttingPlane,
        Randomized,
        Mixed,
        LinearProgram,
        Extragradient,
        DoubleOracle,
        EllipsoidMethod,
        Nested,
        Brown,
        GrigoriadisKhachiyan,
        MultiplicativeWeights,
        Centroid,
        Population,
    )
}


def check_method(method: object) -> None:
    if not isinstance(method, Method) and method not in ("auto", *METHODS):
        raise ValueError(f"unknown method {method!r}; choose from auto, {', '.join(METHODS)}")
