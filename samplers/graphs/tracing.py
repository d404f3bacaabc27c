"""Trace a function by watching one call of it, operator by operator.

Tensors are followed by their storage, so views and writes in place need no rules. Each operator's graph is held to
torch's own result. A trace can lie if a value leaves torch, as in `if x > 0`, `.item()` or NumPy: each such way out
ends the trace, and `leaks` catches the others.
"""

from __future__ import annotations

import inspect
import os
import traceback
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from types import FrameType
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from ..core.clock import tick
from ..core.tensors import Array
from ..functions.watching import OperatorMode, storage_of, tensors_in, untraced
from .atoms import HUGE, Atom, SmoothElementwise, Unknown, atoms_of, leaves_domain
from .discrete import check_discrete
from .expressions import Expr, Untraceable, as_expr, concatenated, credit
from .indexing import VaryingIndices
from .inverse import with_matrix_fractions
from .leaks import Recorder
from .linear_rules import Call, listed
from .matching import is_entropy
from .operators import EXACT, HIDE_NAN, MAIN_RESULTS, OPERATORS, is_saturated_sigmoid
from .rounding import PointValues, cancels_constant, running_error
from .validation import is_validating, undefined_unless

MOST_OPERATORS = 3000
SHAPED_LIKE = frozenset(
    {
        *(f"{kind}_like" for kind in ("zeros", "ones", "full", "empty")),
        *(f"new_{kind}" for kind in ("zeros", "ones", "full", "empty", "empty_strided")),
        *("is_same_size", "sym_size", "sym_numel"),
    }
)
WAYS_OUT = {
    "__bool__": "a Python `if` on the point",
    **dict.fromkeys(("item", "__float__", "__int__", "__index__", "__complex__"), "`.item()` or `float()`"),
    **dict.fromkeys(("numpy", "__array__", "__dlpack__"), "a trip through NumPy"),
    **{name: f"`.{name}()`" for name in ("tolist", "data_ptr", "untyped_storage", "storage", "apply_", "map_")},
    **dict.fromkeys(("__reduce_ex__", "__format__"), "a tensor turned into text or bytes"),
}
REBUILDERS = frozenset({"tensor", "as_tensor", "asarray", "new_tensor", "new"})
LIBRARIES = tuple(str(Path(path).parent) + os.sep for path in (torch.__file__, np.__file__, Path(__file__).parent))
CANCELLATION = 8.0  # roundings of its arguments, that an operator which cancels them may show


@dataclass(frozen=True)
class Trace:
    """A function's graph, and what was noticed on the way.

    `rounding` bounds |function − graph| over the sets, where that is more than float64's usual error. It may be
    infinite. `checks` are the argument checks of distributions that may fail on the sets: each is 1 where it passes.
    """

    result: Expr
    narrow: bool = False  # whether it computes in less than float64
    plain_autograd: bool = True  # False if a `detach` or a custom backward may make autograd differ from the graph
    rounding: float = 0.0
    checks: tuple[Expr, ...] = ()

    @property
    def checked_result(self) -> Expr:
        """The result as one number, which is NaN wherever a check fails."""
        return undefined_unless(self.result.reshape(1), self.checks)


def trace(
    call: Callable[..., Tensor],
    examples: Sequence[Tensor],
    points: Sequence[Expr],
    given: Mapping[Any, Array],
    watch: Callable[[Expr], None] | None = None,
) -> Trace:
    """`call` on the first row of the examples, which is `points` at the first row of the inputs `given`.

    It is called on the last row too, to catch leaks. `watch` sees each result, and may raise `Untraceable`.
    """
    first, last = (
        [rows[at].detach()[None].clone(memory_format=torch.contiguous_format) for rows in examples] for at in (0, -1)
    )
    tracer, recorder = _Tracer(PointValues({source: rows[0] for source, rows in given.items()}), watch), Recorder(first)
    for example, point in zip(first, points):
        tracer.keep(_Held(example, point))
    with torch.enable_grad(), _Exits(tracer, recorder) as exits, tracer, recorder:
        result = call(*first)
    if tracer.failure:
        raise tracer.failure
    recorder.has_leaked_into(result)
    second = Recorder(last, recorder.log)
    with torch.enable_grad(), _Exits(_Tracer(PointValues({}), None), second), second:
        other = call(*last)
    if second.has_leaked_into(other):
        raise Untraceable("something hidden from the trace: a value that changes with the point, by no torch operator")
    error, graph = tracer.error_of(result), as_expr(tracer.read(result))
    atoms = atoms_of(graph, *tracer.checks)
    if unknown := next((atom for atom in atoms if isinstance(atom, Unknown)), None):
        raise Untraceable(f"{unknown.name} ({unknown.place})")
    is_clamped = any(isinstance(atom, SmoothElementwise) and atom.curve.tangent_error for atom in atoms)
    return Trace(
        graph,
        narrow=tracer.narrow,
        plain_autograd=exits.plain_autograd and not is_clamped,  # within the clamp, autograd's slope is 0
        rounding=0.0 if error is None else float(error.max()),
        checks=tuple(tracer.checks),
    )


