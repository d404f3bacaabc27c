"""What a certificate returns."""

from __future__ import annotations

from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any

from torch import Tensor

from samplers.core.tensors import show


class Certificate(StrEnum):
    """How far the bounds can be trusted. Each compares equal to its name in lower case."""

    PROVED = "proved"
    STATISTICAL = "statistical"
    EMPIRICAL = "empirical"

    def __repr__(self) -> str:
        return repr(self.value)


CAVEATS = {
    Certificate.PROVED: "proved if the payoff is convex-concave, which was only tested",
    Certificate.STATISTICAL: "statistical, at 99% confidence, if the payoff is convex-concave, which was only tested",
    Certificate.EMPIRICAL: "empirical: the best responses that a search found; the true gap may be larger",
}
MOST_NAMED = 5  # broken constraints, in the note on them
BROKEN = "x breaks a constraint:"
WITHIN_RADIUS = "the bounds hold only within a radius of"  # how that note starts, in the files of every release


def with_error(gap: float, standard_error: float) -> str:
    return f"{gap:.3g} ± {standard_error:.2g}" if standard_error else f"{gap:.3g}"


def caveat(certificate: Certificate, verified: bool) -> str:
    return "proved, and verified from the payoff's graph" if verified else CAVEATS[certificate]


@dataclass(frozen=True)
class Bounds:
    """lower ≤ inf F(·, y) and sup F(x, ·) ≤ upper, in the sense of `certificate`. `gap` is their difference.

    `verified` says that they assume nothing about F but its graph. For a random payoff they are on its mean, and
    `standard_error` is that of the gap. `x_reply` and `y_reply` are the best replies that were found, to y and to x, as
    the payoff takes them: points, or trained copies of a module.
    """

    lower: float
    upper: float
    certificate: Certificate
    notes: tuple[str, ...] = ()
    verified: bool = False
    standard_error: float = 0.0
    x_reply: Any = field(default=None, compare=False, repr=False)
    y_reply: Any = field(default=None, compare=False, repr=False)

    @property
    def gap(self) -> float:
        """upper − lower."""
        return self.upper - self.lower

    def __str__(self) -> str:
        gap, meaning = with_error(self.gap, self.standard_error), caveat(self.certificate, self.verified)
        line = f"gap {gap} in [{self.lower:.10g}, {self.upper:.10g}] ({meaning})"
        return "\nnote: ".join([line, *self.notes])


@dataclass(frozen=True, eq=False)
class Violation:
    """Three points of `player` ("x" or "y") that show the payoff is not convex-concave.

    With the other player at `opponent`, the payoff at `between` is `excess` on the wrong side of the chord from `a` to
    `b`: above it for x, below it for y. With `of_set`, it is the player's set that is not convex: it holds `a` and
    `b`, and not `between`.
    """

    player: str
    a: Tensor
    b: Tensor
    between: Tensor
    opponent: Tensor
    excess: float
    of_set: bool = False

    def __str__(self) -> str:
        if self.of_set:
            name = self.player.upper()
            return f"{name} is not convex: it holds {show(self.a)} and {show(self.b)}, but not {show(self.between)}"
        shape, side, other = ("convex", "above", "y") if self.player == "x" else ("concave", "below", "x")
        return (
            f"the payoff is not {shape} in {self.player}: with {other} = {show(self.opponent)}, its value at "
            f"{show(self.between)} is {self.excess:.3g} {side} the chord from {show(self.a)} to {show(self.b)}"
        )


def brief(violation: Violation) -> str:
    if violation.of_set:
        return f"{violation.player.upper()} is not convex: a chord leaves it; see .violation"
    shape, side = ("convex", "above") if violation.player == "x" else ("concave", "below")
    return f"the payoff is not {shape} in {violation.player}: {violation.excess:.3g} {side} a chord; see .violation"


def broken_constraints(excess: Tensor, allowed: float) -> tuple[str, ...]:
    """Make the note that names the multipliers whose constraints are broken by more than is allowed, if any are."""
    worst = excess.argsort(descending=True)[: min(int((excess > allowed).sum()), MOST_NAMED)]
    named = ", ".join(f"that of y[{at}] by {excess[at]:.3g}" for at in worst)
    return (f"{BROKEN} {named}",) if named else ()
