"""Descent in a network's weights, in rounds, with no rate to tune.

Adam finds a good basin and L-BFGS the bottom of one. The first round tries several of Adam's rates. After that each
round goes to the solver that last gained more for an evaluation, and Adam's rate falls when it gains nothing.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

from .local.adam import Adam
from .local.base import LocalSolver
from .local.lbfgs import LBFGS

RATES = (0.08, 0.02, 0.005, 0.001)  # as shares of the weights' size, tried in turn while each beats the last


@dataclass(frozen=True)
class _Settings:
    """The schedule's knobs."""

    trial_steps: int = 16
    most_steps: int = 500  # since a round that the clock cuts is lost
    rate_decay: float = 0.5
    first_rounds: int = 3  # of Adam, before L-BFGS settles in a basin


SETTINGS = _Settings()
STEPS = 100  # in a first round, and more later, since both solvers start afresh in each


@dataclass(frozen=True)
class Schedule:
    """Adam's rate, the rounds so far, and what each solver gained for an evaluation in its last one."""

    rate: float = 0.0
    rounds: int = 0
    adam_gain: float = math.inf
    lbfgs_gain: float = math.inf

    def solver(self, affordable: float, is_smooth: bool = True) -> LocalSolver:
        """For the next round. L-BFGS needs an objective that stays the same from call to call."""
        steps = int(max(min(STEPS * (1 + self.rounds), SETTINGS.most_steps, affordable), 2))
        by_lbfgs = is_smooth and self.rounds >= SETTINGS.first_rounds and self.lbfgs_gain > self.adam_gain
        return LBFGS(steps) if by_lbfgs else Adam(steps, self.rate)

    def after(self, solver: LocalSolver, gain: float) -> "Schedule":
        """A solver that gains nothing hands the next round to the other."""
        if isinstance(solver, LBFGS):
            pace = max(gain, 0.0) / solver.evaluations
            return replace(
                self, rounds=self.rounds + 1, lbfgs_gain=pace, adam_gain=self.adam_gain if gain > 0 else math.inf
            )
        if gain > 0:
            pace = gain / solver.steps
            rate = min(self.rate / SETTINGS.rate_decay, RATES[0]) if pace > self.adam_gain > 0 else self.rate
            return replace(self, rounds=self.rounds + 1, rate=rate, adam_gain=pace)
        return replace(
            self, rounds=self.rounds + 1, rate=SETTINGS.rate_decay * self.rate, adam_gain=0.0, lbfgs_gain=math.inf
        )


def tuned(cost_after: Callable[[LocalSolver], float], affordable: float) -> Schedule:
    """With the rate whose short run ends lowest. `cost_after` runs a solver from the first point."""
    steps, best, least = int(max(min(SETTINGS.trial_steps, affordable / 16), 1)), RATES[0], math.inf
    for rate in RATES:
        cost = cost_after(Adam(steps, rate))
        if least < math.inf and cost >= least:
            break
        best, least = (rate, cost) if cost < least else (best, least)
    return Schedule(best)
