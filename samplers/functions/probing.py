"""The trials that find how to call a user's function, and its rounding, gradients and batching."""

import math
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import torch
from torch import Tensor

from ..core.errors import PayoffError
from ..core.process import silenced
from .conventions import (
    Convention,
    ReturnsTuple,
    Role,
    conventions,
    differentiated,
    module_of,
    refusing_to_learn,
    rows_of,
)
from .guard import CallGuard

# Rounding is measured by fourth differences over short segments, which a smooth function's own curvature cannot reach.
SEGMENTS = 5
SEGMENT_POINTS = 7
SPACING = 1e-5
PLAUSIBLE = 1e-5  # of the values: more than a batch in float32 differs by
NOT_FINITE = "autograd gives NaN where the value is fine, as `torch.where` does if its other branch is undefined"
# The calls that mean the same for an array as for a tensor.
ALIKE_IN_NUMPY = """add sub mul div pow neg abs matmul dot sum mean reshape flatten lt le gt ge eq ne item tolist unbind
    dim __get__ __getitem__ __len__ __iter__ __float__ __bool__ __array__ __array_wrap__ __radd__ __rsub__ __rmul__
    __rdiv__ __rtruediv__ __rpow__ __rmatmul__ __and__ __or__ __invert__ __eq__ __pow__"""
REPEATS = 12  # of a random function at each point
DEVIATIONS = 5.0  # that its errors are taken to stay within
GUESSED_COPIES = 1024  # of a row, where its memory cannot be measured


@contextmanager
def probing(role: str | Role) -> Iterator[None]:
    with silenced(), refusing_to_learn(role):  # wrong guesses raise warnings
        yield


def find_single(
    function: Callable[..., Any],
    shapes: Sequence[tuple[int, ...]],
    probe: list[Tensor],
    role: Role,
    live: bool,
    guard: CallGuard,
) -> tuple[Convention, Tensor]:
    """The best convention for one point, and the probe's values under it."""
    was_narrow = guard.stays_narrow
    failures: list[Exception] = []
    working: list[tuple[Convention, Tensor]] = []
    for way in conventions(function, shapes, probe[0], live, guard):
        # NumPy code often runs on tensors too, slowly and with warnings: then only NumPy is worth a further try.
        if working and (way.batching != working[0][0].batching or way.arrays not in ("promoted", "numpy")):
            continue
        if working and way.arrays == "numpy" and not _is_written_for_numpy(working[0][0], probe):
            continue
        try:
            with guard.discovering():
                first, tied = _first_value(way, probe)
            if way.arrays == "promoted" and guard.stays_narrow and not was_narrow:
                return find_single(function, shapes, probe, role, live, guard)  # it has turned out heavy
            if first.isfinite():
                guard.first_call = rows_of(probe, 0, 1), float(first)
            if not working or tied or way.arrays == "numpy":
                working.append((way, torch.cat([first, way(rows_of(probe, 1, len(probe[0])))])))
        except Exception as error:  # a wrong guess can fail in any way
            failures.append(error)
            continue
        if way.arrays == "numpy" or tied:
            break
    if not working:
        wanted = " and ".join(map(str, shapes))
        # A complaint about dtypes is about our guess, and not about the function.
        cause = next((error for error in failures if "dtype" not in str(error).lower()), failures[0])
        is_refused = module_of(function) is not None and isinstance(cause, TypeError)
        hint = role.if_module_refuses if is_refused else role.if_tuple if isinstance(cause, ReturnsTuple) else ""
        raise PayoffError(
            f"the {role} cannot be called on points of shape {wanted}: {type(cause).__name__}: {cause}. "
            f"It must take {len(probe)} argument(s) of those shapes and return one number{hint}"
        ) from cause
    (_, expected), (last, values) = working[0], working[-1]
    differs = last.arrays == "numpy" and not torch.allclose(values, expected, rtol=PLAUSIBLE, atol=0, equal_nan=True)
    is_by_chance = differs and guard.random_seed is not None and repeat_calls(last, probe, values)[1]
    return working[-2 if differs and not is_by_chance else -1]


def _is_written_for_numpy(way: Convention, probe: list[Tensor]) -> bool:
    """Whether it asks nothing of a tensor that an array would do otherwise, as `std` does in dividing by n."""
    try:
        return way.watched(probe).names.issubset(ALIKE_IN_NUMPY.split())
    except Exception:
        return False


def _first_value(way: Convention, probe: list[Tensor]) -> tuple[Tensor, bool]:
    """And whether autograd follows it."""
    if way.arrays != "numpy":
        with suppress(Exception), torch.enable_grad():  # NumPy refuses a tensor with a graph
            value = way([arg[:1].clone().requires_grad_() for arg in probe])
            return value.detach(), value.requires_grad
    return way(rows_of(probe, 0, 1)), False


