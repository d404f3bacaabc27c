"""The oracle of a game that is solved by training: the payoff at a profile and a draw, in the players' own dtypes.

A draw is a batch, if there are any, and the random numbers that torch gives the payoff. Training takes a fresh draw at
each call. A table takes the same one for all of its entries, and bounds take draws that nothing was trained on.
"""

import copy
import math
import re
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from typing import Any

import torch
from torch import Tensor, nn
from torch.func import functional_call
from torch.utils import _pytree

from samplers.core.errors import PayoffError
from samplers.core.process import silenced
from samplers.core.tensors import is_transformed, make_generator
from samplers.functions.batched import Probe
from samplers.functions.promotion import Promotion
from samplers.functions.randomness import GlobalStates, Seeded
from samplers.functions.watching import Watch

from ..games.game import BareModule
from ..games.placed import PlacedGame
from ..results.modules import Template
from ..results.strategy import Strategy, states_of
from .budget import Budget
from .data import Data
from .learners import Learner, ModuleLearner
from .oracle import Oracle
from .ranks import Ranks

MOST_MAPPED = 2**17  # weights in all, past which a table gains nothing from `vmap`
LEAST_MAPPED = 12  # entries, below which a loop is as quick
EXPECTED_DRAWS = 4  # behind the value of a profile that has not been audited
# How torch reports what would otherwise be a NaN.
OUT_OF_DOMAIN = re.compile(
    r"Expected (parameter|value argument)|should be between 0 and 1|probability tensor|elements of std|linalg\."
)
RANDOM = "the payoff is random, so the value and the bounds are on its mean"
READS_ORIGINAL = "the payoff also reads the module that was given as {}, which stays at its first weights"


