"""Errors for bad input, and the checks that many callers share."""

import difflib
import importlib
import math
import os
import sys
from collections.abc import Mapping
from numbers import Integral, Real
from types import ModuleType
from typing import Any

SET_BYTES = 32  # for each coordinate: a centre, two corners, and a copy on the way


class EmptySetError(ValueError):
    """No point meets all of a set's constraints."""


class UnboundedSetError(ValueError):
    """A set goes on for ever, or passes the radius given for it."""


class PayoffError(ValueError):
    """A user's function cannot be called, is random, or is not finite."""


class RandomFunction(PayoffError):
    """Two calls of a user's function at one point would differ, by its draws or by its layers' statistics."""


class UnfitKernelError(ValueError):
    """A kernel cannot take a target."""


class SamplingWarning(UserWarning):
    """The chains are stuck, unmixed or divergent, so the draws may not follow the target."""


def check_count(name: str, value: object, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}")
    return int(value)


def check_size(name: str, value: object) -> int:
    """A number of coordinates, of which a set keeps a few vectors."""
    count, limit = check_count(name, value), memory_limit()
    if SET_BYTES * count > limit:
        raise ValueError(
            f"{name} = {count:,} is too large: the set would take {SET_BYTES * count / 2**30:.3g} GB, and this "
            f"process may use {limit / 2**30:.3g} GB. Use at most {int(limit // SET_BYTES):,} coordinates"
        )
    return count


def memory_limit() -> float:
    """The machine's memory, or the cap on this process. Windows tells neither so simply."""
    if sys.platform == "win32":
        return math.inf
    import resource

    caps = (resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA))
    return min([os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"), *(cap for cap in caps if cap > 0)])


def check_positive(name: str, value: object) -> float:
    item = getattr(value, "item", None)
    number = item() if item and not getattr(value, "ndim", 0) else value
    if isinstance(number, bool) or not isinstance(number, Real) or not 0 < float(number) < math.inf:
        raise ValueError(f"{name} must be a positive, finite number, not {value!r}")
    return float(number)


def import_extra(module: str, extra: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.split(".")[0]
        raise ImportError(f"this needs {package}, from rfp-torch's [{extra}] extra: pip install {package}") from error


def check_options(caller: str, options: Mapping[str, Any], known: type) -> None:
    """Refuse a keyword that is not in the `known` typed dictionary, as Python would for a plain signature."""
    names = sorted(known.__annotations__)
    for name in sorted(options.keys() - names):
        near = difflib.get_close_matches(name, names, 1)
        advice = f"did you mean {near[0]!r}?" if near else f"it takes {', '.join(names)}"
        raise TypeError(f"{caller}() got an unexpected keyword argument {name!r}; {advice}")
