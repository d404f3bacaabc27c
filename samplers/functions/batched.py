"""The one adapter for payoffs, energies and oracles: whatever the user wrote becomes a function of flat batches."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from ..core.errors import PayoffError
from ..core.tensors import show
from .care import Care
from .conventions import Convention, differentiated, rows_of
from .probing import (
    batches_alike,
    bytes_per_row,
    find_single,
    gradient_fault,
    noise_along,
    precision_used,
    probing,
    seconds_per_call,
    short_segments,
)

MEMORY = 2**29  # bytes that one chunk's activations may take
MOST_ROWS = 2**12  # past this a chunk falls out of the cache and gains nothing
# A batch is held to its rows at each new size, up to this many sizes, and then ever more seldom.
CHECKED_SIZES, FIRST_RECHECK = 32, 16
MOST_NUDGE = 2e-6  # so that a payoff in half precision is not kept far from the boundary
WRITES = "writes to a module, which is put back after each call; to make its weights a player, use `Parameters`"
PROBE_POINTS = 24  # the least number of example rows that a caller gives


class Batched:
    """Calls `function` on K × size tensors and returns K numbers. An argument with one row stands for every row.

    `examples` are valid arguments to probe with. `noise` is the measured rounding error of a value and `roundoff` its
    relative precision. `differentiable` says that autograd has not been caught failing. A check that fails later
    makes the function fall back, adds to `notes`, and raises `revision`: what was worked out before is then suspect.
    A `lean` one only gives values, a point at a time, until `study` is called.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        examples: Sequence[Tensor],
        shapes: Sequence[tuple[int, ...]],
        role: str,
        *,
        boolean: bool = False,
        allow_infinite: bool = False,
        memory: float = MEMORY,
        live: bool = False,
        lean: bool = False,
        care: Care | None = None,
    ) -> None:
        if not callable(function):
            raise PayoffError(f"the {role} must be a function or a torch module, not {type(function).__name__}")
        self._given = function
        self.role, self._shapes, self._allow_infinite = role, shapes, allow_infinite
        self._pending: list[tuple[Tensor, Sequence[Tensor]]] | None = None
        self.noise, self.roundoff = 0.0, torch.finfo(examples[0].dtype).eps
        self.differentiable, self._lost, self.rows = False, False, MOST_ROWS
        self.notes: list[str] = []
        self.revision, self._calls, self._sizes, self._boolean = 0, 0, {0, 1}, boolean
        self._unchecked: list[tuple[Tensor, Sequence[Tensor]]] = []
        self._memory, self.care, self.studied, self.thorough = memory, care or Care(), False, False
        probe = [example[: self._probe_rows(len(examples[0]))] for example in examples]
        with probing(role, examples[0].device):
            self.single, values = find_single(function, shapes, probe, role, live, self.care)
            self.seconds = seconds_per_call(self.single, probe, values, role)
        self._check_finite(values, probe)
        self._call, self.probed = self.single, (probe, values)
        self.notes += [f"the {role} {WRITES}"] * self.care.writes
        if not lean:
            self.study(examples)

    def _probe_rows(self, most: int) -> int:
        """A batch as long as one of the dimensions lets `x @ A @ y` pass with wrong numbers."""
        sizes = {size for shape in self._shapes for size in shape}
        counts = range(most if self._boolean else min(most, 7), 1, -1)
        return next((count for count in counts if count not in sizes), most)

    def study(self, examples: Sequence[Tensor], frugal: bool = False) -> None:
        """Measure the rounding, try autograd, and find the fastest batching. A `frugal` study does not batch."""
        self.studied, self.thorough, (probe, values) = True, not frugal, self.probed
        with probing(self.role, examples[0].device):
            count = self._probe_rows(len(examples[0]))
            if len(values) != count and not frugal:
                probe = [example[:count] for example in examples]
                values = self.single(probe)
                self._check_finite(values, probe)
            if not self._boolean:
                self._measure(examples, values, frugal)
            ways = () if frugal or self.care.writes else self.single.faster()
            self._call = next((way for way in ways if self._agrees(way, probe, values)), self.single)
            self.rows = 1 if frugal else MOST_ROWS
            if self.differentiable and not frugal:
                self.rows = max(1, min(MOST_ROWS, int(self._memory / bytes_per_row(self._call, probe))))

    def __call__(self, *args: Tensor) -> Tensor:
        return self.value_and_grad(args, [])[0]

    @property
    def nudge(self) -> float:
        """The share of the way to an interior point that takes a point off the boundary, or off a kink."""
        return min(16 * self.roundoff, MOST_NUDGE)

    @contextmanager
    def as_traced(self) -> Iterator[Tensor | None]:
        """Within this, `single` and `attempt_alone` are what a graph stands for.

        Gives its values at the probe, if known.
        """
        yield self.probed[1]

    def attempt(self, *args: Tensor) -> Tensor:
        """The values on the boundary itself, where a function may be undefined: NaN where it is."""
        return self.attempt_alone(*args)

    def attempt_alone(self, *args: Tensor) -> Tensor:
        try:
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("ignore")
                values = Batched._run(self, args, [])[0]
            return torch.where(values.isfinite(), values, torch.nan)
        except Exception:  # such as math.log(0)
            count = max(map(len, args))
            if count == 1:
                return args[0].new_full((1,), torch.nan)
            return torch.cat([self.attempt_alone(*rows_of(args, at, at + 1)) for at in range(count)])

    def lose_gradients(self, reason: str) -> None:
        if self._lost:
            return
        self.differentiable, self._lost, self.revision = False, True, self.revision + 1
        self.notes.append(f"only the {self.role}'s values are used, which is slower: {reason}")

    def learned(self, *args: Tensor) -> list[Tensor]:
        """The tensors that the user's own function reads and that need grad."""
        arrays = "promoted" if self.single.arrays == "given" else self.single.arrays
        return replace(self.single, function=self._given, arrays=arrays).watched(args).learned

    def value_and_grad(self, args: Sequence[Tensor], wrt: Sequence[int]) -> tuple[Tensor, list[Tensor]]:
        """The values, and each row's gradient with respect to the arguments numbered in `wrt`."""
        values, *gradients = self._run(args, wrt)
        self._check_finite(values, args)
        return values, gradients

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
        self._calls += count > 1
        fresh = count not in self._sizes and (len(self._sizes) < CHECKED_SIZES or count > max(self._sizes))
        if fresh or (count > 1 and self._calls >= FIRST_RECHECK and self._calls.bit_count() == 1):
            self._sizes.add(count)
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

    def verify(self, *args: Tensor) -> None:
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
        if int(differs.sum()) <= self._boolean * (len(values) // 50):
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
            names = "z" if len(args) == 1 else "xy"
            points = [arg[at % len(arg)].reshape(shape) for arg, shape in zip(args, self._shapes)]
            where = ", ".join(f"{name} = {show(point)}" for name, point in zip(names, points))
            raise PayoffError(
                f"the {self.role} is {float(values[at])} at {where}. It must be finite on the whole set: "
                "mend it there, or shrink the set"
            )

    def _measure(self, examples: Sequence[Tensor], values: Tensor, frugal: bool) -> None:
        """Find the rounding error, and whether autograd gives finite gradients."""
        self.roundoff = precision_used(self.single, examples, values)
        if not frugal:
            segments = short_segments(examples, self.roundoff)
            along = self.single(segments)
            self._check_finite(along, segments)
            self.noise = noise_along(along)
        size = float(values.nan_to_num(0, 0, 0).abs().max())
        if self.roundoff > 1e-6:  # in half precision a whole segment may round to one value
            self.roundoff /= 4  # `error` allows for several roundings of this size
            self.noise = max(self.noise, 2 * self.roundoff * size)
        self.noise = max(self.noise, 4 * self.roundoff * size) if frugal else self.noise
        reason = gradient_fault(self.single, rows_of(examples, 1, 2) if frugal else examples)
        reason = "autograd cannot follow a write to a module" if self.care.writes else reason
        if reason or self._lost:
            return self.lose_gradients(reason or "")
        self.differentiable = True

    def _agrees(self, way: Convention, probe: list[Tensor], values: Tensor) -> bool:
        return batches_alike(way, self.single, probe, values, 100 * self.error(values), self.differentiable)


def revision_of(functions: Sequence[Batched]) -> int:
    return sum(function.revision for function in functions)


def notes_of(functions: Sequence[Batched]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(note for function in functions for note in function.notes))
