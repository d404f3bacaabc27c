"""One file a method, the table of their names, and `auto`."""

from ..games.problem import Problem
from ..games.structured import Unstored
from .annealed.method import Annealed
from .base import Method
from .brown import Brown
from .central import Central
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

LARGEST_PROGRAM = 20_000  # coordinates, past which a bilinear graph goes to `central` and not to an LP
METHODS: dict[str, type[Method]] = {
    method.name: method
    for method in (
        Central,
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
    chosen = None if method == "auto" else METHODS[method]() if isinstance(method, str) else method
    if _wants_matrix(chosen, problem):
        problem.use_matrix()
    if not chosen:
        return _automatic(problem)
    prepare(problem, chosen)
    reason = chosen.unfit(problem)
    if reason:
        able = [other.name for other in _automatic(problem) if other.assumes_convexity][-1]
        raise ValueError(f"method {chosen.name!r} cannot take this game: {reason}. Use method={able!r}")
    return [chosen, Annealed()] if isinstance(chosen, Central) and not Annealed().unfit(problem) else [chosen]


def prepare(problem: Problem, method: Method) -> None:
    if method.calls_payoff or not problem.shown or (problem.reading and problem.reading.trace.narrow):
        problem.study()


def _wants_matrix(chosen: Method | None, problem: Problem) -> bool:
    if chosen:
        return isinstance(chosen, LinearProgram | DoubleOracle | GrigoriadisKhachiyan)
    small = sum(space.size for space in problem.spaces) <= LARGEST_PROGRAM
    return problem.kernel == "auto" and small and all(space.can("inequalities") for space in problem.spaces)


def _automatic(problem: Problem) -> list[Method]:
    named = problem.kernel != "auto" and not Annealed().unfit(problem)  # whoever names a kernel wants it used
    if not named and not LinearProgram().unfit(problem):
        return [LinearProgram()]
    last: list[Method] = [] if problem.bilinear else [Mixed()]
    if not named and problem.reading and problem.reading.shown and not Central().unfit(problem):
        prepare(problem, Central())
        projected = all(space.can("project") for space in problem.spaces)
        return (
            [Central(), *[Extragradient()] * projected] if Annealed().unfit(problem) else [Central(), Annealed(), *last]
        )
    problem.study()
    if isinstance(problem.function, Unstored):
        candidates: list[Method] = [GrigoriadisKhachiyan()]
    elif problem.bilinear and Annealed().unfit(problem):
        candidates = [DoubleOracle()]
    else:
        candidates = [*[Extragradient(short=not Annealed().unfit(problem))] * (not named), Annealed(), *last]
    able = [method for method in candidates if not method.unfit(problem)]
    if not able:
        reasons = dict.fromkeys(f"for {method.name!r}, {method.unfit(problem)}" for method in candidates[:2])
        raise ValueError(f"no method can take this game; {'; '.join(reasons)}")
    return able
