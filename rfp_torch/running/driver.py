"""The one loop: rounds, stopping, budgets, progress, callbacks, checkpoints and Ctrl-C."""

import math
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

from tqdm import tqdm

from samplers.core.clock import OutOfTime
from samplers.densities.gradient_check import MOST_WAYS
from samplers.functions.batched import Probe

from ..analysis.structure import Refuted
from ..certificates.certifiers import screen_convexity
from ..context import Context
from ..methods.base import Warm
from ..planning.options import Options
from ..planning.plan import Plan, Stage
from ..responses.convexity import check_gradients_near
from ..responses.violations import NotConvexConcave
from ..results.solution import Record, Solution
from ..results.status import Status
from ..results.strategy import Profile
from .concluding import conclude, cost_of_tests, first_answer, limit_of
from .reporting import to_solution
from .resuming import Start
from .run import Answer, Run
from .verdict import after_step, after_violation, certified, renewed, tested

SAVE_SECONDS = 1.0  # between checkpoints, and never more than a tenth of the time
SLOW_ROUNDS = (24, 48, 96)  # after which a run that has not converged has its gradients checked again
BOUNDING_CALLS = 12  # that first bounds take, and that a run with none keeps time for
BOUNDING_EVALUATIONS = 48  # likewise, of `max_evaluations`
MOST_RESERVED = 0.25  # of either budget


