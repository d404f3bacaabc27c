"""The central path: the mode of the Gibbs pair exp(∓βF), followed by Newton steps on the payoff's graph as β grows."""

from __future__ import annotations

import math
import operator
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from samplers.core.tensors import Array

from ..certificates.certify import certify
from ..certificates.graph import first_iterate, path_fault, path_response, settled
from ..certificates.watch import probe_against
from ..games.problem import Problem
from ..paths.equations import Stalled
from ..paths.path import Iterate, Path
from ..responses.response import Response, gap_of
from ..results.status import Status
from .base import Method, Step, Warm

STEPS = 6  # in a round
PATIENCE = 12  # rounds in which the gap must halve; near the end a round is one step
RUNG = 1e-3  # of the first μ: where the iterate is kept from which a later, changed game starts
NEAR_ROUNDING = 30.0  # a stall within this many roundings is no fault of the method


@dataclass(frozen=True)
class Stored:
    """An iterate as tensors."""

    points: tuple[Tensor, ...]
    prices: tuple[Tensor, ...]
    cones: tuple[tuple[Tensor, ...], ...]
    mu: float
    first_mu: float


@dataclass(frozen=True)
class CentralState:
    now: Stored
    rung: Stored | None = None
    gaps: tuple[float, ...] = ()  # the best so far, in each round
    warm: bool = False


@dataclass(frozen=True)
class Central(Method):
    name = "central"
    State = CentralState
    calls_payoff, frugal = False, True

    def unfit(self, problem: Problem) -> str | None:
        return path_fault(problem)

    def init(self, problem: Problem, warm: Warm | None) -> CentralState:
        path, start = _course(problem)
        rung = warm.state.rung if warm and warm.state else None
        return (
            CentralState(rung, rung, warm=True)
            if rung and _restored(path, start, rung)
            else CentralState(_stored(start))
        )

    def resume(self, problem: Problem, state: CentralState) -> CentralState:
        return state if _restored(*_course(problem), state.now) else self.init(problem, None)

    @np.errstate(all="ignore")
    def step(self, problem: Problem, state: CentralState) -> tuple[CentralState, Step]:
        path, start = _course(problem)
        now, rung, stalled = _restored(path, start, state.now) or start, state.rung, not path.free
        for _ in range(0 if stalled else STEPS):
            problem.spend(1)
            try:
                now = path.advance(now, problem.eps / 4)
            except (Stalled, np.linalg.LinAlgError):
                stalled = True
                break
            rung = _stored(now) if now.mu >= RUNG * now.first_mu else rung
            if now.slack <= problem.eps / 2:
                break
        pair, responses = _bounded(problem, path, now, start)
        gap = gap_of(responses) if responses and gap_of(responses) < math.inf else max(now.slack, problem.eps)
        gaps = (*state.gaps, min((gap, *state.gaps)))
        stalled = stalled or (len(gaps) > PATIENCE and not gaps[-1] < gaps[-PATIENCE - 1] / 2)
        stop = Status.ITERATION_LIMIT if stalled else None
        if stalled and gaps[-1] <= NEAR_ROUNDING * sum(response.rounding for response in responses):
            stop = Status.PRECISION_LIMIT
        if stalled and state.warm:
            return self.init(problem, None), Step.of(pair, responses)
        return CentralState(_stored(now), rung, gaps, state.warm), Step.of(pair, responses, stop=stop, beta=1 / now.mu)

    def finish(self, problem: Problem, state: CentralState, last: Step) -> Step:
        path, start = _course(problem)
        with np.errstate(all="ignore"):
            return Step.of(*_bounded(problem, path, _restored(path, start, state.now) or start, start))


def _course(problem: Problem) -> tuple[Path, Iterate]:
    assert problem.reading
    if "central" not in problem.kept:
        path = Path(problem.reading)
        with np.errstate(all="ignore"):
            problem.kept["central"] = path, first_iterate(problem, path, [space.center for space in problem.spaces])
    return problem.kept["central"]


def _bounded(problem: Problem, path: Path, now: Iterate, start: Iterate) -> tuple[list[Tensor], list[Response]]:
    pair, at = settled(problem, path, now, start)
    if not math.isfinite(path.payoff(at)):
        return [space.center for space in problem.spaces], []
    if path.reading.shown:
        responses = [path_response(problem, path, now, pair, at, index) for index in (0, 1)]
        for player, response in zip(problem.players, responses):
            if not response.verified and not problem.endless:  # its form is not convex against this opponent
                problem.study()
                probe_against(player.cost(pair[1 - player.index]))
        return pair, responses
    return pair, certify(problem, *pair, thorough=False) if now.slack <= problem.eps else []


def _stored(now: Iterate) -> Stored:
    def tensors(arrays: Iterable[Array]) -> tuple[Tensor, ...]:
        return tuple(map(torch.from_numpy, arrays))

    cones = tuple(tensors(cone.parts) for cone in now.cones.values())
    return Stored(tensors(now.points), tensors(now.prices), cones, now.mu, now.first_mu)


def _restored(path: Path, start: Iterate, stored: Stored) -> Iterate | None:
    """None if it was stored for a graph of other sizes."""
    groups, model = (stored.points, stored.prices, *stored.cones), _stored(start)
    shapes = (
        [[t.shape for t in group] for group in each] for each in (groups, (model.points, model.prices, *model.cones))
    )
    if not path.team.all(operator.eq(*shapes)):
        return None
    points, prices, *parts = (tuple(tensor.cpu().numpy() for tensor in group) for group in groups)
    cones = {atom: type(cone)(atom, own) for (atom, cone), own in zip(start.cones.items(), parts)}
    return Iterate(points, prices, cones, path.evaluate(points), stored.mu, stored.first_mu)