def is_tracing() -> bool:
    """Whether a function is being called for its graph, or for the check of that against leaks."""
    return any(isinstance(mode, _Exits) for mode in torch.overrides._get_current_function_mode_stack())


def _is_library(frame: FrameType) -> bool:
    """A module elsewhere whose functions are called by the user's can say so, as for pytest, by `__tracebackhide__`."""
    return frame.f_code.co_filename.startswith(LIBRARIES) or frame.f_globals.get("__tracebackhide__", False)


def _users_line() -> str:
    frames = traceback.walk_stack(inspect.currentframe())
    frame, line = next(each for each in frames if not _is_library(each[0]))
    return f"{os.path.basename(frame.f_code.co_filename)}, line {line}"


def _places(tensor: Tensor, count: int) -> Array:
    return torch.arange(count, device="cpu").as_strided(tensor.shape, tensor.stride(), tensor.storage_offset()).numpy()


def _as_array(tensor: Tensor) -> Array:
    return tensor.detach().to("cpu", torch.float64, copy=True).numpy()  # the function may change it later


@dataclass(frozen=True, eq=False)
class _Held:
    """A storage's contents, or why they are unknown. The tensor is held so that its address is not used again."""

    tensor: Tensor
    value: Expr | str
    error: Array | None = None  # the running bound, flat
    parents: tuple[_Held, ...] = ()

    def history(self) -> list[Atom]:
        """Every atom that torch computed on the way here, even one that has since cancelled from the graph."""
        seen, pending = {self}, [self]
        while pending:
            fresh = set(pending.pop().parents) - seen
            seen, pending = seen | fresh, [*pending, *fresh]
        return atoms_of(*(held.value for held in seen if isinstance(held.value, Expr)))


