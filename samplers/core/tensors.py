"""Tensor helpers. Each names its device, dtype and generator, so that no global default leaks in."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, nullcontext
from functools import wraps
from typing import Any

import numpy as np
import torch
from torch import Generator, Tensor

from .errors import check_count

Array = np.ndarray
ROUNDOFF = 2.0**-52


def as_tensor(name: str, values: Any, *, finite: bool = True) -> Tensor:
    """A float64 copy on the CPU of a list, array or tensor."""
    try:
        if isinstance(values, Tensor):
            values = _outside_transforms(values).detach().cpu().double().numpy()
        result = torch.from_numpy(np.array(values, dtype=np.float64, order="C"))
    except (TypeError, ValueError, RuntimeError) as error:
        raise ValueError(f"{name} must be a rectangular list, array or tensor of numbers ({error})") from None
    if result.isnan().any() or (finite and result.isinf().any()):
        raise ValueError(f"{name} holds NaN or an infinity; give finite numbers")
    return result


def _outside_transforms(values: Tensor) -> Tensor:
    """Under `torch.func.grad`, even a constant is wrapped."""
    while torch._C._functorch.is_gradtrackingtensor(values):
        values = torch._C._functorch.get_unwrapped(values)
    return values


def without_transforms(function: Callable[..., None]) -> Callable[..., None]:
    """For a constructor, so that what it keeps are plain tensors even if it is called under `torch.func`."""

    @wraps(function)
    def plain(*args: Any, **options: Any) -> None:
        with torch._C._DisableFuncTorch() if is_transformed() else nullcontext():
            function(*args, **options)

    return plain


def is_transformed() -> bool:
    """Whether this runs under one of `torch.func`'s transforms."""
    return bool(torch._C._are_functorch_transforms_active())


def is_functionalizing() -> bool:
    """Whether `torch.func.functionalize` is among the transforms that are running."""
    running = torch._C._functorch.get_interpreter_stack() or ()
    return any(each.key() == torch._C._functorch.TransformType.Functionalize for each in running)


def outside_transform(function: Callable[[Tensor], Tensor], tensor: Tensor) -> Tensor:
    """function(tensor) as a constant, with the innermost transform set aside. A batch becomes a leading dimension."""
    inner, batch = torch._C._functorch, None
    level = inner.peek_interpreter_stack().level()
    if inner.maybe_get_level(tensor) == level:
        if inner.is_functionaltensor(tensor):
            torch._sync(tensor)
        batch = inner.maybe_get_bdim(tensor) if inner.is_batchedtensor(tensor) else None
        tensor = inner.get_unwrapped(tensor)
    with torch._functorch.pyfunctorch.temporarily_pop_interpreter_stack():
        result = function(tensor if batch is None else tensor.movedim(batch, 0))
    return result if batch is None else inner._add_batch_dim(result, 0, level)


def precision_of(*given: Any) -> float:
    """The relative spacing of the coarsest floating-point numbers that these arrays or tensors hold."""
    spacings = {"float32": 2.0**-23, "float16": 2.0**-10, "bfloat16": 2.0**-7}
    parts = [part for item in given for part in (item[:2] if type(item) in (list, tuple) else [item])]
    names = (str(getattr(part, "dtype", "")).removeprefix("torch.") for part in parts)
    return max([2.0**-52, *(spacings.get(name, 0.0) for name in names)])


def needing_grad(*given: Any) -> tuple[Tensor, ...]:
    return tuple(item for item in given if isinstance(item, Tensor) and item.requires_grad)


def unwrapped(value: Any) -> Any:
    """Arrays and tensors as lists and numbers, at any depth: two equal tensors are different keys."""
    if hasattr(value, "tolist"):
        return value.tolist()
    if isinstance(value, Mapping):
        return {unwrapped(name): unwrapped(item) for name, item in value.items()}
    plain = type(value) not in (list, tuple, set, frozenset) or all(type(item) in (int, str) for item in value)
    return value if plain else type(value)(map(unwrapped, value))


def as_device(device: torch.device | str | None) -> torch.device:
    try:
        result = torch.device(device or "cpu")
    except RuntimeError:
        raise ValueError(f"unknown device {device!r}; use 'cpu' or 'cuda'") from None
    if result.type == "cuda" and not torch.cuda.is_available():
        raise ValueError("CUDA is not available on this machine; use device='cpu'")
    return result


def make_generator(seed: int | None, device: torch.device) -> Generator:
    generator = Generator(device=device)
    if seed is None:
        generator.seed()
    else:
        generator.manual_seed(check_count("seed", seed, 0) % 2**63)
    return generator


def draw_seed(generator: Generator) -> int:
    return int(torch.randint(2**62, (), generator=generator, device=generator.device))


def uniform(like: Tensor, generator: Generator, *shape: int) -> Tensor:
    return torch.rand(shape, generator=generator, dtype=like.dtype, device=like.device)


def normal(like: Tensor, generator: Generator, *shape: int) -> Tensor:
    return torch.randn(shape, generator=generator, dtype=like.dtype, device=like.device)


def identity(like: Tensor, size: int) -> Tensor:
    return torch.eye(size, dtype=like.dtype, device=like.device)


def show(point: Tensor) -> str:
    """A point, short enough for a message."""
    return np.array2string(point.detach().cpu().numpy(), precision=6, separator=", ", threshold=40)


@contextmanager
def own_autograd() -> Iterator[None]:
    """Undo a caller's `no_grad`, `inference_mode` or `autocast`; graphs are then built only where we ask for them."""
    with torch.inference_mode(False), torch.no_grad(), ExitStack() as stack:
        for device in filter(torch.is_autocast_enabled, ("cpu", "cuda")):
            stack.enter_context(torch.autocast(device, enabled=False))
        yield
