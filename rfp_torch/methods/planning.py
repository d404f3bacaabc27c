"""Which methods to run on a game, and in what order."""

from ..certificates.certify import LEAST_SAMPLED
from ..certificates.planes import provable
from ..certificates.verification import check_branchable, check_verifiable
from ..games.problem import Problem
from ..games.structured import Structured, Unstored
from . import METHODS
from .annealed.method import Annealed
from .base import Method
from .central import Central
from .double_oracle import DoubleOracle
from .exchange.local import Local
from .exchange.method import Exchange
from .extragradient import Extragradient
from .frugal import Frugal
from .grigoriadis_khachiyan import GrigoriadisKhachiyan
from .lp import LinearProgram
from .mixed import Mixed
from .verifying import Verifying

LARGEST_PROGRAM = 20_000  # coordinates, past which a bilinear graph goes to `central` and not to an LP
LEAST_LOCAL = 100  # dimensions of a single x, from which only a local minimum is sought


def plan(method: str | Method, problem: Problem) -> list[Method]:
    """Each method gives way to the next if it stops short; a convexity violation skips to the last."""
    chosen = None if method == "auto" else METHODS[method]() if isinstance(method, str) else method
    if problem.verify:
        check_verifiable(problem)
    if _wants_matrix(chosen, problem):
        problem.use_matrix()
    methods = _named(chosen, problem) if chosen else _automatic(problem)
    if not problem.verify or isinstance(problem.function, Structured) or _verifies_itself(methods[0], problem):
        return [Verifying(method) if problem.verify and not method.assumes_convexity else method for method in methods]
    check_branchable(problem)
    return [Verifying(methods[0] if chosen else methods[-1])]


def prepare(problem: Problem, method: Method) -> None:
    if method.calls_payoff or not problem.shown or (problem.reading and problem.reading.trace.narrow):
        problem.study(frugally=method.frugal)


def _verifies_itself(method: Method, problem: Problem) -> bool:
    if not (problem.reading and problem.reading.shown and method.assumes_convexity):
        return False
    return not method.calls_payoff or (problem.reading.trace.plain_autograd and all(map(provable, problem.players)))


def _wants_matrix(chosen: Method | None, problem: Problem) -> bool:
    if chosen:
        return isinstance(chosen, LinearProgram | DoubleOracle | GrigoriadisKhachiyan)
    small = sum(space.size for space in problem.spaces) <= LARGEST_PROGRAM
    return problem.kernel == "auto" and small and all(space.can("inequalities") for space in problem.spaces)


def _named(chosen: Method, problem: Problem) -> list[Method]:
    chosen = _searcher(problem, chosen) if isinstance(chosen, Mixed) else chosen
    prepare(problem, chosen)
    reason = chosen.unfit(problem)
    if reason:
        able = [other.name for other in _automatic(problem) if other.assumes_convexity] or ["auto"]
        raise ValueError(f"method {chosen.name!r} cannot take this game: {reason}. Use method={able[-1]!r}")
    return [chosen, *_after_central(problem)] if isinstance(chosen, Central) else [chosen]


def _after_central(problem: Problem) -> list[Method]:
    if problem.endless:
        return []
    if not Annealed().unfit(problem) and not problem.scarce(LEAST_SAMPLED):
        return [Annealed()]
    return [Extragradient()] if all(space.can("project") for space in problem.spaces) else []


def seeks_locally(problem: Problem) -> bool:
    large = problem.pure and problem.spaces[0].dimension >= LEAST_LOCAL and (problem.endless or not problem.alone)
    if problem.verify or not (problem.weights or large):
        return False
    problem.study()
    return not Local().unfit(problem)


def _searcher(problem: Problem, mixed: Mixed) -> Method:
    """For a payoff that is not convex-concave."""
    if seeks_locally(problem):
        return Local()
    if problem.pure and not problem.alone:
        return Exchange()
    return Frugal() if problem.frugal else mixed


def _automatic(problem: Problem) -> list[Method]:
    named = problem.kernel != "auto" and not Annealed().unfit(problem)  # whoever names a kernel wants it used
    if not named and not LinearProgram().unfit(problem):
        return [LinearProgram()]
    if not named and problem.reading and problem.reading.shown and not Central().unfit(problem):
        prepare(problem, Central())
        # Only a shape that was judged at one opponent can still turn out wrong.
        doubted = not all(problem.reading.always)
        return [Central(), *_after_central(problem), *([_searcher(problem, Mixed())] if doubted else [])]
    problem.study()
    last = [] if problem.bilinear or problem.declared else [_searcher(problem, Mixed())]
    if isinstance(problem.function, Unstored):
        candidates: list[Method] = [GrigoriadisKhachiyan()]
    elif problem.bilinear and Annealed().unfit(problem):
        candidates = [DoubleOracle()]
    elif last and isinstance(last[0], Local) and problem.weights:
        candidates = last
    else:
        sampled = not Annealed().unfit(problem) and (named or not problem.scarce(LEAST_SAMPLED))
        first = Extragradient(short=sampled or problem.scarce(LEAST_SAMPLED))
        candidates = [*[first] * (not named), *[Annealed()] * sampled, *last]
    able = [method for method in candidates if not method.unfit(problem)]
    if not able:
        reasons = (f"for {method.name!r}, {method.unfit(problem)}" for method in candidates[:2])
        raise ValueError(f"no method can take this game; {'; '.join(reasons)}")
    return able
