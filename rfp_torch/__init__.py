"""Saddle points of PyTorch payoffs over convex sets, with a certified gap. The public names are those in `public`."""

import importlib
import importlib.util
import os
import sys
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"


def _check_samplers() -> None:
    """Research folders often hold a `samplers.py`, which would shadow ours and fail in a puzzling way."""
    loaded = sys.modules.get("samplers")
    spec = loaded.__spec__ if loaded else importlib.util.find_spec("samplers")
    folders = list(spec.submodule_search_locations or []) if spec else []
    if spec and not any(os.path.exists(os.path.join(folder, "geometry", "convex_set.py")) for folder in folders):
        raise ImportError(f"{spec.origin or folders[0]} hides rfp-torch's own `samplers` package; rename it")


_check_samplers()

if TYPE_CHECKING:
    from .public import *  # noqa: F403


def _exports() -> dict[str, Any]:
    """Loaded on first use, so that `rfp --help` need not wait for torch."""
    names = {
        name: found for name, found in vars(importlib.import_module(".public", __name__)).items() if name[0] != "_"
    }
    return {**names, "__all__": sorted(names)}


def __getattr__(name: str) -> Any:
    if name == "__all__" or not name.startswith("_"):
        globals().update(_exports())
    if name not in globals():
        raise AttributeError(f"module 'rfp_torch' has no attribute {name!r}")
    return globals()[name]


def __dir__() -> list[str]:
    return [*_exports()["__all__"], "__version__"]
