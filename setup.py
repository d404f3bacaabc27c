"""The compiled kernels, which are optional. All else about the package is in pyproject.toml."""

import runpy
from pathlib import Path

from setuptools import Extension, setup

ROOT = Path(__file__).resolve().parent
recipe = runpy.run_path(str(ROOT / "samplers" / "compiled" / "recipe.py"))

setup(
    ext_modules=[
        Extension(
            f"samplers.compiled._kernels{width}",
            [recipe["MAIN"].relative_to(ROOT).as_posix()],
            depends=[path.relative_to(ROOT).as_posix() for path in recipe["SOURCES"].glob("*.h")],
            extra_compile_args=recipe["flags"](width),
            extra_link_args=["-pthread"],
            language="c++",
            optional=True,
            py_limited_api=True,  # they are opened by ctypes, and use nothing of Python's
        )
        for width in recipe["widths"]()
    ]
)
