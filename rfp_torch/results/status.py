"""How a solve ended."""

from enum import StrEnum


class Status(StrEnum):
    """Why a solve ended. Each compares equal to its name in lower case."""

    CONVERGED = "converged"
    DECIDED = "decided"
    TIME_LIMIT = "time_limit"
    ITERATION_LIMIT = "iteration_limit"
    PRECISION_LIMIT = "precision_limit"
    NOT_CONVEX_CONCAVE = "not_convex_concave"
    INTERRUPTED = "interrupted"
    RADIUS_LIMIT = "radius_limit"
    UNBOUNDED = "unbounded"
    FAILED = "failed"

    def __repr__(self) -> str:
        return repr(self.value)


SUCCESSES = (Status.CONVERGED, Status.DECIDED)
REMEDIES = {
    Status.TIME_LIMIT: "raise max_seconds, or pass this solution as warm_start to go on",
    Status.ITERATION_LIMIT: "raise eps, max_rounds or max_evaluations, or try another method",
    Status.PRECISION_LIMIT: "rounding hides a smaller gap; raise eps, or compute the payoff in float64 near unit scale",
    Status.NOT_CONVEX_CONCAVE: "use method='mixed'",
    Status.INTERRUPTED: "pass this solution as warm_start to go on",
    Status.RADIUS_LIMIT: (
        "the bounds cover only a radius; give bounded sets, add a penalty on the size, or write a singular quadratic "
        "form as a sum of squares"
    ),
    Status.FAILED: "mend this game's row of the data; the note says what is wrong",
    Status.UNBOUNDED: "a constraint cannot be met, or the objective has no minimum; check the signs, or add a bound",
}


class ConvergenceWarning(UserWarning):
    """A solve ended with a status other than `converged` or `decided`."""
