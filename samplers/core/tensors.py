"""Tensor helpers. Each names its device, dtype and generator, so that no global default leaks in."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Generator, Tensor

from .errors import check_count


def as_tensor(name: str, values: Any, *, finite: bool = True) -> Tensor:
    """A float64 copy on the CPU of a list, array or tensor."""
    try:
        if isinstance(values, Tensor):
            values = values.detach().cpu().double().numpy()
        result = torch.from_numpy(np.array(values, dtype=np.float64, order="C"))
    except (TypeError, ValueError, RuntimeError) as error:
        raise ValueError(f"{name} must be a rectangular list, array or tensor of numbers ({error})") from None
    if result.isnan().any() or (finite and result.isinf().any()):
        raise ValueError(f"{name} holds NaN or an infinity; give finite numbers")
    return result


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
    """Undo a caller's `no_grad` or `inference_mode`; graphs are then built only where we ask for them."""
    with torch.inference_mode(False), torch.no_grad():
        yield


@contextmanager
def borrowed_rng(device: torch.device, seed: int | None = None) -> Iterator[None]:
    """Let code that draws from the global generators run, then put them back as they were."""
    numpy_state = np.random.get_state()
    with torch.random.fork_rng(devices=[device] if device.type == "cuda" else []):
        if seed is not None:
            torch.default_generator.manual_seed(seed)
            if device.type == "cuda":
                torch.cuda.default_generators[device.index or 0].manual_seed(seed)
        try:
            yield
        finally:
            np.random.set_state(numpy_state)
