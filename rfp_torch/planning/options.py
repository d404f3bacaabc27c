"""The options that `solve` and its kin share."""

import math
import os
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, TypedDict

import torch
from torch import Tensor

from samplers.compiled.compiler import check_compile
from samplers.core.errors import check_count, check_options, check_positive
from samplers.core.tensors import as_tensor, show
from samplers.geometry.convex_set import ConvexSet
from samplers.kernels import check_kernel
from samplers.kernels.base import Kernel

from ..formats.writing import check_writable
from ..methods import METHODS, check_method
from ..methods.base import Method
from ..oracles.budget import Limits
from ..oracles.data import check_batches
from ..responses.local.base import into
from ..results.solution import Record, Solution
from ..results.status import REMEDIES, SUCCESSES, ConvergenceWarning, Status


class _Common(TypedDict, total=False):
    """The keywords that every entry point takes. `solve` says what each means."""

    method: str | Method
    seed: int | None
    max_seconds: float | None
    max_rounds: int | None
    device: torch.device | str | None
    progress: bool | None


class LayerOptions(_Common, total=False):
    """The keywords of `equilibrium`."""

    eps: float


class _Searching(_Common, total=False):
    """The keywords of the entry points that plan and run methods."""

    kernel: str | Kernel
    memory: float | None
    verify: bool
    max_evaluations: int | None
    compile: bool | str


class BatchOptions(_Searching, total=False):
    """The keywords of `solve_many`."""

    eps: float


class RunOptions(_Searching, total=False):
    """The keywords of `solve` but `eps`, for an entry point that has a default of its own for that."""

    callback: Callable[[Record], Any] | None
    warm_start: Solution | None
    checkpoint: str | os.PathLike[str] | None
    distributed: bool
    start: Any
    threshold: float | None


class SolveOptions(RunOptions, total=False):
    """The keywords of `solve`, but for its batches."""

    eps: float


class TrainingOptions(SolveOptions, total=False):
    """The keywords of the entry points whose players may be trained on batches."""

    batches: Iterable[Any] | None
    held_out: Iterable[Any] | None


@dataclass(frozen=True, kw_only=True)
class Options:
    """The keywords of a call, checked and with their defaults."""

    eps: float = 1e-4
    method: str | Method = "auto"
    kernel: str | Kernel = "auto"
    seed: int | None = None
    max_seconds: float | None = None
    max_rounds: int | None = None
    device: torch.device | str | None = None
    progress: bool | None = None
    callback: Callable[[Record], Any] | None = None
    warm_start: Solution | None = None
    checkpoint: str | os.PathLike[str] | None = None
    memory: float | None = None
    distributed: bool = False
    verify: bool = False
    start: Any = None
    max_evaluations: int | None = None
    compile: bool | str = "auto"
    threshold: float | None = None
    batches: Iterable[Any] | None = None
    held_out: Iterable[Any] | None = None

    @classmethod
    def of(cls, caller: str, given: Mapping[str, Any], known: type = SolveOptions) -> "Options":
        check_options(caller, given, known)
        return cls(**given)

    def __post_init__(self) -> None:
        check_method(self.method)
        check_kernel(self.kernel)
        check_compile(self.compile)
        object.__setattr__(self, "eps", check_positive("eps", self.eps))
        if self.threshold is not None:
            level = as_tensor("threshold", self.threshold)
            if level.numel() != 1 or isinstance(self.threshold, bool):
                raise ValueError("threshold must be one number, in the payoff's own units")
            object.__setattr__(self, "threshold", float(level))
        if self.max_seconds not in (None, math.inf):
            check_positive("max_seconds", self.max_seconds)
        for name in ("max_rounds", "max_evaluations"):
            if getattr(self, name) is not None:
                check_count(name, getattr(self, name))
        if self.memory is not None:
            check_positive("memory", self.memory)
        if self.callback is not None and not callable(self.callback):
            raise ValueError("callback must be a function of one Record")
        if self.warm_start is not None and not isinstance(self.warm_start, Solution):
            raise ValueError(
                "warm_start must be a Solution; read a saved one with rfp.load(path), or give a point as `start`"
            )
        for name in ("batches", "held_out"):
            if getattr(self, name) is not None:
                check_batches(name, getattr(self, name))
        if self.held_out is not None and self.batches is None:
            raise ValueError("held_out needs `batches` too, on which the replies are trained")
        if self.checkpoint is not None:
            check_writable(self.checkpoint)

    @property
    def seconds(self) -> float:
        return math.inf if self.max_seconds is None else float(self.max_seconds)

    def limits(self, started: float = 0.0) -> Limits:
        return Limits(started, seconds=self.seconds, evaluations=self.max_evaluations or math.inf, memory=self.memory)

    @property
    def named_method(self) -> Method | None:
        """None for "auto"."""
        if isinstance(self.method, Method):
            return self.method
        return None if self.method == "auto" else METHODS[self.method]()


def warned(solution: Solution, options: Options) -> Solution:
    if solution.status not in SUCCESSES:
        cause = (
            f" ({solution.violation})" if solution.status == Status.NOT_CONVEX_CONCAVE and solution.violation else ""
        )
        message = f"stopped at {solution.status} with a gap of {solution.gap:.3g}, for eps = {options.eps:g}{cause}"
        warnings.warn(f"{message}; {REMEDIES[solution.status]}", ConvergenceWarning, stacklevel=3)
    return solution


def starts_of(start: Any, spaces: Sequence[ConvexSet]) -> tuple[Tensor | None, ...]:
    """Flat, and in the sets."""

    def fits(point: Any, space: ConvexSet) -> bool:
        with suppress(ValueError):
            return point is None or as_tensor("start", point).shape == space.shape
        return False

    paired = isinstance(start, tuple | list) and len(start) == 2 and all(map(fits, start, spaces))
    points: list[Tensor | None] = []
    for name, given, space in zip("XY", start if paired else (start, None), spaces):
        if not fits(given, space):
            raise ValueError(f"start must be a point of shape {spaces[0].shape}, or a pair (x, y) with None for either")
        point = None if given is None else as_tensor("start", given).reshape(1, -1).to(space.center)
        if point is not None and not space.holds_to_tolerance(point, 1e-6):
            raise ValueError(f"start has a point outside {name}, {show(point[0])}; project it onto the set first")
        points.append(None if point is None else into(space, point)[0].lerp(space.center, 1e-13))
    return tuple(points)
