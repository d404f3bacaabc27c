"""The one adapter for a user's functions: whatever the user wrote becomes a function of flat batches."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from enum import IntEnum
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from ..core.errors import PayoffError, RandomFunction
from ..core.process import silenced
from ..core.tensors import show
from .conventions import Convention, Role, differentiated, in_float32, repeated, rows_of
from .cost import CallCost, fit_cost
from .guard import CallGuard
from .probing import (
    batches_alike,
    bytes_per_row,
    find_single,
    first_plausible,
    gradient_fault,
    monte_carlo_error,
    noise_along,
    precision_used,
    probing,
    repeat_calls,
    short_segments,
)
from .randomness import GlobalStates, Seeded

MEMORY = 2**29  # bytes that one chunk's activations may take
MOST_ROWS = 2**12  # past this a chunk falls out of the cache and gains nothing
CHECKED_SIZES = 32  # a batch is held to its rows at each new size, up to this many sizes
FIRST_RECHECK = 16  # and then at every power of two calls, from this one
MOST_NUDGE = 2e-6  # so that a function in half precision is not kept far from the boundary
WRITES = "writes to a module, which is put back after each call; to let its weights vary, use `Parameters`"
RANDOM = (
    "is random: two calls at one point gave different values. Call `.eval()` on a module with dropout, or fix the draws"
)
PROBE_POINTS = 24  # the least number of example rows that a full probe is given
TRIAL_ROWS = 64  # that `measure_cost` can take at most


class Probe(IntEnum):
    """How much has been found out about a function."""

    NONE = 0  # only how to call it on one point
    QUICK = 1  # its precision and whether autograd follows it, in a handful of calls
    FULL = 2  # also its measured noise, and its fastest batching


class Batched:
    """Calls `function` on K × size tensors and returns K numbers. An argument with one row stands for every row.

    `examples` are valid arguments to probe with. `noise` is the measured rounding error of a value and `roundoff` its
    relative precision. `differentiable` says that autograd has not been caught failing. A check that fails later
    makes the function fall back, adds to `notes`, and raises `revision`: what was worked out before is then suspect.
    A `lazy` one only gives values, a point at a time, until `probe` is called.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        examples: Sequence[Tensor],
        shapes: Sequence[tuple[int, ...]],
        role: str | Role,
        *,
        boolean: bool = False,
        allow_infinite: bool = False,
        memory: float = MEMORY,
        live: bool = False,
        lazy: bool = False,
        guard: CallGuard | None = None,
    ) -> None:
        role = role if isinstance(role, Role) else Role(role)
        if not callable(function):
            raise PayoffError(f"the {role} must be a function or a torch module, not {type(function).__name__}")
        self._given, self.role, self._shapes = function, role, shapes
        self._allow_infinite, self._boolean, self.memory = allow_infinite, boolean, memory
        self.guard = guard or CallGuard()
        self.probed, self.rows = Probe.NONE, MOST_ROWS
        self.noise, self.roundoff = 0.0, torch.finfo(examples[0].dtype).eps
        self.differentiable, self._lost_gradients = False, False
        self._clearance, self.estimate_error = 0.0, math.inf
        self.may_overflow = False  # far out on an unbounded set, where an undefined energy only rejects a move
        self.notes: list[str] = []
        self.revision, self._batches, self._checked_sizes = 0, 0, {0, 1}
        self._pending: list[tuple[Tensor, Sequence[Tensor]]] | None = None
        self._unchecked: list[tuple[Tensor, Sequence[Tensor]]] = []
        self.examples = [example[: self._safe_batch(len(examples[0]))] for example in examples]
        with probing(role):
            states = GlobalStates()
            self.single, self.example_values = find_single(function, shapes, self.examples, role, live, self.guard)
            seconds, self.is_random = repeat_calls(self.single, self.examples, self.example_values)
            if self.is_random:
                self._accept_randomness(states)
        self.cost = CallCost(per_row=seconds)
        self._check_finite(self.example_values, self.examples)
        self._call = self.single
        if self.guard.writes:
            self.notes.append(f"the {role} {WRITES}")
        if not lazy:
            self.probe(examples)

    def _accept_randomness(self, before: GlobalStates) -> None:
        """Its Monte Carlo error counts as noise. That would hide a wrong batching or gradient, so neither is tried."""
        draws_from_torch = before.torch_has_moved
        before.rewind_if_alone()
        if self.guard.random_seed is None:
            raise RandomFunction(f"the {self.role} {RANDOM}{self.role.if_random}")
        if draws_from_torch:
            self.guard.stream = Seeded(self.guard.random_seed)
        self.noise = monte_carlo_error(self.single, self.examples)
        self.lose_gradients(f"it is random. Bounds are on its mean, if no value is off by over {self.noise:.2g}")

    def _safe_batch(self, most: int) -> int:
        """A batch as long as one of the dimensions lets `x @ A @ y` pass with wrong numbers."""
        sizes = {size for shape in self._shapes for size in shape}
        counts = range(most if self._boolean else min(most, 7), 1, -1)
        return next((count for count in counts if count not in sizes), most)

    def _batchings(self) -> list[Convention]:
        return [] if self.guard.writes or self.is_random else list(self.single.faster())

    def measure_cost(self) -> None:
        """Part a slow call's time into what is fixed and what each row adds.

        Whether that takes any calls depends on the machine, so they are not counted here; allow for `TRIAL_ROWS`.
        """
        if not self.cost.is_costly:
            return
        with probing(self.role), self.guard.uncounted(), suppress(Exception):
            way = first_plausible(self._batchings(), self.examples, self.example_values)
            if way:
                self.cost = fit_cost(lambda rows: way(repeated(self.examples, rows)))

    def probe(self, examples: Sequence[Tensor], depth: Probe = Probe.FULL) -> None:
        """Measure the rounding, try autograd, and find the fastest batching that gives the same values."""
        full, points, values = depth == Probe.FULL, self.examples, self.example_values
        with probing(self.role):
            count = self._safe_batch(len(examples[0]))
            if full and len(values) != count:
                points = [example[:count] for example in examples]
                values = self.single(points)
                self._check_finite(values, points)
            # Where most of a call's time is fixed, or goes to reading weights, even a few rows are worth batching.
            batchings = self._batchings() if full or self.guard.heavy or self.cost.fixed > self.cost.per_row else []
            if not self._boolean:
                way = first_plausible(batchings, points, values) if full else None
                self._measure_precision(examples, values, way, full)
                self._try_autograd(examples if full else rows_of(examples, 1, 2), way, count)
            self._call = next((way for way in batchings if self._agrees(way, points, values)), self.single)
            self.rows = MOST_ROWS if full or self._call is not self.single else 1
            if self.differentiable and self.rows > 1:
                self.rows = max(1, min(MOST_ROWS, int(self.memory / bytes_per_row(self._call, points))))
        self.probed = depth

    def try_float32(self) -> None:
        """After a probe: measure `estimate_error`, if the function is a float32 model that is being widened."""
        if self.differentiable and (narrow := self.narrow):
            # A function may mix precisions in a way that only promotion serves.
            with probing(self.role), suppress(Exception):
                errors = (narrow(rows_of(self.examples, 0, 2)) - self.example_values[:2]).abs()
                self.estimate_error = float(errors.nan_to_num(math.inf).max())

    @property
    def narrow(self) -> Convention | None:
        return in_float32(self._call, self._given)

    @property
    def batching(self) -> str:
        return self._call.batching

    def batch_like(self, other: "Batched") -> None:
        """Take what a probe has found of the same function, which saves making one."""
        self._call, self.rows = replace(self.single, batching=other.batching), other.rows

    def __call__(self, *args: Tensor) -> Tensor:
        return self.value_and_grad(args, [])[0]

    @property
    def nudge(self) -> float:
        """The share of the way to an interior point that takes a point off the boundary, or off a kink."""
        return max(min(16 * self.roundoff, MOST_NUDGE), self._clearance)

    def keep_off_boundary(self, share: float) -> None:
        """For a function with a pole there."""
        self._clearance = share

    @property
    def has_poles(self) -> bool:
        return self._clearance > 0

    @contextmanager
    def as_traced(self) -> Iterator[Tensor | None]:
        """Within this, `single` and `attempt_alone` are what a graph stands for.

        Gives its values at the probe, if known.
        """
        yield self.example_values

    def attempt(self, *args: Tensor) -> Tensor:
        """The values on the boundary itself, where a function may be undefined: NaN where it is."""
        return self.attempt_alone(*args)

    def attempt_alone(self, *args: Tensor) -> Tensor:
        try:
            with silenced(), np.errstate(all="ignore"):
                values = Batched._run(self, args, [])[0]
            return torch.where(values.isfinite(), values, torch.nan)
        except Exception:  # such as math.log(0)
            count = max(map(len, args))
            if count == 1:
                return args[0].new_full((1,), torch.nan)
            return torch.cat([self.attempt_alone(*rows_of(args, at, at + 1)) for at in range(count)])

    @property
    def defies_autograd(self) -> bool:
        """As far as is known, which takes no probe."""
        return self._lost_gradients or self.guard.writes or self.single.arrays == "numpy"

    def lose_gradients(self, reason: str) -> None:
        if self._lost_gradients:
            return
        self.differentiable, self._lost_gradients, self.revision = False, True, self.revision + 1
        self.notes.append(f"only the {self.role}'s values are used, which is slower: {reason}")

    def trainable_tensors(self, *args: Tensor) -> list[Tensor]:
        """The tensors that the user's own function reads and that need grad."""
        arrays = "promoted" if self.single.arrays == "given" else self.single.arrays
        read = replace(self.single, function=self._given, arrays=arrays).watched(args).read
        return [tensor for tensor in read if tensor.requires_grad]

    def value_and_grad(self, args: Sequence[Tensor], wrt: Sequence[int]) -> tuple[Tensor, list[Tensor]]:
        """The values, and each row's gradient with respect to the arguments numbered in `wrt`."""
        values, *gradients = self._run(args, wrt)
        if self.may_overflow:
            values = values.nan_to_num(math.inf, math.inf, math.inf)
        self._check_finite(values, args)
        return values, gradients

    def estimate(self, args: Sequence[Tensor], wrt: Sequence[int]) -> tuple[Tensor, list[Tensor]]:
        """`value_and_grad` in a float32 model's own precision, to about `estimate_error`. It only steers searches."""
        count = max(len(arg) for arg in args)
        if narrow := self.narrow:
            with suppress(Exception):  # the exact call says what is wrong, if anything is
                starts = range(0, count, self.rows)
                parts = [differentiated(narrow, rows_of(args, at, at + self.rows), wrt) for at in starts]
                values, *gradients = parts[0] if len(parts) == 1 else map(torch.cat, zip(*parts))
                if values.isfinite().all():
                    return values, gradients
        self.estimate_error = math.inf
        return self.value_and_grad(args, wrt)

    def _run(self, args: Sequence[Tensor], wrt: Sequence[int]) -> list[Tensor]:
        count = max(len(arg) for arg in args)
        if count <= self.rows:
            return self._chunk(args, wrt, count)
        starts = range(0, count, self.rows)
        parts = [self._chunk(rows_of(args, at, at + self.rows), wrt, min(self.rows, count - at)) for at in starts]
        return [torch.cat(column) for column in zip(*parts)]

    def _chunk(self, args: Sequence[Tensor], wrt: Sequence[int], count: int) -> list[Tensor]:
        if self._call.batching not in ("broadcast", "batch"):  # a loop and vmap cannot mix rows
            return differentiated(self._call if count > 1 else self.single, args, wrt)
        try:
            results = differentiated(self._call, args, wrt)
        except Exception:  # if one row fails too, the fault is not the batch's
            differentiated(self.single, args, wrt)
            self._unbatch(args, f"it fails on a batch of {count}")
            return self._chunk(args, wrt, count)
        if count > 1:
            self._batches += 1
        sizes = self._checked_sizes
        fresh = count not in sizes and (len(sizes) < CHECKED_SIZES or count > max(sizes))
        if fresh or (count > 1 and self._batches >= FIRST_RECHECK and self._batches.bit_count() == 1):
            sizes.add(count)
            if self._pending is not None:
                self._unchecked.append((results[0], args))
            elif not self._holds_rows(results[0], args):
                return self._chunk(args, wrt, count)
        return results

    def with_graph(self, *args: Tensor) -> Tensor:
        """The values, tied to the function's own parameters. Several chunks are recomputed in the backward pass."""
        count = max(len(arg) for arg in args)
        if count <= self.rows:
            return self._call(args)
        chunks = (rows_of(args, at, at + self.rows) for at in range(0, count, self.rows))
        return torch.cat([checkpoint(self._call, chunk, use_reentrant=False) for chunk in chunks])

    def error(self, values: Tensor) -> float:
        """How far rounding may have moved values of this size."""
        return self.noise + 4 * self.roundoff * float(values.nan_to_num(0, 0, 0).abs().max())

    @contextmanager
    def deferred(self) -> Iterator[None]:
        """Check the values of a whole trajectory at its end, so that the device is not waited for within it."""
        pending: list[tuple[Tensor, Sequence[Tensor]]] = []
        self._pending = pending
        try:
            yield
        finally:
            self._pending = None
        while self._unchecked:
            self._holds_rows(*self._unchecked.pop())
        if pending and self._bad(torch.cat([values for values, _ in pending])).any():
            for values, args in pending:
                self._check_finite(values, args)

    def check_rows(self, *args: Tensor) -> None:
        """Hold this batch to its rows now, and fall back if they mix."""
        args = tuple(rows_of(args, 0, self.rows))
        self._holds_rows(self._call(args), args)

    def _holds_rows(self, values: Tensor, args: Sequence[Tensor]) -> bool:
        """The first row alone, and then the others in reverse, must give the same values."""
        if self._call.batching not in ("broadcast", "batch") or len(values) < 2:
            return True
        rest = [arg if len(arg) == 1 else arg[1:].flip(0) for arg in args]
        try:
            again = torch.cat([self.single(rows_of(args, 0, 1)), self._call(rest).flip(0)])
            differs = (again - values).abs() > 1000 * self.error(values) + 1e-9 * values.abs()
        except Exception:  # it takes some sizes of batch only
            differs = torch.ones_like(values, dtype=torch.bool)
        # A membership test may round either way on the boundary, so one odd row says little.
        if int(differs.sum()) <= (len(values) // 50 if self._boolean else 0):
            return True
        self._unbatch(args, f"the rows of a batch of {len(values)} affect each other")
        return False

    def _unbatch(self, args: Sequence[Tensor], reason: str) -> None:
        probe = [arg[:1].expand(3, -1) if len(arg) < 3 else arg[:3] for arg in args]
        mapped = replace(self.single, batching="vmap")
        works = self.single.arrays != "numpy" and self._agrees(mapped, probe, self.single(probe))
        self._call, self.revision = mapped if works else self.single, self.revision + 1
        way = "through vmap" if works else "in a loop"
        self.notes.append(f"the {self.role} is called {way}, since {reason}; reducing with `dim=-1` would be faster")

    def _bad(self, values: Tensor) -> Tensor:
        return ~(values > -torch.inf) if self._allow_infinite else ~values.isfinite()

    def _check_finite(self, values: Tensor, args: Sequence[Tensor]) -> None:
        if self._pending is not None:
            self._pending.append((values, args))
        elif self._bad(values).any():
            at = int(self._bad(values).nonzero()[0])
            points = [arg[at % len(arg)].reshape(shape) for arg, shape in zip(args, self._shapes)]
            where = ", ".join(f"{name} = {show(point)}" for name, point in zip(self.role.arguments, points))
            raise PayoffError(
                f"the {self.role} is {float(values[at])} at {where}. It must be finite on the whole set: "
                "mend it there, or shrink the set"
            )

    def _measure_precision(
        self, examples: Sequence[Tensor], values: Tensor, way: Convention | None, full: bool
    ) -> None:
        self.roundoff = precision_used(self.single, examples, values)
        size = float(values.nan_to_num(0, 0, 0).abs().max())
        if full:
            segments = short_segments(examples, self.roundoff)
            along = self._in_batches(way, segments, [], len(values))[0]
            self._check_finite(along, segments)
            self.noise = max(self.noise if self.is_random else 0.0, noise_along(along))
        if self.roundoff > 1e-6:  # in half precision a whole segment may round to one value
            self.roundoff /= 4  # `error` allows for several roundings of this size
            self.noise = max(self.noise, 2 * self.roundoff * size)
        if not full:
            self.noise = max(self.noise, 4 * self.roundoff * size)

    def _try_autograd(self, examples: Sequence[Tensor], way: Convention | None, count: int) -> None:
        if self.guard.writes:
            fault: str | None = "autograd cannot follow a write to a module"
        elif self.single.arrays == "numpy":
            fault = "autograd cannot follow it out of torch"
        else:
            fault = gradient_fault(lambda: self._in_batches(way, examples, range(len(examples)), count))
        if fault:
            self.lose_gradients(fault)
        self.differentiable = not self._lost_gradients

    def _in_batches(
        self, way: Convention | None, args: Sequence[Tensor], wrt: Sequence[int], count: int
    ) -> list[Tensor]:
        """During a probe: in batches of the one size at which `way` has been tried, or else a point at a time."""
        total = len(args[0])
        if way:
            whole = repeated(args, -(-total // count) * count)
            with suppress(Exception):  # a loop will say what is wrong, if anything is
                parts = [differentiated(way, rows_of(whole, at, at + count), wrt) for at in range(0, total, count)]
                columns = [torch.cat(column)[:total] for column in zip(*parts)]
                if all(column.isfinite().all() for column in columns):
                    return columns
        return differentiated(self.single, args, wrt)

    def _agrees(self, way: Convention, probe: list[Tensor], values: Tensor) -> bool:
        return batches_alike(way, self.single, probe, values, 100 * self.error(values), self.differentiable)


def revision_of(functions: Sequence[Batched]) -> int:
    return sum(function.revision for function in functions)


def notes_of(functions: Sequence[Batched]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(note for function in functions for note in function.notes))
