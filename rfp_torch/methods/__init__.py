"""One file a method, the table of their names, and `auto`."""

from ..games.problem import Problem
from ..games.structured import Unstored
from .annealed.method import Annealed
from .base import Method
from .brown import Brown
from .centroid import Centroid
from .double_oracle import DoubleOracle
from .ellipsoid import EllipsoidMethod
from .extragradient import Extragradient
from .grigoriadis_khachiyan import GrigoriadisKhachiyan
from .lp import LinearProgram
from .mixed import Mixed
from .multiplicative_weights import MultiplicativeWeights
from .nested import Nested
from .randomized import Randomized

METHODS: dict[str, type[Method]] = {
    method.name: method
    for method in (
        Annealed,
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
    )
}


def check_method(method: object) -> None:
    if not isinstance(method, Method) and method not in ("auto", *METHODS):
        raise ValueError(f"unknown method {method!r}; choose from auto, {', '.join(METHODS)}")


def plan(method: str | Method, problem: Problem) -> list[Method]:
    """The methods to run. Each gives way to the next if it stops short; a convexity violation skips to the last."""
    if method == "auto":
        return _automatic(problem)
    chosen = METHODS[method]() if isinstance(method, str) else method
    reason = chosen.unfit(problem)
    if reason:
        able = [other.name for other in _automatic(problem) if other.assumes_convexity][-1]
        raise ValueError(f"method {chosen.name!r} cannot take this game: {reason}. Use method={able!r}")
    return [chosen]


def _automatic(problem: Problem) -> list[Method]:
    if isinstance(problem.function, Unstored):
        candidates: list[Method] = [GrigoriadisKhachiyan()]
    elif Annealed().unfit(problem):
        candidates = [DoubleOracle()]
    else:
        candidates = [Extragradient(short=True), Annealed()] + ([] if problem.bilinear else [Mixed()])
    # Whoever names a kernel wants it used.
    if problem.kernel != "auto" and len(candidates) > 1:
        return candidates[1:]
    if not LinearProgram().unfit(problem):
        return [LinearProgram()]
    able = [method for method in candidates if not method.unfit(problem)]
    if not able:
        raise ValueError(f"no method can take this game; for {candidates[0].name!r}, {candidates[0].unfit(problem)}")
    return able
