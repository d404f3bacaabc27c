"""The one loop: rounds, stopping, budgets, progress, callbacks, checkpoints and Ctrl-C."""

import math
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

from tqdm import tqdm

from samplers.core.clock import OutOfTime
from samplers.functions.batched import Probe

from ..analysis.structure import Refuted
from ..certificates.assumptions import recheck_gradients, screen_convexity
from ..context import Context
from ..methods.base import Method, Warm
from ..planning.options import Options
from ..planning.planner import Plan
from ..responses.violations import NotConvexConcave
from ..results.solution import Record, Solution
from ..results.status import Status
from .concluding import conclude, first_answer, limit_of, to_solution
from .resuming import Start
from .run import Answer, Run, no_bounds
from .verdict import after_step, after_violation, is_confirmed, renewed

SAVE_SECONDS = 1.0  # between checkpoints, and never more than a tenth of the time
SLOW_ROUNDS = (24, 48, 96)  # after which a run that has not converged has its gradients checked again
BOUNDING_CALLS = 12  # that first bounds take, and that a run with none keeps time for
BOUNDING_EVALUATIONS = 48  # likewise, of `max_evaluations`
MOST_RESERVED = 0.25  # of either budget


class Driver:
    """Runs a plan from a start. `run` is replaced whole at the end of each round, so a cut round loses nothing."""

    def __init__(self, context: Context, plan: Plan, options: Options, start: Start) -> None:
        self._plan, self._options, self._start = plan, options, start
        self._contexts = [
            replace(context, search=plan.search_for(method), violation=start.run.violation) for method in plan.methods
        ]
        self._oracle, self._budget = context.oracle, context.budget
        self.run, self._history = start.run, list(start.history)
        self._revision, self._next_save = context.oracle.revision, 0.0
        # An earlier run of the method has passed the screen, and every answer is tested again at the end.
        self._screened = bool(context.structure.is_convex_concave or start.history or (start.warm and start.warm.state))

    @property
    def context(self) -> Context:
        """That of the method which is running."""
        return self._contexts[self.run.stage]

    @property
    def _method(self) -> Method:
        return self._plan.methods[self.run.stage]

    @property
    def _seconds(self) -> float:
        return self._start.seconds + time.perf_counter() - self._budget.limits.started

    @property
    def _success(self) -> Status | None:
        return self.context.ending(self.run.best.bounds) if self.run.best else None

    def solve(self) -> Solution:
        """Raises `Refuted` if the structure that the plan rests on turns out wrong."""
        try:
            status = self._rounds()
        except OutOfTime as cause:
            status = limit_of(cause)
        except KeyboardInterrupt:
            status = Status.INTERRUPTED
            self._budget.hurry()
        except Refuted:
            raise
        except Exception as error:
            if not isinstance(error, ConnectionError):  # a dead rank cannot be asked
                self._check_functions()
            self._save_unfinished()
            raise
        status = self._success or status
        with self._budget.until(self._budget.last_moment):
            self._configure_oracle()
            held = self.run.best or self.run.last or first_answer(self.context, self._method, self._start.warm)
            run, status, answer = conclude(self.context, self._plan, self.run, held, status, self._screened)
        self._check_functions()
        self._adopt(run)
        return self._solution(answer, status)

    def _rounds(self) -> Status:
        progress, callback = self._options.progress, self._options.callback
        hidden = True if self._oracle.ranks.rank else None if progress is None else not progress
        with tqdm(bar_format="{desc} [{elapsed}]", leave=False, disable=hidden) as bar:
            with self._budget.until(self._budget.limits.deadline):
                self._renew()
            while not (status := self._status()):
                with self._budget.until(self._deadline()), self._budget.keeping(self._reserved_evaluations()):
                    self._budget.check()
                    record = self._round()
                bar.set_description_str(_progress_line(record), refresh=False)
                bar.update()
                if time.perf_counter() > self._next_save:
                    self._save_unfinished()
                if callback and self._oracle.ranks.any(callback(record) is True):
                    raise KeyboardInterrupt
        return status

    def _status(self) -> Status | None:
        """None while the run is to go on."""
        if self._success:
            return self._success
        if not self._plan.is_affordable:
            return Status.TIME_LIMIT if self._options.seconds < math.inf else Status.ITERATION_LIMIT
        if self._options.max_rounds:
            most = float(self._options.max_rounds + self._start.spared_rounds)
        else:
            most = self._method.round_limit(self.context) if self._options.seconds == math.inf else math.inf
        return self.run.stop or (Status.ITERATION_LIMIT if len(self._history) >= most else None)

    def _deadline(self) -> float:
        """The rounds end in time for first bounds, or for an audit of the pair at the run's pace so far."""
        limits = self._budget.limits
        if limits.seconds == math.inf:
            return math.inf
        pace = (time.perf_counter() - limits.started) / max(self._budget.used, 1)
        needed = pace * self._closing_evaluations() if self.run.best else BOUNDING_CALLS * self._budget.cost.seconds()
        return min(limits.deadline, limits.last_moment - min(needed, MOST_RESERVED * limits.seconds))

    def _reserved_evaluations(self) -> float:
        limit = self._budget.limits.evaluations
        if limit == math.inf:
            return 0
        return int(min(self._closing_evaluations() if self.run.best else BOUNDING_EVALUATIONS, MOST_RESERVED * limit))

    def _closing_evaluations(self) -> float:
        return 0 if self.run.state is None else self._method.closing_evaluations(self.context, self.run.state)

    def _configure_oracle(self) -> None:
        self._oracle.configure(self.context.search.probe, self.context.search.remembers)

    def _prepare_oracle(self) -> None:
        self._configure_oracle()
        if self._method.calls_payoff:
            self._oracle.probe()

    def _check_functions(self) -> None:
        if self._oracle.ranks.any(self._oracle.revision != self._revision):
            raise Refuted

    def _renew(self) -> None:
        """No bound of a stored run counts until it has been worked out in this call."""
        context, stored, method = self.context, self.run, self._method
        if not (held := stored.best or stored.last):
            return
        self.run = replace(stored, best=None, state=None, last=replace(held, bounds=no_bounds(context, method)))
        try:
            self._prepare_oracle()
            if stored.incumbent and (player := context.sole_player):
                self._oracle.evaluate(*player.ordered(stored.incumbent.point, player.opponent_space.center[None]))
            state = method.resume(context, stored.state)
            best = stored.best and renewed(context, method, state, stored.best)
            if best and context.ending(best.bounds) and not is_confirmed(context, best):
                best = None
            last = stored.last and replace(stored.last, bounds=no_bounds(context, method))
            self.run = replace(
                stored, state=state, best=best, last=last, stop=stored.stop if best is stored.best else None
            )
        except NotConvexConcave as caught:
            self._adopt(after_violation(context, self._plan, self.run, caught.violation))

    def _round(self) -> Record:
        context, run, method, step = self.context, self.run, self._method, None
        try:
            self._prepare_oracle()
            state, step = method.step(context, self._first_state() if run.state is None else run.state)
            with self._budget.until(self._budget.last_moment):  # a round that has ended is worth weighing
                run = after_step(context, self._plan, replace(run, state=state), step)
            if self._doubts_gradients(run):
                with suppress(OutOfTime):
                    recheck_gradients(context, step.x, step.y)
        except NotConvexConcave as caught:
            run = after_violation(context, self._plan, run, caught.violation)
        self._check_functions()
        oracle, random = self._oracle, context.generator.get_state()
        self._adopt(
            replace(
                run,
                random=random,
                evaluations=oracle.evaluations,
                looks=context.sampling.looks,
                incumbent=oracle.incumbent,
            )
        )
        record = Record(
            round=len(self._history) + 1,
            method=method.name,
            seconds=self._seconds,
            evaluations=oracle.evaluations,
            lower=run.best.bounds.lower if run.best else -math.inf,
            upper=run.best.bounds.upper if run.best else math.inf,
            beta=step.beta if step else None,
            acceptance=step.acceptance if step else None,
        )
        self._history.append(record)
        return record

    def _doubts_gradients(self, run: Run) -> bool:
        """Say whether autograd is to be checked at the pair: as the rounds double, or else once the run is slow."""
        rounds, game = len(self._history) + 1, self.context.game
        if game.has_module or game.is_truncated:  # it has been checked only near the start
            return rounds.bit_count() == 1
        is_slow = run.stage > self.run.stage or rounds in SLOW_ROUNDS
        return is_slow and self._method.assumes_convexity and self.context.search.probe == Probe.FULL

    def _first_state(self) -> object:
        method, warm = self._method, self._start.warm
        if method.assumes_convexity and not self._screened:
            screen_convexity(self.context)
            self._screened = True
        if method.assumes_convexity and self.run.stage and self.run.best:  # an earlier method has stopped short
            warm = Warm(self.run.best.x, self.run.best.y, gap=self.run.best.bounds.gap)
        if not warm and self.run.violation and self.run.last:
            return method.taking_over(self.context, Warm(self.run.last.x, self.run.last.y))
        if warm and not isinstance(warm.state, method.State):
            warm = replace(warm, state=None)
        return method.init(self.context, warm)

    def _adopt(self, run: Run) -> None:
        if run.violation is not self.run.violation:  # the bounds on record rested on convexity
            self._history = [replace(record, lower=-math.inf, upper=math.inf) for record in self._history]
            self._contexts = [replace(context, violation=run.violation) for context in self._contexts]
        self.run = run

    def _solution(self, answer: Answer, status: Status) -> Solution:
        with self._budget.until(math.inf):  # its notes read the graph, and the deadline must not cost the answer
            return to_solution(self.context, self._plan, self.run, answer, status, self._history, self._seconds)

    def _save_unfinished(self) -> None:
        answer, began = self.run.best or self.run.last, time.perf_counter()
        if answer:
            self.save(lambda: self._solution(answer, self._success or Status.INTERRUPTED))
            now = time.perf_counter()
            self._next_save = now + max(SAVE_SECONDS, 10 * (now - began))

    def save(self, solution: Callable[[], Solution]) -> None:
        if self._options.checkpoint is not None and self._oracle.ranks.rank == 0:
            solution().save(self._options.checkpoint)


def _progress_line(record: Record) -> str:
    gap = f"{record.gap:.2e}" if record.gap < math.inf else "not yet bounded"
    acceptance = "" if record.acceptance is None else f", acceptance {record.acceptance:.2f}"
    return f"{record.method}: round {record.round}, gap {gap}{acceptance}"