class StochasticOracle(Oracle):
    """Calls the payoff on one profile at a time, as the user's own training loop would.

    `is_random` says that the payoff draws, `has_gradients` which players autograd reaches, and
    `is_linear` in which of them the payoff is linear. One that `takes_gradients` calls autograd itself.
    """

    def __init__(
        self, game: PlacedGame, budget: Budget, ranks: Ranks, memory: float, seed: int, batches: Any, held_out: Any
    ) -> None:
        self.game, self.budget, self.ranks, self.memory = game, budget, ranks, memory
        self.evaluations, self.incumbent, self.adapter = 0, None, None
        self._seed, self._notes, self._noise = seed + 2**32 * ranks.rank, list[str](), 0.0
        self.learners = _learners(game)
        limits = memory / 4, budget.limits.seconds / 10
        self.data = None if batches is None else Data(batches, held_out, game.device, self._seed, *limits)
        if self.data:  # standard errors depend on the count, and all ranks must decide alike
            del self.data.held_out[-ranks.largest(-len(self.data.held_out)) :]
        self._stream, self._promotes, self.takes_gradients = Seeded(self._seed), False, False
        self._has_started, self.starts_finite = False, True
        self.reads_originals, self.step_seconds, self._steps = False, 1e-3, 0
        self._statistics: list[tuple[Tensor, Tensor]] = []
        self._is_mappable = sum(len(each.start) for each in self.learners) <= MOST_MAPPED
        self._is_mappable &= budget.limits.evaluations == math.inf
        self._discover()

    # What the driver asks of any oracle.

    def configure(self, depth: Probe, remember: bool) -> None:
        """No batching is looked for, and no pair comes up twice."""

    def probe(self) -> None:
        """Nothing is called at random weights, which would say nothing of where training goes."""

    @property
    def revision(self) -> int:
        return 0

    @property
    def notes(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys([*self._notes, *(self.data.notes if self.data else ())]))

    def noise(self, values: Tensor | float) -> float:
        return self._noise + 16 * self.rounding(values)

    def rounding(self, values: Tensor | float) -> float:
        roundoff = max(torch.finfo(learner.start.dtype).eps for learner in self.learners)
        return roundoff * float(torch.as_tensor(values).abs().max())

    def expected(self, x: Strategy, y: Strategy) -> float:
        """Estimate the payoff from the heaviest points. A profile that has been audited brings a better value."""
        rows = [
            states_of(each, learner.start)[each.weights.argmax()][None] for each, learner in zip((x, y), self.learners)
        ]
        return float(torch.stack([self.held_out_table(rows, draw) for draw in self.draws(EXPECTED_DRAWS)]).mean())

    # Calls.

    def draws(self, count: int, first: int = 0) -> range:
        """Number so many draws, or a single one for a payoff that repeats."""
        return range(first, first + (count if self.is_random else 1))

    def reseed(self, seed: int) -> None:
        """Start the training draws anew, so that a resumed run does not repeat those of its first rounds."""
        self._stream = Seeded(seed + self.ranks.rank)

    def gradients(
        self, rows: Sequence[Tensor], wrt: Sequence[int], held_out: int | None = None
    ) -> tuple[float, list[Tensor]]:
        """Return the payoff, and its gradients for the players in `wrt`, whose buffers move too.

        The draw is a fresh one for training, unless the number of a `held_out` one is given.
        """
        self.charge(1)
        began = time.perf_counter()
        if held_out is None:
            batch, random = [self.data.next_batch()] if self.data else [], self._stream
        else:
            batch, random = self._held_out_batch(held_out), Seeded(self._seed + 2 * held_out + 2)
        arguments, leaves = zip(
            *(each.argument(row, at in wrt) for at, (each, row) in enumerate(zip(self.learners, rows)))
        )
        with torch.enable_grad(), self._calling():
            with random:
                value = self._payoff(*arguments, *batch)
            wanted = [leaf for at in wrt for leaf in leaves[at]]
            found = (
                torch.autograd.grad(value, wanted, allow_unused=True) if value.requires_grad else [None] * len(wanted)
            )
        flat = [
            (torch.zeros_like(leaf) if part is None else part.to_dense()).reshape(-1)
            for part, leaf in zip(found, wanted)
        ]
        gradients, value = [], value.detach()
        for at in wrt:
            count = len(leaves[at])
            gradients.append(torch.cat(flat[:count]).to(rows[at].dtype))
            flat = flat[count:]
            self.learners[at].update_buffers(rows[at])
        if self.ranks.size > 1:
            buffers = [rows[at][self.learners[at].size :] for at in wrt]
            value, *means = (
                part / self.ranks.size for part in self.ranks.tensors([value.double(), *gradients, *buffers])
            )
            gradients = means[: len(wrt)]
            for buffer, mean in zip(buffers, means[len(wrt) :]):
                buffer.copy_(mean)
        payoff, self._steps = float(value), self._steps + 1
        self.step_seconds += (time.perf_counter() - began - self.step_seconds) * max(1 / self._steps, 0.01)
        return payoff, gradients

    def cost_table(self, members: Sequence[Tensor], draw: int | None = None) -> Tensor:
        """Return both players' costs on a training batch, as 2 × m × n."""
        draw = draw or 0
        payoffs = self._table(members, 2 * draw + 1, [self.data.tabled(draw)] if self.data else [])
        return torch.stack([payoffs, -payoffs])

    def held_out_table(self, members: Sequence[Tensor], draw: int) -> Tensor:
        """Return the payoffs as m × n, at a draw that nothing is trained on."""
        return self._table(members, 2 * draw + 2, self._held_out_batch(draw))

    def _held_out_batch(self, draw: int) -> list[Any]:
        return [self.data.held_out[draw % len(self.data.held_out)]] if self.data else []

    def standard_error(self, samples: Tensor) -> float:
        """Return that of the mean over successive draws. Those that share a held-out batch count as one."""
        count = len(self.data.held_out) if self.data else 0
        if 1 < count < len(samples):
            samples = torch.stack([samples[first::count].mean() for first in range(count)])
        return float(samples.std()) / math.sqrt(len(samples)) if len(samples) > 1 else 0.0

    @property
    def maps_tables(self) -> bool:
        """Whether a whole table takes one call. That is so until `vmap` has been seen to fail."""
        return self._is_mappable

    def _table(self, members: Sequence[Tensor], offset: int, batch: list[Any]) -> Tensor:
        (xs, ys), seed = members, self._seed + offset
        if self._is_mappable and len(xs) * len(ys) >= LEAST_MAPPED:
            self.budget.check()
            try:
                with silenced():
                    table = self._mapped(xs, ys, seed, batch)
                self.charge(table.numel())
            except Exception:  # vmap refuses in many ways; the loop says what is wrong, if anything is
                self._is_mappable = False
            else:
                return self._agreed(table)
        return self._agreed(torch.stack([torch.stack([self._value((x, y), seed, batch) for y in ys]) for x in xs]))

    def _agreed(self, table: Tensor) -> Tensor:
        return self.ranks.tensors([table.double().cpu()])[0] / self.ranks.size

    def _value(self, rows: Sequence[Tensor], seed: int, batch: list[Any]) -> Tensor:
        self.charge(1)
        arguments = [learner.argument(row, False)[0] for learner, row in zip(self.learners, rows)]
        with torch.set_grad_enabled(self.takes_gradients), self._calling(), Seeded(seed):
            return self._payoff(*arguments, *batch).detach()

    def _mapped(self, xs: Tensor, ys: Tensor, seed: int, batch: list[Any]) -> Tensor:
        """Nest two maps, so that what depends on one player is computed once for each of its members."""
        holder = _Holder(self._payoff, self.learners)

        def entry(*rows: Tensor) -> Tensor:
            state = {
                f"players.{at}.{name}": part
                for at, (learner, row) in enumerate(zip(self.learners, rows))
                if isinstance(learner, ModuleLearner)
                for name, part in learner.named_state(row).items()
            }
            return functional_call(holder, state, (rows, batch))

        for learner in self.learners:
            learner.argument(learner.start, False)
        rows = max(int(self.memory / self._bytes_per_entry / len(ys)), 1)
        table = torch.vmap(torch.vmap(entry, (None, 0), randomness="same"), (0, None), randomness="same")
        parts = []
        for chunk in xs.split(rows):
            with self._calling(), Seeded(seed):
                parts.append(table(chunk, ys))
        return torch.cat(parts)

    def _payoff(self, *arguments: Any) -> Tensor:
        """Each call has its own copy of the batch. Once training has begun, a step out of a domain gives NaN."""
        players, batch = arguments[: len(self.learners)], map(_copied, arguments[len(self.learners) :])
        try:
            with Promotion() if self._promotes else nullcontext():
                value = self.game.given.payoff(*players, *batch)
        except (ValueError, RuntimeError) as error:
            if not (self._has_started and OUT_OF_DOMAIN.search(str(error))) or is_transformed():
                raise
            value = self.learners[0].start.new_tensor(math.nan)
        if isinstance(value, tuple) or (value := torch.as_tensor(value)).numel() != 1:
            raise PayoffError(
                "the payoff must return one number, which is what y wins from x; take a mean over the batch"
            )
        return value.reshape(())

    @contextmanager
    def _calling(self) -> Iterator[None]:
        """Put back the statistics of any other module that the payoff calls in training mode."""
        try:
            with self.budget.guard.around(widened=False):
                yield
        finally:
            for buffer, values in self._statistics:
                buffer.data.copy_(values)

    # The first calls.

    def _discover(self) -> None:
        """Find how the payoff must be called, whether it is random, and whom autograd reaches, at the first weights."""
        starts, batch = [each.start for each in self.learners], self.data.held_out[:1] if self.data else []
        try:
            self._watched_call(starts, batch)
        except RuntimeError as error:
            self._promotes = True  # it may hold float64 data beside a float32 model
            try:
                self._watched_call(starts, batch)
            except RuntimeError:
                raise _cannot_call(error, bool(batch)) from error
        except TypeError as error:
            raise _cannot_call(error, bool(batch)) from error
        try:
            first = self._value(starts, self._seed, batch)
        except RuntimeError:  # it takes a gradient itself, as a gradient penalty does
            self.takes_gradients, self._is_mappable = True, False
            first = self._value(starts, self._seed, batch)
        if not first.isfinite():
            raise PayoffError(f"the payoff is {float(first)} at the players' first weights or points; mend it there")
        self.is_random = self.ranks.any(self.data is not None or self._draws(starts, first))
        if self.is_random:
            self._notes.insert(0, RANDOM)
        # One bad batch is skipped in training, so only a payoff with no batches is judged by its first gradient.
        self.starts_finite, self._has_started = not self.ranks.any(not (self.starts_finite or self.data)), True
        self.is_linear = [self._is_linear_in(player) for player in range(len(self.learners))]

    def _draws(self, rows: Sequence[Tensor], first: Tensor) -> bool:
        """Two equal values prove nothing, as with dropout beside weights of zero, so the generators are watched too."""
        self.charge(1)
        states, random = GlobalStates(), Seeded(self._seed + 1)
        arguments = [learner.argument(row, False)[0] for learner, row in zip(self.learners, rows)]
        with torch.set_grad_enabled(self.takes_gradients), self._calling(), random:
            second = self._payoff(*arguments)
        return random.has_drawn or states.others_have_moved or not torch.equal(first, second)

    def _is_linear_in(self, player: int) -> bool:
        """Say whether a set's slopes are the same at two of its points, as those of weights and multipliers are."""
        learner, rows = self.learners[player], [each.start.clone() for each in self.learners]
        space = learner.space
        if isinstance(learner, ModuleLearner) or not space.dimension or not self.has_gradients[player]:
            return False
        slopes = []
        for point in space.spread_points(2, make_generator(0, self.game.device)):
            rows[player] = point.to(learner.start)
            slopes.append(self.gradients(rows, [player], held_out=0)[1][0])
        is_exact = space.truncated_to(1.0).can("minimize_linear")
        return is_exact and bool((slopes[0] - slopes[1]).abs().max() <= self.noise(slopes[0]) != 0)

    def _watched_call(self, rows: Sequence[Tensor], batch: list[Any]) -> None:
        self.charge(1)
        arguments, leaves = zip(*(learner.argument(row, True) for learner, row in zip(self.learners, rows)))
        guard, sizes = self.budget.guard, list[int]()
        for learner in self.learners:
            if isinstance(learner, ModuleLearner):
                guard.release(learner.module)

        def recorded(tensor: Tensor) -> Tensor:
            sizes.append(tensor.nbytes if tensor.layout == torch.strided else 0)
            return tensor

        try:
            with (
                torch.enable_grad(),
                guard.discovering(self._keep_statistics),
                self._calling(),
                Seeded(0),
                Watch() as watch,
                _recording_saved_tensors(recorded),
            ):
                value = self._payoff(*arguments, *batch)
        except RuntimeError as error:
            if "saved tensor hooks" not in str(error):
                raise
            with torch.enable_grad(), self._calling(), Seeded(0), Watch() as watch:  # it uses `torch.func`
                value = self._payoff(*arguments, *batch)
        self._bytes_per_entry = max(sum(sizes), 2**12)
        gradients = [_gradients(value, tensors) for tensors in leaves]
        self.has_gradients = list(map(bool, gradients))
        self.starts_finite = all(bool(part.isfinite().all()) for parts in gradients for part in parts)
        self._check_originals({id(tensor) for tensor in watch.read})

    def _keep_statistics(self, module: nn.Module) -> None:
        if module.training and not isinstance(module, torch.jit.ScriptModule):
            kept = {id(buffer) for buffer, _ in self._statistics}
            self._statistics += [(each, each.clone()) for each in module.buffers(recurse=False) if id(each) not in kept]

    def _check_originals(self, read: set[int]) -> None:
        """`Parameters` promises that its weights vary however they are reached, which a working copy cannot keep."""
        for name, space in zip("XY", (self.game.given.X, self.game.given.Y)):
            if (context := space.point_context()) and not read.isdisjoint(map(id, context.layout.trained)):
                if not isinstance(space, BareModule):
                    raise PayoffError(
                        f"the payoff reads the weights of {name} other than through its argument, which training on "
                        "copies cannot follow. Use the module that it is given; for a fixed reference, use a deep copy"
                    )
                self.reads_originals = True
                self._notes.append(READS_ORIGINAL.format(name))

    def signature(self) -> Tensor:
        """Estimate the payoff at small weights of a fixed pattern, by which a checkpoint knows its game."""
        rows = [learner.start.clone()[None] for learner in self.learners]
        for row, learner in zip(rows, self.learners):
            if isinstance(learner, ModuleLearner):
                row[0, : learner.size] = 0.05 * torch.arange(learner.size, device=row.device).remainder(97).cos()
        values = torch.zeros(1, dtype=torch.float64, device="cpu")
        with suppress(ValueError):  # the payoff may have checks of its own, which these weights fail
            values = torch.stack([self.held_out_table(rows, draw) for draw in self.draws(8)]).nan_to_num(0, 0, 0)
        self._noise = float(values.std()) / 2 if len(values) > 1 else 0.0
        return values.mean()[None]