def repeat_calls(way: Convention, probe: list[Tensor], values: Tensor) -> tuple[float, bool]:
    """The seconds that a call takes, and whether a second call at one point gave another value."""
    state, least = torch.get_rng_state(), math.inf
    allowed = 1e-6 if way.guard.random_seed is None else 1e-12  # of the value; a refusal takes more than a label does
    for at in range(len(values) - 1, 0, -1):
        started = time.perf_counter()
        again = way(rows_of(probe, at, at + 1))
        least, drew = min(least, time.perf_counter() - started), not torch.equal(state, torch.get_rng_state())
        if (again - values[at]).abs() > (0 if drew else allowed * values[at].abs()):
            return least, True
    return least, False


def monte_carlo_error(way: Convention, probe: list[Tensor]) -> float:
    """How far a random function's values may be from their mean, by its largest deviation at the probe's points."""
    values = torch.stack([way(probe) for _ in range(REPEATS)])
    return DEVIATIONS * float(values.std(0).max())


def precision_used(way: Convention, examples: Sequence[Tensor], values: Tensor) -> float:
    narrow = bool((values.float() == values).all() and (values != values[0]).any())
    dtypes = [way.watched(examples).narrowest, torch.float32 if narrow else examples[0].dtype]
    return max(torch.finfo(dtype).eps for dtype in dtypes)


def short_segments(examples: Sequence[Tensor], roundoff: float) -> list[Tensor]:
    spacing = SPACING if roundoff < 1e-10 else 100 * SPACING
    shares = (examples[0].new_ones(SEGMENT_POINTS).cumsum(0) * spacing)[None, :, None]
    return [part[:SEGMENTS, None].lerp(part[-SEGMENTS:, None], shares).flatten(0, 1) for part in examples]


def noise_along(values: Tensor) -> float:
    return float(values.reshape(SEGMENTS, -1).nan_to_num(0, 0, 0).diff(n=4).abs().amax(-1).median()) / 2


def gradient_fault(differentiate: Callable[[], list[Tensor]]) -> str | None:
    """Why autograd cannot be used. `differentiate` gives values, and then their gradients."""
    try:
        found, *gradients = differentiate()
    except Exception as error:  # such as `.numpy()` on a tensor with a graph
        return f"autograd raised {type(error).__name__}: {str(error).splitlines()[0][:120]}"
    return None if all(gradient[found.isfinite()].isfinite().all() for gradient in gradients) else NOT_FINITE


def first_plausible(ways: Iterable[Convention], probe: list[Tensor], values: Tensor) -> Convention | None:
    """The first batching that gives about these values. That is enough to time it, and to probe in fewer calls."""
    allowed = PLAUSIBLE * float(values.nan_to_num(0, 0, 0).abs().max())
    for way in ways:
        with suppress(Exception):  # a wrong guess can fail in any way
            if torch.isclose(way(probe), values, rtol=0, atol=allowed).all():
                return way
    return None


def batches_alike(
    way: Convention, single: Convention, probe: list[Tensor], values: Tensor, tolerance: float, gradients: bool
) -> bool:
    """Whether a batching gives the values of single calls."""
    try:
        found = differentiated(way, probe, range(len(probe) if gradients else 0))[0]
        trials = [(found, values)]
        for at in range(len(probe) if len(probe) > 1 and way.batching == "broadcast" else 0):
            args = [arg[:1] if index == at else arg for index, arg in enumerate(probe)]
            trials.append((way(args), single(args)))
    except Exception:  # a wrong guess can fail in any way
        return False
    return all(torch.isclose(a, b, rtol=1e-13, atol=tolerance).all() for a, b in trials)


def bytes_per_row(way: Convention, probe: list[Tensor]) -> float:
    """What autograd keeps for one more row, doubled for the temporaries of the backward pass."""

    def kept(count: int) -> int:
        sizes: list[int] = []

        def record(tensor: Tensor) -> Tensor:
            sizes.append(tensor.numel() * tensor.element_size())
            return tensor.detach()

        with torch.enable_grad(), torch.autograd.graph.saved_tensors_hooks(record, lambda tensor: tensor):
            way([arg[:count].clone().requires_grad_() for arg in probe])
        return sum(sizes)

    try:
        return 2 * max(kept(3) - kept(2), 8)
    except RuntimeError:  # torch.func refuses such hooks, and in torch 2.4 so does vmap
        return GUESSED_COPIES * sum(arg[0].nbytes for arg in probe)
