"""Let a flat vector stand for a module's parameters, wherever an operator receives one of them.

A tensor is known by its memory, and not by the attribute that holds it. So closures, ties, views, pruning and weight
norm all follow, and the module is never copied.
"""

import operator
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from ..core.errors import PayoffError
from ..core.process import LENDING
from .watching import OperatorMode, storage_of, tensors_in

# What is asked of the parameter itself, and not of its values.
BOOKKEEPING = frozenset({"grad", "grad_fn", "is_leaf", "_version", "_backward_hooks"})
METADATA = frozenset({"shape", "dtype", "device", "ndim", "requires_grad", "size", "numel", "dim", "__len__"})
AMBIGUOUS = (
    "it reads a weight that two of its arguments share, other than through either argument, so it is unclear whose "
    "version is meant. Use the modules that it is called with; for a fixed reference, use `copy.deepcopy(module)`"
)
REGISTRIES = frozenset({"_parameters", "_buffers", "_modules"})
STEERING = ContextVar("steering", default=False)  # whether no bound will rest on the values


class Layout:
    """Where each number of the `trained` tensors stands in the vector. Those that share memory share a place."""

    def __init__(self, trained: Sequence[Tensor]) -> None:
        self.trained = trained
        self._refresh()
        self.size = self._count

    def _refresh(self) -> None:
        """`module.double()` and the like give the same tensors new memory."""
        self._addresses, self._count = list(map(storage_of, self.trained)), 0
        self._starts: dict[int, int] = {}  # by id, for a tensor whose places are in order
        self._tables: dict[int, Tensor] = {}  # by storage, for the others: each element's place, or −1
        self._alone: dict[int, Tensor] = {}
        users = Counter(self._addresses)
        for weights, address in zip(self.trained, self._addresses):
            if users[address] == 1 or not address:
                self._starts[id(weights)], self._alone[address] = self._count, weights
                self._count += weights.numel()
                continue
            places = _like(self._tables.setdefault(address, _empty_table(weights)), weights)
            fresh = places < 0
            places[fresh] = self._count + torch.arange(int(fresh.sum()), device="cpu")
            self._count += int(fresh.sum())

    def _places(self, tensor: Tensor) -> Tensor | None:
        """In the tensor's shape; None if it shares no memory with what is trained."""
        address = storage_of(tensor)
        if address and address in self._alone and address not in self._tables:
            owner = self._alone[address]
            table = self._tables[address] = _empty_table(owner)
            _like(table, owner).copy_(
                self._starts[id(owner)] + torch.arange(owner.numel(), device="cpu").view(owner.shape)
            )
        return _like(self._tables[address], tensor) if address in self._tables else None

    def overlaps(self, tensor: Tensor) -> bool:
        """Say whether any element of the tensor is in the memory that is trained."""
        self.current_addresses()
        places = self._places(tensor)
        return places is not None and bool((places >= 0).any())

    def part(self, point: Tensor, tensor: Tensor) -> Tensor:
        """What the tensor holds when the parameters are `point`."""
        if id(tensor) in self._starts:
            start = self._starts[id(tensor)]
            return point[start : start + tensor.numel()].reshape(tensor.shape)
        with torch._C.DisableTorchFunction():
            places = self._places(tensor)
        if places is None:
            return tensor
        places = places.to(point.device)
        if (places >= 0).all():
            return point[places]
        with torch._C._DisableTorchDispatch():
            others = tensor.detach().clone()
        return torch.where(places >= 0, point[places], others)

    def parts(self, point: Tensor) -> dict[int, Tensor]:
        """By id. One split has a far cheaper backward pass than a slice for each."""
        if len(self._starts) < len(self.trained):
            return {id(weights): self.part(point, weights) for weights in self.trained}
        pieces = point.split([weights.numel() for weights in self.trained])
        return {id(weights): piece.reshape(weights.shape) for weights, piece in zip(self.trained, pieces)}

    def _spread(self, value_of: Callable[[Tensor], Tensor], like: Tensor) -> Tensor:
        """A vector with `value_of` each trained tensor in its places."""
        flat, order = torch.empty_like(like), torch.arange(self.size, device=like.device)
        for weights in self.trained:
            flat[self.part(order, weights)] = value_of(weights).to(like)
        return flat

    def flattened(self, value_of: Callable[[Tensor], Tensor] = Tensor.detach) -> Tensor:
        self.current_addresses()
        return self._spread(value_of, torch.empty(self.size, dtype=torch.float64, device="cpu"))

    def rounded(self, point: Tensor) -> Tensor:
        """As the module's own dtypes would hold it."""
        return self._spread(lambda weights: self.part(point, weights).to(weights.dtype), point)

    def write(self, point: Tensor) -> None:
        self.current_addresses()
        with torch.no_grad():
            for weights in self.trained:
                weights.copy_(self.part(point, weights))

    def current_addresses(self) -> list[int]:
        """Of the tensors' memory, which the layout is first brought up to date with."""
        with torch._C.DisableTorchFunction():
            if self._addresses != list(map(storage_of, self.trained)):
                self._refresh()
        if self._count != self.size:
            raise ValueError("the module's parameters no longer share memory as they did; make a new `Parameters`")
        return self._addresses


