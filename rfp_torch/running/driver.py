"""The one loop: rounds, stopping, budgets, progress, callbacks, checkpoints and Ctrl-C."""

import math
import os
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

from tqdm import tqdm

from samplers.core.clock import OutOfTime

from ..certificates.violations import NotConvexConcave
from ..certificates.watch import probe
from ..games import sharding
from ..games.problem import Problem
from ..methods.base import Method, Step, Warm
from ..results.solution import Record, Solution
from ..results.status import Status
from .concluding import conclude, to_solution
from .resuming import begin
from .run import Run, Settings, unbounded
from .verdict import answer_of, confirmed, refuted

SAVE_SECONDS = 1.0  # between checkpoints, and never more than a tenth of the time
ROUNDING_MARGIN = 3  # a gap within this many times its own rounding cannot be improved


@dataclass
class Driver:
    problem: Problem
    plan: list[Method]
    settings: Settings
    started: float
    max_seconds: float = math.inf
    max_rounds: int | None = None
    progress: bool | None = None
    callback: Callable[[Record], Any] | None = None
    checkpoint: str | os.PathLike[str] | None = None
    history: list[Record] = field(default_factory=list)
    earlier_seconds: float = 0.0
    warm: Warm | None = None
    next_save: float = 0.0

    def solve(self, warm_start: Solution | None) -> Solution:
        problem = self.problem
        start = begin(problem, self.plan, self.settings, warm_start, self.checkpoint)
        self.run, self.warm, self.history, self.earlier_seconds = start.run, start.warm, [*start.history], start.seconds
        self.max_rounds = self.max_rounds and self.max_rounds + start.spared_rounds
        problem.deadline = self.started + self.max_seconds
        hidden = True if not self._leads else None if self.progress is None else not self.progress
        with tqdm(bar_format="{desc} [{elapsed}]", leave=False, disable=hidden) as bar:
            try:
                while not (status := self._verdict()):
                    self._round()
                    record = self.history[-1]
                    bar.set_description_str(_progress_line(record), refresh=False)
                    bar.update()
                    if time.perf_counter() > self.next_save:
                        self._save_unfinished()
                    if self.callback and problem.agree(self.callback(record) is True) and not self._converged:
                        raise KeyboardInterrupt
                    problem.spend(0)
            except OutOfTime:
                status = Status.TIME_LIMIT
            except KeyboardInterrupt:
                status = Status.INTERRUPTED
            except Exception:
                self._save_unfinished()
                raise
        status = Status.CONVERGED if self._converged else status
        run, status, answer = conclude(problem, self.plan, self.run, status, self.started, self.max_seconds)
        self._adopt(run)
        problem.deadline = math.inf
        return to_solution(problem, self.run, answer, status, self.history, self.seconds)

    @property
    def seconds(self) -> float:
        return self.earlier_seconds + time.perf_counter() - self.started

    @property
    def _leads(self) -> bool:
        return not self.problem.distributed or sharding.is_leader()

    @property
    def _method(self) -> Method:
        return self.plan[self.run.stage]

    @property
    def _converged(self) -> bool:
        return self.run.best is not None and self.run.best.bounds.gap <= self.problem.eps

    def _verdict(self) -> Status | None:
        if self._converged:
            return Status.CONVERGED
        patience = self._method.most_rounds if self.max_seconds == math.inf else math.inf
        return self.run.stop or (Status.ITERATION_LIMIT if len(self.history) >= (self.max_rounds or patience) else None)

    def _round(self) -> None:
        problem, run, method, step = self.problem, self.run, self._method, None
        try:
            state = run.state
            if state is None:
                # A warm start's method has passed the probe once, and every answer is checked again at the end.
                if method.assumes_convexity and not self.history and not (self.warm and self.warm.state):
                    probe(problem)
                own = self.warm and isinstance(self.warm.state, method.State)
                state = method.init(problem, self.warm and replace(self.warm, state=self.warm.state if own else None))
            state, step = method.step(problem, state)
            run = self._take(replace(run, state=state), step)
        except NotConvexConcave as caught:
            run = refuted(problem, self.plan, run, caught.violation)
        bounds = run.best.bounds if run.best else unbounded(problem, method)
        details = (step.beta, step.acceptance) if step else ()
        record = Record(
            len(self.history) + 1, method.name, self.seconds, problem.evaluations, bounds.lower, bounds.upper, *details
        )
        run = replace(run, random=problem.generator.get_state(), evaluations=problem.evaluations, looks=problem.looks)
        self._adopt(run)
        self.history.append(record)

    def _adopt(self, run: Run) -> None:
        if run.violation is not self.run.violation:  # the bounds on record rested on convexity
            self.history = [replace(record, lower=-math.inf, upper=math.inf) for record in self.history]
        self.run = run

    def _take(self, run: Run, step: Step) -> Run:
        """Weigh a round's pair against the best so far, and move on in the plan if its method is done."""
        problem, stop = self.problem, step.stop
        answer = answer_of(problem, self._method, step)
        best = run.best
        if answer.bounds.gap <= problem.eps and not confirmed(problem, answer):
            answer, best = replace(answer, bounds=unbounded(problem, self._method)), None
        if answer.bounds.gap < (best.bounds.gap if best else math.inf):
            best = answer
        if answer.bounds.gap <= ROUNDING_MARGIN * sum(response.rounding for response in step.responses):
            stop = Status.PRECISION_LIMIT
        run = replace(run, best=best, last=answer)
        if best and best.bounds.gap <= problem.eps:
            return run
        following = self.plan[run.stage + 1 : run.stage + 2]
        if stop == Status.ITERATION_LIMIT and following and following[0].assumes_convexity:
            return replace(run, stage=run.stage + 1, method=following[0].name, state=None)
        return replace(run, stop=stop)

    def _save_unfinished(self) -> None:
        answer, began = self.run.best or self.run.last, time.perf_counter()
        if answer:
            status = Status.CONVERGED if self._converged else Status.INTERRUPTED
            self.save(lambda: to_solution(self.problem, self.run, answer, status, self.history, self.seconds))
            now = time.perf_counter()
            self.next_save = now + max(SAVE_SECONDS, 10 * (now - began))

    def save(self, solution: Callable[[], Solution]) -> None:
        if self.checkpoint is not None and self._leads:
            solution().save(self.checkpoint)


def _progress_line(record: Record) -> str:
    gap = f"{record.gap:.2e}" if record.gap < math.inf else "not yet bounded"
    acceptance = "" if record.acceptance is None else f", acceptance {record.acceptance:.2f}"
    return f"{record.method}: round {record.round}, gap {gap}{acceptance}"