class _Tracer(OperatorMode):
    """Repeats each operator on expressions, if an argument depends on the inputs."""

    def __init__(self, at_example: PointValues, watch: Callable[[Expr], None] | None) -> None:
        super().__init__()
        self.failure: Untraceable | None = None
        self.narrow = False
        self.checks: list[Expr] = []
        self._at_example, self._watch, self._count = at_example, watch, 0
        self._held: dict[int, _Held] = {}
        self._placed: set[Atom] = set()

    def follows(self, value: Any) -> bool:
        return any(storage_of(tensor) in self._held for tensor in tensors_in(value))

    def varies(self, value: Any) -> bool:
        """Unlike a constant that is followed, such as the result of a test that holds on the whole set."""
        found = (self._held.get(storage_of(tensor)) for tensor in tensors_in(value))
        return any(held and not _is_settled(held) for held in found)

    def fail(self, what: str, kind: type[Untraceable] = Untraceable) -> None:
        """Nothing is raised within the function, which might catch it."""
        self.failure = self.failure or kind(f"{what} ({_users_line()})")
        self._held.clear()

    def keep(self, held: _Held) -> None:
        """A constant is followed too, since what it was made from may have been rounded, or undefined."""
        if storage_of(held.tensor):
            self._held[storage_of(held.tensor)] = held
            varies = isinstance(held.value, str) or bool(held.value.terms)
            self.narrow |= varies and held.tensor.is_floating_point() and held.tensor.dtype != torch.float64

    def read(self, value: Any) -> Any:
        if isinstance(value, list | tuple):
            return [self.read(item) for item in value]
        if not isinstance(value, Tensor):
            return value
        if value.is_complex():
            raise Untraceable("a complex number")
        if value.layout != torch.strided:
            entries = value.detach().cpu().to_sparse_coo().coalesce()
            return sparse.csr_array((entries.values().double().numpy(), tuple(entries.indices().numpy())), value.shape)
        if not (held := self._held.get(storage_of(value))):
            credit(0 if isinstance(value, nn.Parameter) else min(value.numel(), value.untyped_storage().nbytes()))
            return _as_array(value)
        if isinstance(held.value, str) or held.tensor.dtype != value.dtype:
            raise Untraceable(held.value if isinstance(held.value, str) else "a view as another dtype")
        whole = held.value
        plain = value.is_contiguous() and value.numel() == whole.size
        part = whole.reshape(*value.shape) if plain else with_matrix_fractions(whole.take(_places(value, whole.size)))
        return part if part.terms or (held.error is not None and held.error.any()) else part.const

    def error_of(self, value: Any) -> Any:
        """In the structure of `value`: an array for each tensor that has a running bound, and None for all else."""
        if isinstance(value, list | tuple):
            return [self.error_of(item) for item in value]
        held = self._held.get(storage_of(value)) if isinstance(value, Tensor) else None
        return None if not held or held.error is None else held.error[_places(value, len(held.error))]

    def dispatch(self, func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        name = func.overloadpacket.__name__
        if self.failure or name in SHAPED_LIKE or not self.follows((args, list(kwargs.values()))):
            return func(*args, **kwargs)
        if func.is_view:  # under inference_mode, `to` and `reshape` come here too, and may copy
            result = func(*args, **kwargs)
            if all(self.follows(tensor) or not tensor.numel() for tensor in tensors_in(result)):
                return result
        tick()
        if name.rstrip("_") not in OPERATORS:
            with self:  # under inference_mode, operators come before they are taken apart
                parts = func.decompose(*args, **kwargs)
            if parts is not NotImplemented:
                return parts
        given = {
            arg.name: args[at] if at < len(args) else kwargs.get(arg.name, arg.default_value)
            for at, arg in enumerate(func._schema.arguments)
        }
        try:
            read = {key: self.read(item) for key, item in given.items()}
        except Untraceable as reason:
            self.fail(str(reason))
        result = func(*args, **kwargs)
        if self.failure:
            return result
        try:
            with np.errstate(all="ignore"):
                return self._follow(func, given, read, result)
        except Untraceable as reason:
            self.fail(str(reason), type(reason))
        except (ValueError, TypeError, IndexError, KeyError, AttributeError, ArithmeticError, RuntimeError):
            self.fail(f"`{name}` in a form that its rule does not cover")
        return result

    def _follow(self, func: Any, given: dict[str, Any], read: dict[str, Any], result: Any) -> Any:
        full_name, outputs = func.overloadpacket.__name__, list(tensors_in(result))
        name, writes = full_name.rstrip("_"), full_name.endswith("_") and not full_name.endswith("__")
        turn = MAIN_RESULTS.get(name, 0)
        outputs = outputs[turn:] + outputs[:turn]
        if not outputs and not self.varies(list(given.values())):
            return result
        if not outputs:
            raise Untraceable(WAYS_OUT["item"] if name == "_local_scalar_dense" else f"a branch on `{name}`")
        shared = not writes and "out" not in given and self.follows(outputs)
        if shared or not outputs[0].numel():  # a view in all but name
            return result
        if writes and torch.Tag.inplace_view in func.tags and name not in ("resize", "set"):
            return result
        parents = tuple(
            self._held[key] for key in map(storage_of, tensors_in(list(given.values()))) if key in self._held
        )
        self._check_defined(name, outputs[0], parents)
        positional = tuple(arg.name for arg in func._schema.arguments if not arg.kwarg_only)
        values, error = self._by_rule(name, Call(func, positional, given, read, outputs[0]))
        held = _Held(outputs[0].contiguous(), values[0], error, parents)
        if writes:
            return self._overwrite(outputs[0], held)
        outputs = [held.tensor, *(output.contiguous() for output in outputs[1:])]
        self.keep(held)
        for output, value in zip(outputs[1:], values[1:]):
            if isinstance(value, Expr):
                is_exact = error is None and not self._at_example.excess(value, _as_array(output).ravel()).any()
                doubt = f"a second result of `{name}`, in low precision"
                self.keep(_Held(output, value.reshape(*output.shape) if is_exact else doubt, parents=parents))
        for output in outputs[len(values) :]:  # a rule gives None for those that are constants
            self.keep(_Held(output, f"the indices or other by-products of `{name}`"))
        return outputs[0] if isinstance(result, Tensor) else type(result)(outputs[-turn:] + outputs[:-turn])

    def _check_defined(self, name: str, output: Tensor, parents: tuple[_Held, ...]) -> None:
        """A graph has no NaN, so it cannot say what a test of one gives."""
        if name in HIDE_NAN or not output.is_floating_point():
            atoms = _Held(output, "", parents=parents).history()
            sees_poles = name in ("eq", "ne", "isnan") or (
                name in ("nan_to_num", "nansum") and not is_entropy(parents[0].value)
            )
            may_be_undefined = leaves_domain(atoms) or (sees_poles and any(map(_may_blow_up, atoms)))
            if may_be_undefined and not is_validating():  # a check raises on a NaN, and the graph is NaN there too
                raise Untraceable(f"`{name}` of a value that is not shown to be defined")

    def _by_rule(self, name: str, call: Call) -> tuple[list[Any], Array | None]:
        """The operator's results as expressions, and the first one's running error if it needs one."""
        computed = _as_array(call.result)
        if not any(isinstance(item, Expr) for value in call.read.values() for item in listed(value)):
            return [as_expr(computed), *[None] * len(call.operator._schema.returns)], None
        self._count += 1
        if self._count > MOST_OPERATORS:
            raise Untraceable(f"over {MOST_OPERATORS} operators")
        if name not in OPERATORS or "out" in call.given or (found := OPERATORS[name](call)) is None:
            raise Untraceable(f"the operator `{name}`")
        value, *others = listed(found)
        value = with_matrix_fractions(as_expr(value).reshape(*computed.shape))
        check_discrete(name, call, value)
        fresh = atoms_of(value, known=self._placed)
        for atom in fresh:
            atom.place = _users_line()
            self._placed.add(atom)
        if self._watch and not (fresh and is_validating()):
            self._watch(value)
        error = self._error(name, call, value, self._at_example.excess(value, computed.ravel()))
        if departure := sum(atom.departure for atom in fresh):
            error = np.full(value.size, departure) if error is None else error + departure
        return [value, *others], error

    def _error(self, name: str, call: Call, value: Expr, excess: Array) -> Array | None:
        """The running bound starts at the first operator that is narrow, or that departs from its graph."""
        if name == "binary_cross_entropy" and is_saturated_sigmoid(as_expr(call["self"])):
            return np.full(value.size, np.inf)
        errors = {key: self.error_of(item) for key, item in call.given.items()}
        is_narrow = call.result.is_floating_point() and call.result.dtype != torch.float64
        departs = excess.any() or (name in ("add", "sub", "rsub") and cancels_constant(call, value))
        if not (is_narrow or departs or any(e is not None for error in errors.values() for e in listed(error))):
            return None
        error = running_error(OPERATORS[name], call, errors, value, rounds=name not in EXACT)
        error = CANCELLATION * error if (excess > error).any() and not is_narrow else error
        if (excess > error).any():
            raise Untraceable(f"`{name}`, whose result is further from its graph's than rounding explains")
        return error

    def _overwrite(self, tensor: Tensor, new: _Held) -> Tensor:
        count = tensor.untyped_storage().nbytes() // tensor.element_size()
        whole, value, error = tensor.as_strided([count], [1], 0), new.value, new.error
        assert isinstance(value, Expr)
        if not (tensor.is_contiguous() and tensor.numel() == count):
            ids, before = np.arange(count), self.error_of(whole)
            ids[_places(tensor, count)] = count + value.ids
            if before is not None or error is not None:
                error = np.r_[
                    np.zeros(count) if before is None else before, np.zeros(value.size) if error is None else error
                ][ids]
            value = concatenated([as_expr(self.read(whole)), value]).take(ids)
        self.keep(_Held(whole, value, error, new.parents))
        return tensor


def _is_settled(held: _Held) -> bool:
    return isinstance(held.value, Expr) and not held.value.terms and (held.error is None or not held.error.any())


def _may_blow_up(atom: Atom) -> bool:
    """Whether it can be infinite for finite arguments, by a pole or by overflow."""
    if (
        isinstance(atom, SmoothElementwise)
        and atom.curve.least == 0
        and not np.isfinite(atom.value(atom.args[0].range[0])).all()
    ):
        return True
    if not atom.smooth or not all(np.isfinite(source.range).all() for source in atom.inputs):
        return False
    return not (np.abs(atom.range) < HUGE).all()


class _Exits(TorchFunctionMode):
    """Sees what never reaches an operator."""

    def __init__(self, tracer: _Tracer, recorder: Recorder) -> None:
        super().__init__()
        self._is_derived, self._indices = recorder.is_derived, VaryingIndices(recorder.is_derived)
        self._tracer, self.plain_autograd = tracer, True

    def __torch_function__(self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, name, follows = kwargs or {}, getattr(func, "__name__", ""), self._tracer.varies
        name = getattr(func.__self__, "__name__", name) if name == "__get__" else name  # type: ignore[attr-defined]
        if name == "__bool__" and self._is_derived(args[0]) and is_validating():
            return self._checked(args[0])
        if name in WAYS_OUT and follows(args[:1]):
            self._tracer.fail(WAYS_OUT[name])
        elif name in REBUILDERS and follows([a for a in (*args, *kwargs.values()) if type(a) in (list, tuple)]):
            self._tracer.fail("a tensor rebuilt from a list; use `torch.stack`")
        elif (name in ("detach", "detach_", "data", "tensor") or not torch.is_grad_enabled()) and follows(args):
            self.plain_autograd = False
        return self._indices.call(name, func, args, kwargs)

    def _checked(self, passes: Tensor) -> bool:
        """Let a distribution branch on its check, and keep the condition unless it holds on the whole of the sets."""
        with untraced():
            has_passed = bool(passes)
        if self._tracer.varies(passes):
            condition = self._tracer.read(passes)
            if not has_passed:
                self._tracer.fail(WAYS_OUT["__bool__"])
            elif isinstance(condition, Expr) and (condition.range[0] < 1).any():
                self._tracer.checks.append(condition)
        return has_passed
