"""Find out how a user's function wants to be called: in which array type, precision and batching."""

import copy
import itertools
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..core.clock import tick
from ..core.errors import PayoffError, RandomFunction
from ..core.process import LENDING, silenced
from .guard import CallGuard
from .promotion import Promotion
from .watching import Watch


@dataclass(frozen=True)
class Role:
    """What messages call a function and its arguments, and the caller's own remedies for three common faults."""

    name: str
    arguments: Sequence[str] = ("z",)
    if_random: str = ""
    if_tuple: str = ""
    if_module_refuses: str = ""

    def __str__(self) -> str:
        return self.name


class ReturnsTuple(PayoffError):
    """A function gave several results where one number is needed."""


@dataclass(frozen=True)
class Convention:
    """One way to call a function on flat float64 batches. An argument with one row stands for every row."""

    function: Callable[..., Any]
    shapes: Sequence[tuple[int, ...]]
    arrays: str  # "given", "promoted", "float32", "promoted to float32" or "numpy"
    device: torch.device
    guard: CallGuard
    live: bool
    batching: str = "loop"  # or "loop_of_batches", "vmap", "batch", "broadcast"

    def __call__(self, args: Sequence[Tensor]) -> Tensor:
        count = max(len(arg) for arg in args)
        self.guard.count(count)
        shaped = self._shaped(args)
        if self.batching == "broadcast":
            values = self._apply(*shaped)
        elif self.batching == "batch":
            values = self._apply(*(arg.expand(count, *arg.shape[1:]).contiguous() for arg in shaped))
        elif self.batching == "vmap":
            dims = tuple(0 if len(arg) == count else None for arg in shaped)
            with silenced("There is a performance drop"):  # the user never asked for vmap, so this would only puzzle
                values = torch.vmap(self._apply, dims)(*(arg if dim == 0 else arg[0] for arg, dim in zip(shaped, dims)))
        else:
            rows = [arg.split(1) if self.batching == "loop_of_batches" else arg.unbind() for arg in shaped]
            each = [self._apply(*(row[at % len(row)].clone() for row in rows)) for at in range(count)]
            values = torch.stack(each)
        if values.numel() != count:
            raise PayoffError(f"it returned {values.numel() / count:g} numbers for each point, and must return one")
        return values.reshape(count).to(args[0].device, args[0].dtype)

    def _shaped(self, args: Sequence[Tensor]) -> list[Tensor]:
        """Copies, so that a function that writes to its arguments cannot move the particles."""
        dtype = (
            torch.float32 if "float32" in self.arrays else args[0].dtype if self.arrays == "given" else torch.float64
        )
        return [
            arg.to(self.device, dtype, copy=True).reshape(len(arg), *shape) for arg, shape in zip(args, self.shapes)
        ]

    def _apply(self, *args: Tensor) -> Tensor:
        tick()
        with self.guard.around(widened=self.arrays == "promoted" and not self.live):
            if self.arrays == "numpy":
                result = self.function(*(arg.detach().numpy() for arg in args))
            else:
                with Promotion(args[0].dtype) if "promoted" in self.arrays else nullcontext():
                    result = self.function(*args)
        if isinstance(result, tuple) and len(result) > 1:
            raise ReturnsTuple(f"it returned a tuple of {len(result)}, and must return the number alone")
        if not isinstance(result, Tensor):
            array = np.asarray(result)
            if array.dtype.kind not in "fiub":
                raise PayoffError(f"it returned {type(result).__name__}, and must return a real number")
            return torch.from_numpy(array.astype(np.float64))
        if result.is_complex():
            raise PayoffError("it returned a complex number, and must return a real one")
        return result

    def applied(self, function: Callable[..., Tensor], *args: Tensor) -> Tensor:
        """One call of another form of the function, in the precision that suits this one."""
        self.guard.count(1)
        dtype = torch.float32 if "float32" in self.arrays else args[0].dtype
        return replace(self, function=function)._apply(*(arg.to(dtype) for arg in args)).to(args[0])

    def watched(self, args: Sequence[Tensor]) -> Watch:
        """What the function does with the first row."""
        shaped = [arg[0] if self.batching != "loop_of_batches" else arg for arg in self._shaped(rows_of(args, 0, 1))]
        self.guard.count(1)
        with Watch(*shaped) as watch:
            self._apply(*shaped)
        return watch

    def faster(self) -> Iterator["Convention"]:
        """The batchings that may beat a loop, fastest first."""
        for batching in ("broadcast", "batch") if self.arrays == "numpy" else ("broadcast", "batch", "vmap"):
            yield replace(self, batching=batching)


