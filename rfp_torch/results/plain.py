"""Dataclasses to and from plain trees of dicts, lists, numbers, strings and tensors.

The types come from the annotations, so a stored tree names no class and can run no code.
"""

from dataclasses import Field, fields, is_dataclass
from enum import Enum
from types import UnionType
from typing import Any, get_args, get_origin, get_type_hints

import numpy as np
import torch
from torch import Tensor

from samplers.core.tensors import Array

NOT_STORED = {"key": ""}  # the metadata of a field that no file holds


def stored_as(key: str) -> dict[str, str]:
    """The metadata of a field that saved files know by another name."""
    return {"key": key}


def _key(field: Field[Any]) -> str:
    return field.metadata.get("key", field.name)


def to_plain(value: Any) -> Any:
    if is_dataclass(value):
        return {_key(field): to_plain(getattr(value, field.name)) for field in fields(value) if _key(field)}
    if isinstance(value, tuple | list):
        return [to_plain(item) for item in value]
    if isinstance(value, np.ndarray):
        return torch.from_numpy(value.copy())
    return value.value if isinstance(value, Enum) else value


def from_plain(kind: Any, tree: Any, device: torch.device) -> Any:
    """Raises `TypeError`, `ValueError` or `KeyError` if the tree does not fit the type."""
    if kind is Any:
        return tree
    if isinstance(kind, UnionType):
        return None if tree is None else from_plain(get_args(kind)[0], tree, device)
    if get_origin(kind) is tuple and isinstance(tree, list):
        return tuple(from_plain(get_args(kind)[0], item, device) for item in tree)
    if isinstance(kind, type) and is_dataclass(kind) and isinstance(tree, dict):
        hints, names = get_type_hints(kind), {_key(field): field.name for field in fields(kind)}
        return kind(**{names[key]: from_plain(hints[names[key]], item, device) for key, item in tree.items()})
    if kind is Tensor and isinstance(tree, Tensor):
        return tree.to(device)
    if kind == Array and isinstance(tree, Tensor):
        return tree.cpu().numpy()
    if kind in (int, float, bool, str) and not isinstance(tree, int | float if kind is float else kind):
        raise TypeError(f"expected {kind.__name__}, not {type(tree).__name__}")
    if kind in (int, float, bool, str) or (isinstance(kind, type) and issubclass(kind, Enum)):
        return kind(tree)
    raise TypeError(f"expected {kind}, not {type(tree).__name__}")
