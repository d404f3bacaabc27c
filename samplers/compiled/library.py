"""Open the kernels that were built with the package, at the widest vectors that this processor runs.

A copy of the sources that was never installed builds them at its first run, into the user's cache.
"""

import ctypes
import os
import platform
import shlex
import shutil
import struct
import subprocess
import tempfile
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import Any

from torch import Tensor

from ..core.clock import seconds_left
from . import recipe

INSTALLED = Path(__file__).parent
LONGEST_BUILD = 300  # seconds


class NotCompiled(Exception):
    """Why the steps stay eager, as a clause."""


class NoLibrary(NotCompiled):
    """The one such reason that installing something would mend."""


def library() -> Any:
    narrowest = of_width(recipe.NARROWEST)
    return of_width(narrowest.widest())


def of_width(width: int) -> Any:
    return _installed(INSTALLED, width) or _cached(width)


@cache
def _installed(folder: Path, width: int) -> Any:
    try:
        found = (_opened(place) for place in sorted(folder.glob(f"_kernels{width}.*")))
        return next((each for each in found if each.stamp() == recipe.stamp()), None)
    except OSError:  # it was built for another system
        return None


def _cached(width: int) -> Any:
    home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    place = home / "rfp-torch" / f"kernels{width}-{platform.machine()}-{recipe.stamp():x}.so"
    try:
        if not place.exists():
            _build(place, width)
        return _opened(place)
    except OSError as error:
        raise NoLibrary(f"the library at {place} could not be made or opened ({error})") from error


def _build(place: Path, width: int) -> None:
    compiler = shlex.split(os.environ.get("CXX", "")) or [shutil.which("c++") or shutil.which("clang++") or "g++"]
    if not shutil.which(compiler[0]):
        raise NoLibrary(f"there is no C++ compiler ({compiler[0]}); install one, or name it in CXX")
    place.parent.mkdir(parents=True, exist_ok=True, mode=0o700)
    with tempfile.TemporaryDirectory(dir=place.parent) as folder:
        command = [*compiler, *recipe.flags(width), "-shared", "-fPIC", str(recipe.MAIN), "-o", f"{folder}/draft"]
        try:
            done = subprocess.run(
                command, capture_output=True, text=True, timeout=min(seconds_left() / 4, LONGEST_BUILD)
            )
        except subprocess.TimeoutExpired:
            raise NoLibrary("there was no time to build the library; installing the package builds it") from None
        if done.returncode:
            raise NoLibrary(f"the compiler failed ({done.stderr.strip()[:120]})")
        os.replace(f"{folder}/draft", place)


@cache
def _opened(place: Path) -> Any:
    opened = ctypes.CDLL(str(place))
    opened.advance.restype = opened.widest.restype = opened.stamp.restype = ctypes.c_int64
    return opened


def packed(pointers: Sequence[Any], integers: Sequence[int], reals: Sequence[float]) -> bytes:
    """A C struct of those fields in that order. The caller keeps the arrays alive."""
    addresses = [0 if p is None else p.data_ptr() if isinstance(p, Tensor) else p.ctypes.data for p in pointers]
    return struct.pack(f"{len(pointers)}P{len(integers)}q{len(reals)}d", *addresses, *integers, *reals)