def unwrapped_module(function: Any) -> Any:
    """What `torch.compile` or `torch.export` was given, as a plain module."""
    if type(function).__name__ == "ExportedProgram":
        return function.module()
    return function.get_submodule("_orig_mod") if type(function).__name__ == "OptimizedModule" else function


def module_of(function: object) -> nn.Module | None:
    owner = function if isinstance(function, nn.Module) else getattr(function, "__self__", None)
    return owner if isinstance(owner, nn.Module) else None


def home_device(function: object) -> torch.device | None:
    """Where a module keeps its tensors."""
    module = module_of(function)
    return (
        next((tensor.device for tensor in (*module.parameters(), *module.buffers())), None)
        if module is not None
        else None
    )


def conventions(
    function: Callable[..., Any], shapes: Sequence[tuple[int, ...]], like: Tensor, live: bool, guard: CallGuard
) -> Iterator[Convention]:
    """Every way to call the function on one point, best first. With `live`, gradients reach its own parameters."""
    function = unwrapped_module(function)
    if (module := module_of(function)) is not None:
        guard.meet(module)
    private = function if live or guard.stays_narrow else _private_copy(function, like)

    def ways(*kinds: str) -> Iterator[Convention]:
        for arrays, batching in itertools.product(kinds, ("loop", "loop_of_batches")):
            target = function if "float32" in arrays else private
            device = (home_device(function) if target is function else None) or like.device
            yield Convention(
                target, shapes, arrays, torch.device("cpu") if arrays == "numpy" else device, guard, live, batching
            )

    yield from ways("given")
    # Only now is it known what models a plain function calls, unless it failed before it reached them.
    narrow = ("float32", "promoted to float32")
    yield from ways(*narrow, "promoted", "numpy") if guard.stays_narrow else ways("promoted", *narrow, "numpy")


def in_float32(way: Convention, function: Callable[..., Any]) -> Convention | None:
    """The same way of calling the user's own `function`, if this one widens it from float32."""
    function = unwrapped_module(function)
    module = module_of(function)
    is_narrow = module is not None and any(weights.dtype == torch.float32 for weights in module.parameters())
    is_widened = way.arrays == "promoted" or (way.arrays == "given" and is_narrow)
    if not is_widened or way.guard.writes or home_device(function) not in (None, way.device):
        return None
    return replace(way, function=function, arrays="float32")


class _Learns(BaseException):
    """No `Exception`, so that it passes the handlers that try one convention after another."""


@contextmanager
def refusing_to_learn(role: str | Role) -> Iterator[None]:
    """Stop a normalisation layer in training mode before it changes its statistics, wherever the function hides it."""
    thread = threading.get_ident()

    def check(module: nn.Module, _: Any) -> None:
        for layer in module.modules() if isinstance(module, torch.jit.ScriptModule) else [module]:
            tracks = getattr(layer, "track_running_stats", False)
            if tracks and getattr(layer, "training", False) and threading.get_ident() == thread:
                raise _Learns(getattr(layer, "original_name", type(layer).__name__))

    try:
        with nn.modules.module.register_module_forward_pre_hook(check):
            yield
    except _Learns as layer:
        raise RandomFunction(
            f"the {role} has a {layer} in training mode, which each call would change; call `.eval()`"
        ) from None


def _private_copy(function: Callable[..., Any], like: Tensor) -> Callable[..., Any]:
    """A frozen copy of a module in the working precision, so that the user's own is left as it was."""
    if module_of(function) is None:
        return function
    try:
        with LENDING:
            twin = copy.deepcopy(function)
    except Exception:  # a module may hold anything; promotion serves those that cannot be copied
        return function
    module = module_of(twin)
    assert module is not None
    for weights in module.to(like.device, like.dtype).parameters():
        weights.detach_()
    return twin


def rows_of(args: Sequence[Tensor], start: int, end: int) -> list[Tensor]:
    return [arg if len(arg) == 1 else arg[start:end] for arg in args]


def repeated(args: Sequence[Tensor], count: int) -> list[Tensor]:
    """The rows over and over, to make so many."""
    return [arg.repeat(-(-count // len(arg)), 1)[:count] for arg in args]


def differentiated(way: Convention, args: Sequence[Tensor], wrt: Sequence[int]) -> list[Tensor]:
    """The values, and then their gradients in the arguments numbered in `wrt`."""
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
