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
from ..core.tensors import borrowed_rng, show
from .conventions import Convention, conventions, module_of, refusing_to_learn

MEMORY = 2**29  # bytes that one chunk's activations may take
MOST_ROWS = 2**12  # past this a chunk falls out of the cache and gains nothing
# Rounding is measured by fourth differences over short segments, which a smooth function's own curvature cannot reach.
SEGMENTS, SEGMENT_POINTS, SPACING = 5, 7, 1e-5
# A batch is held to its rows at each new size, up to this many sizes, and then ever more seldom.
CHECKED_SIZES, FIRST_RECHECK = 32, 16
MOST_NUDGE = 2e-6  # so that a payoff in half precision is not kept far from the boundary
NOT_FINITE = "autograd gives NaN where the value is fine, as `torch.where` does if its other branch is undefined"
PROBE_POINTS = 24  # the least number of example rows that a caller gives


class Batched:
    """Calls `function` on K × size tensors and returns K numbers. An argument with one row stands for every row.

    `examples` are valid arguments to probe with. `noise` is the measured rounding error of a value and `roundoff` its
    relative precision. `differentiable` says that autograd has not been caught failing. A check that fails later
    makes the function fall back, adds to `notes`, and raises `revision`: what was worked out before is then suspect.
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
    ) -> None:
        if not callable(function):
            raise PayoffError(f"the {role} must be a function or a torch module, not {type(function).__name__}")
        self._given = function
        self.role, self._shapes, self._allow_infinite = role, shapes, allow_infinite
        self._pending: list[tuple[Tensor, Sequence[Tensor]]] | None = None
        self.noise, self.roundoff = 0.0, torch.finfo(examples[0].dtype).eps
        self.differentiable, self.rows = False, MOST_ROWS
        self.notes: list[str] = []
        self.revision, self._calls, self._sizes, self._boolean = 0, 0, {0, 1}, boolean
        self._unchecked: list[tuple[Tensor, Sequence[Tensor]]] = []
        # A batch as long as one of the dimensions lets `x @ A @ y` pass with wrong numbers.
        sizes = {size for shape in shapes for size in shape}
        count = len(examples[0]) if boolean else 7
        count = next(size for size in range(count, 1, -1) if size not in sizes)
        probe = [example[:count] for example in examples]
        with warnings.catch_warnings(), borrowed_rng(examples[0].device), refusing_to_learn(role):
            warnings.simplefilter("ignore")  # wrong guesses make noise
            self._single, values = self._find_single(function, probe, live)
            self._check_finite(values, probe)
            if not boolean:
                self._measure(examples, values)
            self._call = next((way for way in self._single.faster() if self._agrees(way, probe, values)), self._single)
            if self.differentiable:
                self.rows = max(1, min(MOST_ROWS, int(memory / self._bytes_per_row(probe))))

    def __call__(self, *args: Tensor) -> Tensor:
        return self.value_and_grad(args, [])[0]

    @property
    def nudge(self) -> float:
        """The share of the way to an interior point that takes a point off the boundary, or off a kink."""
        return min(16 * self.roundoff, MOST_NUDGE)

    def attempt(self, *args: Tensor) -> Tensor:
        """The values on the boundary itself, where a function may be undefined: NaN where it is."""
        try:
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("ignore")
                values = Batched._run(self, args, [])[0]
            return torch.where(values.isfinite(), values, torch.nan)
        except Exception:  # such as math.log(0)
            count = max(map(len, args))
            if count == 1:
                return args[0].new_full((1,), torch.nan)
            return torch.cat([self.attempt(*rows_of(args, at, at + 1)) for at in range(count)])

    def lose_gradients(self, reason: str) -> None:
        self.differentiable, self.revision = False, self.revision + 1
        self.notes.append(f"only the {self.role}'s values are used, which is slower: {reason}")

    def learned(self, *args: Tensor) -> list[Tensor]:
        """The tensors that the user's own function reads and that need grad."""
        arrays = "promoted" if self._single.arrays == "given" else self._single.arrays
        return replace(self._single, function=self._given, arrays=arrays).watched(args).learned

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
            return _value_and_grad(self._call, args, wrt)
        try:
            results = _value_and_grad(self._call, args, wrt)
        except Exception:  # if one row fails too, the fault is not the batch's
            _value_and_grad(self._single, args, wrt)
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
            again = torch.cat([self._single(rows_of(args, 0, 1)), self._call(rest).flip(0)])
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
        mapped = replace(self._single, batching="vmap")
        works = self._single.arrays != "numpy" and self._agrees(mapped, probe, self._single(probe))
        self._call, self.revision = mapped if works else self._single, self.revision + 1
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

    def _find_single(self, function: Callable[..., Any], probe: list[Tensor], live: bool) -> tuple[Convention, Tensor]:
        """The best convention for one point, and the probe's values under it."""
        failures: list[Exception] = []
        working: list[tuple[Convention, Tensor]] = []
        for way in conventions(function, self._shapes, probe[0], live):
            # NumPy code often runs on tensors too, slowly and with warnings: then only NumPy is worth a further try.
            if working and way.arrays != "numpy" and not (way.arrays == "promoted" and _has_graph(way, probe)):
                continue
            try:
                working.append((way, way(probe)))
            except Exception as error:  # a wrong guess can fail in any way
                failures.append(error)
                continue
            if way.arrays == "numpy" or _has_graph(way, probe):
                break
        if not working:
            shapes = " and ".join(map(str, self._shapes))
            # A complaint about dtypes is about our guess, and not about the function.
            cause = next((error for error in failures if "dtype" not in str(error).lower()), failures[0])
            joins = len(probe) == 2 and module_of(function) and isinstance(cause, TypeError)
            hint = "; for a network of one input, pass lambda x, y: network(torch.cat([x, y], -1))" if joins else ""
            raise PayoffError(
                f"the {self.role} cannot be called on points of shape {shapes}: {type(cause).__name__}: {cause}. "
                f"It must take {len(probe)} argument(s) of those shapes and return one number{hint}"
            ) from cause
        way, values = working[-1]
        state = torch.get_rng_state()
        again = way(probe)
        differs = ((again - values).abs() > 1e-6 * values.abs()).any()
        if differs or (not torch.equal(state, torch.get_rng_state()) and not torch.equal(way(probe), values)):
            raise PayoffError(
                f"the {self.role} is random: two calls at one point gave different values. Call `.eval()` on a module "
                "with dropout, or fix the draws (see ExpectedPayoff)"
            )
        return way, values

    def _measure(self, examples: Sequence[Tensor], values: Tensor) -> None:
        """Find the rounding error, and whether autograd gives finite gradients."""
        narrow = bool((values.float() == values).all() and (values != values[0]).any())
        dtypes = [self._single.watched(examples).narrowest, torch.float32 if narrow else examples[0].dtype]
        self.roundoff = max(torch.finfo(dtype).eps for dtype in dtypes)
        spacing = SPACING if self.roundoff < 1e-10 else 100 * SPACING
        shares = (values.new_ones(SEGMENT_POINTS).cumsum(0) * spacing)[None, :, None]
        flat = [part[:SEGMENTS, None].lerp(part[-SEGMENTS:, None], shares).flatten(0, 1) for part in examples]
        along = self._single(flat)
        self._check_finite(along, flat)
        along = along.reshape(SEGMENTS, -1).nan_to_num(0, 0, 0)
        self.noise = float(along.diff(n=4).abs().amax(-1).median()) / 2
        if self.roundoff > 1e-6:  # in half precision a whole segment may round to one value
            self.roundoff /= 4  # `error` allows for several roundings of this size
            self.noise = max(self.noise, 2 * self.roundoff * float(values.nan_to_num(0, 0, 0).abs().max()))
        if self._single.arrays == "numpy":
            return self.lose_gradients("autograd cannot follow it out of torch")
        try:
            found, *gradients = _value_and_grad(self._single, examples, range(len(examples)))
        except Exception as error:  # such as `.numpy()` on a tensor with a graph
            return self.lose_gradients(f"autograd raised {type(error).__name__}: {str(error).splitlines()[0][:120]}")
        self.differentiable = True
        if not all(gradient[found.isfinite()].isfinite().all() for gradient in gradients):
            self.lose_gradients(NOT_FINITE)

    def _agrees(self, way: Convention, probe: list[Tensor], values: Tensor) -> bool:
        trials = [(probe, values)]
        for at in range(len(probe) if len(probe) > 1 and way.batching == "broadcast" else 0):
            args = [arg[:1] if index == at else arg for index, arg in enumerate(probe)]
            trials.append((args, self._single(args)))
        try:
            for args, expected in trials:
                if not torch.isclose(way(args), expected, rtol=0, atol=100 * self.error(expected)).all():
                    return False
            if self.differentiable:
                _value_and_grad(way, probe, range(len(probe)))
        except Exception:  # a wrong guess can fail in any way
            return False
        return True

    def _bytes_per_row(self, probe: list[Tensor]) -> float:
        """What autograd keeps for one more row, doubled for the temporaries of the backward pass."""

        def kept(count: int) -> int:
            sizes: list[int] = []

            def record(tensor: Tensor) -> Tensor:
                sizes.append(tensor.numel() * tensor.element_size())
                return tensor.detach()

            with torch.enable_grad(), torch.autograd.graph.saved_tensors_hooks(record, lambda tensor: tensor):
                self._call([arg[:count].clone().requires_grad_() for arg in probe])
            return sum(sizes)

        return 2 * max(kept(3) - kept(2), 8)