class Driver:
    """Runs a plan from a start. `run` is replaced whole at the end of each round, so a cut round loses nothing."""

    def __init__(self, context: Context, plan: Plan, options: Options, start: Start) -> None:
        self._plan, self._options, self._start = plan, options, start
        self._contexts = [replace(stage.within(context), violation=start.run.violation) for stage in plan.stages]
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
    def _stage(self) -> Stage:
        return self._plan.stages[self.run.stage]

    @property
    def _seconds(self) -> float:
        return self._start.seconds + time.perf_counter() - self._budget.limits.started

    @property
    def _success(self) -> Status | None:
        return self.context.ending(self.run.best.regrets) if self.run.best else None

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
            held = (
                self.run.best or self.run.last or first_answer(self.context, self._plan, self._stage, self._start.warm)
            )
            run, status, answer = conclude(self.context, self._plan, self.run, held, status, self._screened)
        self._check_functions()
        self._adopt(run)
        self.answer = answer
        return self._solution(answer, status)

    def _rounds(self) -> Status:
        progress, callback = self._options.progress, self._options.callback
        hidden = True if self._oracle.ranks.rank else None if progress is None else not progress
        with tqdm(bar_format="{desc} [{elapsed}]", leave=False, disable=hidden) as bar:
            with self._budget.until(self._budget.limits.deadline):
                self._renew()
            while not (status := self._status()):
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
            most = self._stage.method.round_limit(self.context) if self._options.seconds == math.inf else math.inf
        return self.run.stop or (Status.ITERATION_LIMIT if len(self._history) >= most else None)

    def _deadline(self) -> float:
        """The rounds end in time for first bounds, or for an audit at the run's pace so far, and for the tests."""
        limits = self._budget.limits
        if limits.seconds == math.inf:
            return math.inf
        pace = (time.perf_counter() - limits.started) / max(self._budget.used, 1)
        needed = pace * self._audit_evaluations() if self.run.best else BOUNDING_CALLS * self._budget.cost.seconds()
        needed += cost_of_tests(self.context, self._stage)[0]
        return min(limits.deadline, limits.last_moment - min(needed, MOST_RESERVED * limits.seconds))

    def _audit_evaluations(self) -> float:
        return 0 if self.run.state is None else self._stage.method.closing_evaluations(self.context, self.run.state)

    def _reserved_evaluations(self) -> float:
        limit = self._budget.limits.evaluations
        if limit == math.inf:
            return 0
        needed = self._audit_evaluations() if self.run.best else BOUNDING_EVALUATIONS
        return int(min(needed + cost_of_tests(self.context, self._stage)[1], MOST_RESERVED * limit))

    def _configure_oracle(self) -> None:
        self._oracle.configure(self._stage.search.probe, self._stage.remembers)

    def _prepare_oracle(self) -> None:
        self._configure_oracle()
        if self._stage.probes:
            self._oracle.probe()

    def _check_functions(self) -> None:
        if self._oracle.ranks.any(self._oracle.revision != self._revision):
            raise Refuted

    def _renew(self) -> None:
        """No bound of a stored run counts until it has been worked out in this call."""
        context, stored, stage = self.context, self.run, self._stage
        if not (held := stored.best or stored.last):
            return
        certificate = stage.certifier.certificate(context)
        self.run = replace(stored, best=None, state=None, last=held.unbounded(certificate))
        try:
            self._prepare_oracle()
            if stored.incumbent and (player := context.sole_player):
                self._oracle.evaluate(*player.ordered(stored.incumbent.point, player.opponent_space.center[None]))
            state = stage.method.resume(context, stored.state)
            best = stored.best and renewed(context, stage, state, stored.best)
            stop, best = stored.stop if best is stored.best else None, best and replace(best, is_tested=False)
            if best and context.ending(best.regrets) and not (best := tested(context, best)).is_tested:
                stop, best = None, None
            last = stored.last and stored.last.unbounded(certificate)
            self.run = replace(stored, state=state, best=best, last=last, stop=stop)
        except NotConvexConcave as caught:
            self._adopt(after_violation(context, self._plan, self.run, caught.violation))

    def _round(self) -> Record:
        """Propose a profile, certify it, and weigh it. Only the last of these may use what is kept for the end."""
        context, run, stage, budget, step = self.context, self.run, self._stage, self._budget, None
        try:
            with budget.until(self._deadline()), budget.keeping(self._reserved_evaluations()):
                budget.check()
                self._prepare_oracle()
                state, step = stage.method.step(context, self._first_state() if run.state is None else run.state)
                step = certified(context, stage, step)
            with budget.until(budget.last_moment):
                run = after_step(context, self._plan, replace(run, state=state), step)
                if self._doubts_gradients(run):
                    with suppress(OutOfTime):
                        _recheck_gradients(context, step.profile)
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
        bounds = run.best.regrets.of_saddle() if run.best else None
        record = Record(
            round=len(self._history) + 1,
            method=stage.method.name,
            seconds=self._seconds,
            evaluations=oracle.evaluations,
            lower=bounds.lower if bounds else -math.inf,
            upper=bounds.upper if bounds else math.inf,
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
        return is_slow and self._stage.certifier.assumes_convexity and self._stage.search.probe == Probe.FULL

    def _first_state(self) -> object:
        method, warm = self._stage.method, self._start.warm
        assumes_convexity = self._stage.certifier.assumes_convexity
        if assumes_convexity and not self._screened:
            screen_convexity(self.context)
            self._screened = True
        if assumes_convexity and self.run.stage and self.run.best:  # an earlier method has stopped short
            warm = Warm(self.run.best.profile, gap=self.run.best.gap)
        if not warm and self.run.violation and self.run.last:
            return method.taking_over(self.context, Warm(self.run.last.profile))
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


def _recheck_gradients(context: Context, profile: Profile) -> None:
    """Check autograd where the run now works, since a black box may hide a term from it only there."""
    if context.structure.untraceable and context.structure.differentiable:
        ways = MOST_WAYS if context.search.probe == Probe.FULL else 1
        for cost, strategy in zip(context.costs(*profile), profile):
            check_gradients_near(cost, strategy.points[0], ways)
            # Wrong gradients can keep a method at its start, while its trial steps have found better points.
            if cost.player.index == context.game.sole_player and (incumbent := context.oracle.incumbent):
                check_gradients_near(cost, incumbent.point[0], ways)


def _progress_line(record: Record) -> str:
    gap = f"{record.gap:.2e}" if record.gap < math.inf else "not yet bounded"
    acceptance = "" if record.acceptance is None else f", acceptance {record.acceptance:.2f}"
    return f"{record.method}: round {record.round}, gap {gap}{acceptance}"
