"""The one loop: rounds, stopping, budgets, progress, callbacks, checkpoints and Ctrl-C."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace

from tqdm import tqdm

from samplers.core.clock import OutOfCalls, OutOfTime
from samplers.functions.batched import revision_of

from ..certificates.violations import NotConvexConcave
from ..certificates.watch import probe
from ..games import sharding
from ..games.problem import Problem
from ..methods.base import Method, Step, Warm
from ..methods.planning import prepare
from ..results.solution import Record, Solution
from ..results.status import Status
from ..results.strategy import pure
from .concluding import conclude, to_solution
from .options import Options
from .resuming import begin
from .run import Run, Settings, unbounded
from .verdict import answer_of, confirmed, disagree, refuted, renewed

SAVE_SECONDS = 1.0  # between checkpoints, and never more than a tenth of the time
# Rounds end at `max_seconds`. Bounding the last pair may take this share more, and any run gets LEAST_SECONDS in all.
GRACE, LEAST_SECONDS = 0.07, 0.4
ROUNDING_MARGIN = 3  # a gap within this many times its own rounding cannot be improved


class Misled(Exception):
    """A function has fallen back to a safer way of being called, so the run so far is void."""


def limit_of(cause: OutOfTime) -> Status:
    return Status.ITERATION_LIMIT if isinstance(cause, OutOfCalls) else Status.TIME_LIMIT


def last_moment(started: float, max_seconds: float) -> float:
    return started + max((1 + GRACE) * max_seconds, LEAST_SECONDS)


@dataclass
class Driver:
    problem: Problem
    plan: list[Method]
    settings: Settings
    started: float
    options: Options
    history: list[Record] = field(default_factory=list)
    earlier_seconds: float = 0.0
    warm: Warm | None = None
    next_save: float = 0.0
    revision: int = 0

    def solve(self, warm_start: Solution | None, resume: bool = True) -> Solution:
        problem = self.problem
        problem.last_moment, self.revision = (
            last_moment(self.started, self.options.seconds),
            revision_of(problem.functions),
        )
        start = begin(problem, self.plan, self.settings, warm_start, self.options.checkpoint if resume else None)
        self.run, self.warm, self.history, self.earlier_seconds = start.run, start.warm, [*start.history], start.seconds
        self.max_rounds = self.options.max_rounds and self.options.max_rounds + start.spared_rounds
        if not self.warm and any(point is not None for point in problem.start):
            self.warm = Warm(*(pure(s.center if own is None else own) for s, own in zip(problem.spaces, problem.start)))
        deadline = self.started + self.options.seconds
        hidden = True if not self._leads else None if self.options.progress is None else not self.options.progress
        with tqdm(bar_format="{desc} [{elapsed}]", leave=False, disable=hidden) as bar, problem.until(deadline):
            try:
                self._renew()
                while not (status := self._verdict()):
                    self._round()
                    record = self.history[-1]
                    bar.set_description_str(_progress_line(record), refresh=False)
                    bar.update()
                    if time.perf_counter() > self.next_save:
                        self._save_unfinished()
                    if (
                        self.options.callback
                        and problem.agree(self.options.callback(record) is True)
                        and not self._converged
                    ):
                        raise KeyboardInterrupt
                    problem.spend(0)
            except OutOfTime as cause:
                status = limit_of(cause)
            except KeyboardInterrupt:
                status = Status.INTERRUPTED
            except Exception as error:
                if not isinstance(error, ConnectionError):  # a dead rank cannot be asked
                    self._check_functions()
                self._save_unfinished()
                raise
        status = Status.CONVERGED if self._converged else status
        if status == Status.INTERRUPTED:
            now = time.perf_counter()
            problem.last_moment = min(problem.last_moment, now + max(LEAST_SECONDS, GRACE * (now - self.started)))
        with problem.until(problem.last_moment):
            run, status, answer = conclude(problem, self.plan, self.run, status)
        self._check_functions()
        self._adopt(run)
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
        patience = self._method.most_rounds if self.options.seconds == math.inf else math.inf
        return self.run.stop or (Status.ITERATION_LIMIT if len(self.history) >= (self.max_rounds or patience) else None)

    def _check_functions(self) -> None:
        if self.problem.agree(revision_of(self.problem.functions) != self.revision):
            raise Misled

    def _renew(self) -> None:
        """No bound of a stored run counts until it has been worked out in this call."""
        problem, run, method = self.problem, self.run, self._method
        held = run.best or run.last
        if not held:
            return
        self.run = replace(run, best=None, state=None, last=replace(held, bounds=unbounded(problem, method)))
        try:
            prepare(problem, method)
            if run.seen and problem.alone:
                problem.evaluate(*problem.alone.ordered(run.seen.point, (held.y, held.x)[problem.alone.index].points))
            state, best = method.resume(problem, run.state), run.best and renewed(problem, method, run.best)
            if best and best.bounds.gap <= problem.eps and not confirmed(problem, best):
                best = None
            last = run.last and replace(run.last, bounds=unbounded(problem, method))
            self.run = replace(run, state=state, best=best, last=last, stop=run.stop if best is run.best else None)
        except NotConvexConcave as caught:
            self._adopt(refuted(problem, self.plan, self.run, caught.violation))

    def _round(self) -> None:
        problem, run, method, step = self.problem, self.run, self._method, None
        try:
            state = run.state
            prepare(problem, method)
            if state is None:
                # A warm start's method has passed the probe once, and every answer is checked again at the end.
                if method.assumes_convexity and not self.history and not (self.warm and self.warm.state):
                    probe(problem)
                own = self.warm and isinstance(self.warm.state, method.State)
                state = method.init(problem, self.warm and replace(self.warm, state=self.warm.state if own else None))
            state, step = method.step(problem, state)
            with problem.until(problem.last_moment):  # a round that has ended is worth weighing
                run = self._take(replace(run, state=state), step)
        except NotConvexConcave as caught:
            run = refuted(problem, self.plan, run, caught.violation)
        self._check_functions()
        bounds = run.best.bounds if run.best else unbounded(problem, method)
        details = (step.beta, step.acceptance) if step else ()
        record = Record(
            len(self.history) + 1, method.name, self.seconds, problem.evaluations, bounds.lower, bounds.upper, *details
        )
        run = replace(run, random=problem.generator.get_state(), evaluations=problem.evaluations, looks=problem.looks)
        self._adopt(replace(run, seen=problem.seen))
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
        if (best and disagree(problem, best, answer)) or (
            answer.bounds.gap <= problem.eps and not confirmed(problem, answer)
        ):
            answer, best = replace(answer, bounds=unbounded(problem, self._method)), None
        if answer.bounds.gap < (best.bounds.gap if best and not step.overrules else math.inf):
            best = answer
        if answer.bounds.gap <= ROUNDING_MARGIN * sum(response.rounding for response in step.responses):
            stop = Status.PRECISION_LIMIT
        run = replace(run, best=best, last=answer)
        if best and best.bounds.gap <= problem.eps:
            return run
        following = self.plan[run.stage + 1 : run.stage + 2]
        if stop == Status.ITERATION_LIMIT and following and (following[0].assumes_convexity or problem.frugal):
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
        if self.options.checkpoint is not None and self._leads:
            solution().save(self.options.checkpoint)


def _progress_line(record: Record) -> str:
    gap = f"{record.gap:.2e}" if record.gap < math.inf else "not yet bounded"
    acceptance = "" if record.acceptance is None else f", acceptance {record.acceptance:.2f}"
    return f"{record.method}: round {record.round}, gap {gap}{acceptance}"