class _Holder(nn.Module):
    """The payoff as a module that holds the players, so that `functional_call` can give them other weights."""

    def __init__(self, payoff: Callable[..., Tensor], learners: Sequence[Learner]) -> None:
        super().__init__()
        self._payoff, self._learners = payoff, learners
        self.players = nn.ModuleList(getattr(learner, "module", nn.Identity()) for learner in learners)

    def forward(self, rows: Sequence[Tensor], batch: list[Any]) -> Tensor:
        arguments = [
            learner.module if isinstance(learner, ModuleLearner) else row.reshape(learner.space.shape)
            for learner, row in zip(self._learners, rows)
        ]
        return self._payoff(*arguments, *batch)


def _learners(game: PlacedGame) -> list[Learner]:
    """A set's points take the dtype of the module that they face."""
    contexts = [space.point_context() for space in (game.given.X, game.given.Y)]
    templates = [context and Template(context.module, context.layout.trained) for context in contexts]
    dtype = next((template.dtype for template in templates if template), torch.float64)
    return [
        ModuleLearner(space, template) if template else Learner(space, dtype)
        for space, template in zip(game.spaces, templates)
    ]


def _copied(batch: Any) -> Any:
    if isinstance(batch, Tensor):
        return batch.clone()
    return _pytree.tree_map(lambda leaf: leaf.clone() if isinstance(leaf, Tensor) else copy.deepcopy(leaf), batch)


def _recording_saved_tensors(record: Callable[[Tensor], Tensor]) -> Any:
    return torch.autograd.graph.saved_tensors_hooks(record, lambda tensor: tensor)


def _gradients(value: Tensor, leaves: Sequence[Tensor]) -> list[Tensor]:
    """Return those of the leaves that autograd reaches."""
    found = torch.autograd.grad(value, leaves, allow_unused=True, retain_graph=True) if value.requires_grad else ()
    return [part.to_dense() for part in found if part is not None]


def _cannot_call(error: Exception, has_batch: bool) -> PayoffError:
    arguments = (
        "both players and then a batch" if has_batch else "both players; give `batches=` if it also takes a batch"
    )
    return PayoffError(f"the payoff cannot be called: {type(error).__name__}: {error}. It must take {arguments}")