class StandIn:
    """Lets points stand for the parameters, for the calls of one function.

    The first call is watched. If it reaches the weights only through the module, and leaves nothing on it, then calls
    that are only `steering` a search skip the safeguards, which cost as much as a small model does.
    A call may not read the memory at the `ambiguous` addresses, which more than one point could stand for.
    """

    def __init__(self, layout: Layout, module: nn.Module, ambiguous: Collection[int] = ()) -> None:
        self.layout, self.module, self._ambiguous = layout, module, ambiguous
        self._is_watched = self._is_plain = False
        self._slots: list[tuple[dict[str, Any], str, Tensor]] = []

    @contextmanager
    def __call__(self, point: Tensor) -> Iterator[nn.Module]:
        if point.ndim != 1:
            raise ValueError("a module holds one point at a time")
        is_unguarded = self._is_plain and STEERING.get()
        with LENDING, self._in_slots(self.layout.parts(point)) if is_unguarded else self._guarded(point):
            yield self.module

    @contextmanager
    def _in_slots(self, parts: dict[int, Tensor]) -> Iterator[nn.Module]:
        try:
            for slots, name, original in self._slots:
                slots[name] = parts[id(original)]
            yield self.module
        finally:
            for slots, name, original in self._slots:
                slots[name] = original

    @contextmanager
    def _guarded(self, point: Tensor) -> Iterator[nn.Module]:
        """Whatever the call sets on the module, such as a pruned weight or its last activation, is undone after it."""
        addresses, parts = self.layout.current_addresses(), self.layout.parts(point)
        layers = [layer for layer in self.module.modules() if not isinstance(layer, torch.jit.ScriptModule)]
        self._slots = [
            (layer._parameters, name, original)
            for layer in layers
            for name, original in layer._parameters.items()
            if original is not None and id(original) in parts
        ]
        holders = [holder for layer in layers for holder in _holders(layer)]
        before, mode = [holder.copy() for holder in holders], _Substitution(self.layout, point, parts, self._ambiguous)
        try:
            # A custom autograd function takes its arguments past every mode, so the slots are set as well.
            with (
                self._in_slots(parts),
                nullcontext() if self._is_watched else _Bypasses([*addresses, *self._ambiguous]),
                mode,
            ):
                yield self.module
            if not self._is_watched:
                self._is_watched, self._is_plain = True, all(map(_holds_the_same, holders, before))
            self._is_plain &= not mode.has_acted
        finally:
            for holder, contents in zip(holders, before):
                holder.clear()
                holder.extend(contents) if isinstance(holder, list) else holder.update(contents)


def _holders(layer: nn.Module) -> list[Any]:
    """The containers in which a call could leave something."""
    containers = [
        value for name, value in vars(layer).items() if type(value) in (list, dict) and name not in REGISTRIES
    ]
    return [vars(layer), layer._parameters, layer._buffers, *containers]


def _holds_the_same(first: Any, second: Any) -> bool:
    first, second = (holder if isinstance(holder, list) else list(holder.values()) for holder in (first, second))
    return len(first) == len(second) and all(map(operator.is_, first, second))


def _empty_table(tensor: Tensor) -> Tensor:
    return torch.full((tensor.untyped_storage().nbytes() // tensor.element_size(),), -1, device="cpu")


def _like(table: Tensor, tensor: Tensor) -> Tensor:
    return table.as_strided(tensor.shape, tensor.stride(), tensor.storage_offset())


class _Bypasses(OperatorMode):
    """Refuses an operator that reads the parameters' own memory, and so has got past the substitution."""

    def __init__(self, addresses: Sequence[int]) -> None:
        super().__init__()
        self._addresses, self._seen = set(addresses) - {0}, False

    def dispatch(self, func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        self._seen |= any(storage_of(tensor) in self._addresses for tensor in tensors_in((args, list(kwargs.values()))))
        return func(*args, **kwargs)

    def __exit__(self, *details: Any) -> None:
        super().__exit__(*details)
        if self._seen:  # only now, since TorchScript would swallow the message
            raise PayoffError(
                "a trainable weight reaches TorchScript or an extension directly, where `Parameters` cannot replace "
                "it; freeze that weight, or pass it in from the module that the function is given"
            )


class _Substitution(TorchFunctionMode):
    """Replaces each argument of a torch call that shares memory with the parameters."""

    def __init__(self, layout: Layout, point: Tensor, parts: dict[int, Tensor], ambiguous: Collection[int]) -> None:
        super().__init__()
        self._layout, self._point, self._parts, self._ambiguous = layout, point, parts, ambiguous
        self._stand_ins, self.has_acted = set(map(id, parts.values())), False

    def __torch_function__(self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(func, "__name__", "")
        attribute = getattr(func.__self__, "__name__", "") if name == "__get__" else ""  # type: ignore[attr-defined]
        if attribute == "requires_grad" and (id(args[0]) in self._stand_ins or id(args[0]) in self._parts):
            self.has_acted = True
            return True  # so that a penalty on the trainable parameters is the same with gradients and without
        if name == "__set__" or attribute in BOOKKEEPING:
            return func(*args, **(kwargs or {}))
        if self._ambiguous and (attribute or name) not in METADATA:
            given = tensors_in((args, list((kwargs or {}).values())))
            with torch._C.DisableTorchFunction():  # or a trace would take this for the function's own doing
                if any(storage_of(tensor) in self._ambiguous for tensor in given):
                    raise PayoffError(AMBIGUOUS)
        return func(*self._replaced(args), **{key: self._replaced(value) for key, value in (kwargs or {}).items()})

    def _replaced(self, value: Any) -> Any:
        if isinstance(value, Tensor):
            if id(value) in self._stand_ins:
                return value
            part = self._parts[id(value)] if id(value) in self._parts else self._layout.part(self._point, value)
            self.has_acted |= part is not value
            return part
        return type(value)(map(self._replaced, value)) if type(value) in (list, tuple) else value
