"""The payoff's values and gradients on flat float64 batches, and their count."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from samplers.densities.gradient_check import MOST_WAYS, check_gradients
from samplers.densities.poles import check_poles
from samplers.functions.batched import PROBE_POINTS, Batched, Probe, notes_of, revision_of
from samplers.functions.substitution import STEERING

from ..games.expected import ExpectedPayoff, row_count
from ..games.game import PAYOFF, on_points
from ..games.payoffs import Bilinear, ImplicitMatrix
from ..games.placed import PlacedGame
from ..results.strategy import Strategy, all_pairs
from .budget import Budget
from .closed_forms import BilinearForm, UnstoredMatrix
from .memo import Memo
from .ranks import ONE_RANK, Ranks, Sharded
from .rows import RowSum, chunk_rows

FIRST_POINTS = 3  # at which the payoff is first called: one is traced, and the graph is held to all of them
LEAST_SHARED = 64  # rows of an ExpectedPayoff that are worth sharing out over ranks
MEMO_SHARE = 1 / 8  # of `memory`
ESTIMATE_SHARE = 0.01  # of eps, that the values which steer a search may be off by
LONGEST_CALL = 0.03  # of `max_seconds`, for the rows of one chunk, since a call cannot be stopped


@dataclass(frozen=True)
class Incumbent:
    """The best point that a sole player has evaluated so far, 1 × size, and its cost."""

    point: Tensor
    cost: Tensor


class Oracle:
    """Every evaluation goes through here, and is charged to the budget.

    `adapter` calls the user's own function, and is None for a declared matrix. `function` is what methods are served
    from: the adapter, or a closed form.
    """

    def __init__(self, game: PlacedGame, budget: Budget, ranks: Ranks, memory: float) -> None:
        self.game, self.budget, self.ranks, self.memory = game, budget, ranks, memory
        self.evaluations = 0  # of the whole run, so also of the earlier calls that it goes on from
        self.incumbent: Incumbent | None = None
        self.adapter = None if game.is_declared else self._adapted()
        self.function = self.adapter or self._closed_form()
        self.noise_measured: set[int] = set()  # the players along whose lines it has been, at many scales
        self._memo: Memo | None = None
        self._depth, self._recalls = Probe.FULL, False
        self._tolerance = 0.0  # of the values, while they only steer a search

    def _closed_form(self) -> Batched | BilinearForm:
        payoff = self.game.given.payoff
        assert isinstance(payoff, Bilinear | ImplicitMatrix)
        device = self.game.device
        return BilinearForm(payoff, device) if isinstance(payoff, Bilinear) else UnstoredMatrix(payoff, device)

    def _adapted(self) -> Batched:
        game, payoff = self.game, self.game.given.payoff
        for space in game.spaces:
            if not space.can("inside"):
                raise ValueError(f"{space!r} has no membership test, so it needs a payoff declared as Bilinear")
        args = game.examples(FIRST_POINTS), [space.shape for space in game.spaces], PAYOFF
        options: dict[str, Any] = {"memory": self.memory, "lazy": True, "guard": self.budget.guard}
        if isinstance(payoff, ExpectedPayoff):
            ranks = self.ranks if row_count(payoff) >= LEAST_SHARED else ONE_RANK
            if ranks.size > 1 or row_count(payoff) > chunk_rows(payoff, self.memory):
                return RowSum(payoff, partial(on_points, game.given), ranks, *args, **options)
        return (Sharded if self.ranks.size > 1 else Batched)(on_points(game.given), *args, **options)

    # How the payoff is called.

    @property
    def bilinear(self) -> BilinearForm | None:
        return self.function if type(self.function) is BilinearForm else None

    def serve_from(self, matrix: BilinearForm | None) -> None:
        """Use the matrix that a trace has found in place of the user's function; or, with None, go back to that."""
        self.function = matrix or self.adapter or self.function

    def configure(self, depth: Probe, remember: bool) -> None:
        """How deep a probe is made when one is needed, and whether pairs are remembered."""
        self._depth, self._recalls = depth, remember
        if remember and self.adapter and not self._memo:
            self._memo = Memo(self.adapter, self.charge, MEMO_SHARE * self.memory)

    def probe(self) -> None:
        """Find the payoff's precision, gradients and batching, once. Work on its graph alone has no need of them."""
        function = self.function
        if not isinstance(function, Batched) or function.probed >= self._depth:
            return
        if self._depth == Probe.FULL:
            examples, ways = self.game.examples(PROBE_POINTS), MOST_WAYS
        else:
            examples, ways = [rows[FIRST_POINTS:] for rows in self.game.examples(2 * FIRST_POINTS)], 1
        function.probe(examples, self._depth)
        if self.budget.cost.fixed:  # so its rows have been timed in batches
            timely = LONGEST_CALL * self.budget.limits.seconds / max(self.budget.cost.per_row, 1e-9)
            function.rows = int(min(function.rows, max(timely, PROBE_POINTS)))
        if self._depth == Probe.FULL:
            check_poles(function, self.game.spaces, examples)
        if type(function) is Batched and (self._depth == Probe.FULL or self.game.has_module):
            function.try_float32()
        check_gradients(function, self.game.spaces, self.game.near_start([rows[-1] for rows in examples]), ways)

    @contextmanager
    def without_memo(self) -> Iterator[None]:
        """For a descent that never comes back to a pair, and needs only one gradient at each."""
        before, self._recalls = self._recalls, False
        try:
            yield
        finally:
            self._recalls = before

    @contextmanager
    def estimating(self, eps: float) -> Iterator[None]:
        """Within this a float32 model is not widened, if eps allows. No bound may rest on the values."""
        before, self._tolerance = self._tolerance, ESTIMATE_SHARE * eps
        token = STEERING.set(True)
        try:
            yield
        finally:
            self._tolerance = before
            STEERING.reset(token)

    @property
    def _estimates(self) -> bool:
        return self.function is self.adapter and self.function.estimate_error < self._tolerance

    @property
    def _user_functions(self) -> list[Batched]:
        """The payoff, and those that describe the sets."""
        of_sets = [function for space in self.game.spaces for function in space.user_functions()]
        return [self.adapter, *of_sets] if self.adapter else of_sets

    @property
    def revision(self) -> int:
        """It rises whenever one of the user's functions falls back to a safer way of being called."""
        return revision_of(self._user_functions)

    @property
    def notes(self) -> tuple[str, ...]:
        return notes_of(self._user_functions)

    # Evaluations.

    def charge(self, evaluations: int) -> None:
        self.budget.spend(evaluations)
        self.evaluations += evaluations

    def evaluate(self, x: Tensor, y: Tensor, wrt: Sequence[int] = ()) -> tuple[Tensor, list[Tensor]]:
        """The payoff for each row, and its gradients for the players numbered in `wrt`."""
        if self._estimates and self.adapter:
            self.charge(max(len(x), len(y)))
            return self.adapter.estimate((x, y), wrt)
        if self._recalls and self._memo and self.function is self.adapter:
            values, gradients = self._memo.recall(x, y, wrt)
        else:
            self.charge(max(len(x), len(y)))
            values, gradients = self.function.value_and_grad((x, y), wrt)
        if (sole := self.game.sole_player) is not None and not (self._tolerance and self.game.has_module):
            self._update_incumbent((x, y)[sole], -values if sole else values)
        return values, gradients

    def _update_incumbent(self, points: Tensor, costs: Tensor) -> None:
        """With no wait for the device, since this runs within trajectories."""
        cost, at = costs.nan_to_num(torch.inf).min(0, keepdim=True)
        point, best = points.expand(len(costs), -1)[at], self.incumbent
        if best:
            point, cost = torch.where(cost < best.cost, point, best.point), torch.minimum(cost, best.cost)
        self.incumbent = Incumbent(point, cost)

    def against_reply(self, x: Tensor, y: Tensor, reply: Callable[[Tensor], Tensor]) -> tuple[Tensor, Tensor, Tensor]:
        """For a payoff that is linear in y: the `reply` to ∇ᵧF, and then F and ∇ₓF against that reply."""
        if not self.adapter or isinstance(self.adapter, RowSum):
            chosen = reply(self.evaluate(x, y, [1])[1][0])
            value, (gradient,) = self.evaluate(x, chosen, [0])
            return chosen, value, gradient
        self.charge(1)
        with torch.enable_grad():  # one pass through the model serves both
            x, y = x.detach().requires_grad_(), y.detach().requires_grad_()
            value = ((self._estimates and self.adapter.narrow) or self.adapter.single)([x, y])
            (losses,) = torch.autograd.grad(value + 0 * y.sum(), y, create_graph=True)
            chosen = reply(losses.detach())
            value = value + (losses * (chosen - y.detach())).sum()
            return chosen, value.detach(), torch.autograd.grad(value + 0 * x[0, 0], x)[0]

    def field(self, joined: Tensor) -> Tensor:
        """G = (∇ₓF, −∇ᵧF), at x and y joined in one vector."""
        split = self.game.spaces[0].size
        _, (of_x, of_y) = self.evaluate(joined[None, :split], joined[None, split:], [0, 1])
        return torch.cat([of_x[0], -of_y[0]]).nan_to_num(0, 0, 0)

    def table(self, xs: Tensor, ys: Tensor, *, draw: int | None = None) -> Tensor:
        """Evaluate the payoff matrix of the game on these points.

        A `draw` seeds torch's random numbers in a random payoff, alike for every entry. Without one they are fresh.
        """
        with self.without_memo() if draw is not None else nullcontext(), self.budget.guard.drawing(draw):
            return self.evaluate(*all_pairs(xs, ys))[0].reshape(len(xs), len(ys))

    def cost_table(self, members: Sequence[Tensor], draw: int | None = None) -> Tensor:
        """Return both players' costs on these points, as 2 × m × n."""
        payoffs = self.table(*members, draw=draw)
        return torch.stack([payoffs, -payoffs])

    def expected(self, x: Strategy, y: Strategy) -> float:
        return float(x.weights @ self.table(x.points, y.points) @ y.weights)

    def noise(self, values: Tensor | float) -> float:
        """How far rounding may have moved values of this size."""
        return self.function.error(torch.as_tensor(values, dtype=torch.float64, device=self.game.device))