def revision_of(functions: Sequence[Batched]) -> int:
    return sum(function.revision for function in functions)


def notes_of(functions: Sequence[Batched]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(note for function in functions for note in function.notes))


def rows_of(args: Sequence[Tensor], start: int, end: int) -> list[Tensor]:
    return [arg if len(arg) == 1 else arg[start:end] for arg in args]


def _has_graph(way: Convention, probe: list[Tensor]) -> bool:
    try:
        with torch.enable_grad():
            return way([arg[:1].clone().requires_grad_() for arg in probe]).requires_grad
    except Exception:  # NumPy refuses a tensor with a graph
        return False


def _value_and_grad(way: Convention, args: Sequence[Tensor], wrt: Sequence[int]) -> list[Tensor]:
    if not wrt:
        return [way(args)]
    count, inputs = max(len(arg) for arg in args), list(args)
    for at in wrt:
        inputs[at] = args[at].expand(count, -1).detach().requires_grad_()
    leaves = [inputs[at] for at in wrt]
    with torch.enable_grad():
        values = way(inputs)
        if not values.requires_grad:
            return [values, *map(torch.zeros_like, leaves)]
        gradients = torch.autograd.grad(values.sum(), leaves, allow_unused=True, materialize_grads=True)
    return [values.detach(), *gradients]
