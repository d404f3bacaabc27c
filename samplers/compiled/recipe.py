"""How the kernels are built, once for each width of vector. `setup.py` reads this too, so it imports no package."""

import hashlib
import platform
from functools import cache
from pathlib import Path

SOURCES = Path(__file__).parent / "cpp"
MAIN = SOURCES / "kernels.cpp"
COMMON = ("-O3", "-g0", "-std=c++17", "-pthread", "-fno-math-errno", "-fno-strict-aliasing", "-Wno-psabi")
NARROWEST = 2
WIDER = {4: ("-mavx2", "-mfma"), 8: ("-mavx512f", "-mavx512dq", "-mfma")}


def widths() -> list[int]:
    return [NARROWEST, *(WIDER if platform.machine().lower() in ("x86_64", "amd64") else ())]


@cache
def stamp() -> int:
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in sorted(SOURCES.glob("[!.]*.[hc]*"))))
    return int(digest.hexdigest()[:15], 16)


def flags(width: int) -> list[str]:
    return [*COMMON, *WIDER.get(width, ()), f"-DSTAMP={stamp()}"]
