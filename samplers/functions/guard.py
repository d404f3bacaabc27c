"""What goes on around each call of a user's function: counting it, and leaving its modules as they were."""

import copy
import itertools
import math
import sys
import threading
import traceback
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from ..core.clock import OutOfCalls
from ..core.process import LENDING, SharedSetting
from .promotion import NARROW, writes_in_place
from .randomness import Seeded

HEAVY = 2**20  # weights, past which a model is worth keeping out of float64
REBINDS = "__set__"  # how torch names `tensor.data = ...`
EXPOSES = "__get__"  # and `tensor.data`, which can then be written unseen
EAGER = SharedSetting(lambda: torch.compiler.set_stance("force_eager"))


class CallGuard:
    """Counts the rows evaluated, up to `limit`, and undoes a function's writes to its modules.

    With `coarse`, float32 is precise enough for a heavy model. With a `random_seed`, a function may draw afresh at
    each call, and torch's random numbers then come from a `stream` of its own. Within `drawing`, each call takes
    the same ones.
    """

    def __init__(self, limit: float = math.inf, coarse: bool = False, random_seed: int | None = None) -> None:
        self.random_seed = random_seed
        self.stream: Seeded | None = None
        self._draw: int | None = None
        self.calls, self.limit, self._coarse = 0, limit, coarse
        self._weights: dict[int, int] = {}
        self._owned: set[int] = set()
        self._released: set[int] = set()
        self._kept: dict[int, tuple[Tensor, Tensor, Tensor]] = {}  # a tensor, its data, and a copy of that
        self._scripts: dict[nn.Module, nn.Module | None] = {}
        self.writes = self._discovering = self.runs_compiled_code = False
        self.first_call: tuple[list[Tensor], float] | None = None  # an answer for a run that has time for no other

    @property
    def heavy(self) -> bool:
        return sum(self._weights.values()) > HEAVY

    @property
    def stays_narrow(self) -> bool:
        return self._coarse and self.heavy

    def count(self, rows: int) -> None:
        if self.calls + rows > self.limit:
            raise OutOfCalls
        self.calls += rows

    @contextmanager
    def uncounted(self) -> Iterator[None]:
        calls, limit, self.limit = self.calls, self.limit, math.inf
        try:
            yield
        finally:
            self.calls, self.limit = calls, limit

    @contextmanager
    def drawing(self, seed: int | None) -> Iterator[None]:
        before, self._draw = self._draw, seed
        try:
            yield
        finally:
            self._draw = before

    def meet(self, module: nn.Module) -> None:
        with LENDING:
            weights, buffers = list(module.parameters()), list(module.buffers())
        self._owned.update(map(id, (*weights, *buffers)))
        self._weights.update({id(tensor): tensor.numel() for tensor in weights if tensor.dtype in NARROW})
        if isinstance(module, torch.jit.ScriptModule):
            self._scripts.setdefault(module, None)

    def release(self, module: nn.Module) -> None:
        """Let the function write to this module, which is a copy of the caller's own making."""
        self._released.update(map(id, (*module.modules(), *module.parameters(), *module.buffers())))

    def keep(self, tensor: Any) -> None:
        if id(tensor) in self._released:
            return
        if (isinstance(tensor, nn.Parameter) or id(tensor) in self._owned) and id(tensor) not in self._kept:
            self._kept[id(tensor)] = tensor, tensor.data, tensor.data.clone()

    @contextmanager
    def discovering(self, on_meeting: Callable[[nn.Module], None] = lambda _: None) -> Iterator[None]:
        """Find the modules that the function calls, and the tensors of theirs that it writes."""
        thread = threading.get_ident()

        def met(module: nn.Module, _: Any) -> None:
            if threading.get_ident() == thread and id(module) not in self._released:
                self.meet(module)
                on_meeting(module)

        self._discovering = True
        try:
            with nn.modules.module.register_module_forward_pre_hook(met), _Discovery(self):
                yield
        finally:
            self._discovering = False

    def around(self, widened: bool) -> Any:
        """A context for one call. It is empty for most functions, since it runs within trajectories."""
        plain = not (self._discovering or self._kept or self._scripts or self.runs_compiled_code or self.stream)
        return nullcontext() if plain else self._guarded(widened)

    @contextmanager
    def _guarded(self, widened: bool) -> Iterator[None]:
        """Compiled code runs eagerly, since every new batch size would compile it again."""
        with ExitStack() as stack:
            if self._kept or self._scripts:
                stack.enter_context(LENDING)
            if (self._discovering or self.runs_compiled_code) and _has_stance() and not torch.compiler.is_compiling():
                stack.enter_context(EAGER.held())
            for module in list(self._scripts) if widened else ():
                stack.enter_context(self._in_float64(module))
            stack.callback(self._restore)
            if self.stream:
                stack.enter_context(self.stream if self._draw is None else Seeded(self._draw))
            yield

    @contextmanager
    def _in_float64(self, module: nn.Module) -> Iterator[None]:
        """TorchScript hides its calls from `Promotion`, so a float64 twin stands in for the length of one call."""
        twin = self._scripts[module] = self._scripts[module] or copy.deepcopy(module).double()
        original = module.forward
        vars(module)["forward"] = twin.forward
        try:
            yield
        finally:
            vars(module)["forward"] = original

    def _restore(self) -> None:
        for tensor, data, values in list(self._kept.values()):
            rebound, tensor.data = tensor.dtype != data.dtype or tensor.data_ptr() != data.data_ptr(), data
            changed = self.writes or not torch.equal(data, values)
            self.writes |= rebound or changed
            if changed:
                data.copy_(values)


def _has_stance() -> bool:
    return "torch._dynamo" in sys.modules and hasattr(torch.compiler, "set_stance")


def _is_within_compiled_code() -> bool:
    """Say whether a `torch.compile` wrapper has been entered since the guard's caller last called a function."""
    modules = (frame.f_globals.get("__name__") for frame, _ in traceback.walk_stack(sys._getframe()))
    return "torch._dynamo.eval_frame" in itertools.takewhile(lambda name: name != f"{__package__}.conventions", modules)


class _Discovery(TorchFunctionMode):
    """Has the guard keep a copy of each of a module's tensors before it is written, and tells it of compiled code."""

    def __init__(self, guard: CallGuard) -> None:
        super().__init__()
        self._guard = guard

    def __torch_function__(self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(func, "__name__", "")
        data = name in (REBINDS, EXPOSES) and getattr(func.__self__, "__name__", "") == "data"  # type: ignore[attr-defined]
        if args and (data or (writes_in_place(name) and name not in (REBINDS, "requires_grad_"))):
            self._guard.keep(args[0])
        self._guard.runs_compiled_code |= _has_stance() and _is_within_compiled_code()
        return func(*args, **(kwargs or {}))
