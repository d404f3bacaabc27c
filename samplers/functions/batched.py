"""The one adapter for payoffs, energies and oracles: whatever the user wrote becomes a function of flat batches."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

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
PROBE_POINTS = 24  # the least number of example rows that a caller gives


class Batched:
    """Calls `function` on K × size tensors and returns K numbers. An argument with one row stands for every row.

    `examples` are valid arguments to probe with. `noise` is the measured rounding error of a value and `roundoff` its
    relative precision. `differentiable` says that autograd works and agrees with finite differences.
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
        self.role, self._shapes, self._allow_infinite = role, shapes, allow_infinite
        self._pending: list[tuple[Tensor, Sequence[Tensor]]] | None = None
        self.noise, self.roundoff = 0.0, torch.finfo(examples[0].dtype).eps
        self.differentiable, self.rows = False, MOST_ROWS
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

    def value_and_grad(self, args: Sequence[Tensor], wrt: Sequence[int]) -> tuple[Tensor, list[Tensor]]:
        """The values, and each row's gradient with respect to the arguments numbered in `wrt`."""
        values, *gradients = self._run(args, wrt)
        self._check_finite(values, args)
        return values, gradients

    def _run(self, args: Sequence[Tensor], wrt: Sequence[int]) -> list[Tensor]:
        count = max(len(arg) for arg in args)
        if count <= self.rows:
            return _value_and_grad(self._call, args, wrt)
        parts = [
            _value_and_grad(self._call, rows_of(args, at, at + self.rows), wrt) for at in range(0, count, self.rows)
        ]
        return [torch.cat(column) for column in zip(*parts)]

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
        if pending and self._bad(torch.cat([values for values, _ in pending])).any():
            for values, args in pending:
                self._check_finite(values, args)

    def verify(self, *args: Tensor) -> None:
        """Check that the first row has the same value alone as in this batch, which a probe cannot settle."""
        together, alone = self._call(rows_of(args, 0, self.rows))[:1], self._single([arg[:1] for arg in args])
        if (together - alone).abs() > 1000 * self.error(alone) + 1e-9 * alone.abs():
            raise PayoffError(
                f"the {self.role} gives {float(alone)} for one point and {float(together)} for the same point in a "
                "batch. Reduce over the last dimensions only (`dim=-1`), so that rows do not mix"
            )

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
            if working and way.arrays != "numpy":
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
        """Find the rounding error, and hold autograd to finite differences."""
        narrow = bool((values.float() == values).all() and (values != values[0]).any())
        if narrow or self._single.arrays == "float32":
            self.roundoff = torch.finfo(torch.float32).eps
        spacing = SPACING if self.roundoff < 1e-10 else 100 * SPACING
        shares = (values.new_ones(SEGMENT_POINTS).cumsum(0) * spacing)[None, :, None]
        lines = [example[:SEGMENTS, None].lerp(example[-SEGMENTS:, None], shares) for example in examples]
        flat = [line.flatten(0, 1) for line in lines]
        along = self._single(flat)
        self._check_finite(along, flat)
        along = along.reshape(SEGMENTS, -1).nan_to_num(0, 0, 0)
        self.noise = float(along.diff(n=4).abs().amax(-1).median()) / 2
        middle = [line[:, SEGMENT_POINTS // 2] for line in lines]
        if self._single.arrays == "numpy":
            return
        try:
            _, *gradients = _value_and_grad(self._single, middle, range(len(middle)))
        except Exception:  # such as `.numpy()` on a tensor with a graph
            return
        terms = torch.cat([gradient * (line[:, -1] - line[:, 0]) for gradient, line in zip(gradients, lines)], -1)
        miss = (along[:, -1] - along[:, 0] - terms.sum(-1)).abs()
        agree = miss <= spacing * 10 * terms.abs().sum(-1) + 8 * self.error(along)
        self.differentiable = int(agree.sum()) >= SEGMENTS - 1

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
