"""What the commands have in common."""

import json
import math
import runpy
import sys
import traceback
from argparse import Namespace
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, redirect_stdout
from pathlib import Path
from typing import Any

from ..formats.writing import check_writable
from ..results.solution import Solution
from ..results.status import SUCCESSES


def solver_options(options: Namespace) -> dict[str, Any]:
    return {name: getattr(options, name) for name in ("eps", "method", "kernel", "seed", "max_seconds")}


def verdict(solution: Solution) -> dict[str, Any]:
    return {name: getattr(solution, name) for name in ("gap", "certificate", "verified", "status", "method")}


def exit_code(solution: Solution) -> int:
    return 0 if solution.status in SUCCESSES else 1


def check_outputs(outputs: Iterable[str | None], inputs: Iterable[str | None]) -> None:
    """Before the work starts: each can be written, and none would overwrite an input."""
    sources = [Path(path).resolve() for path in inputs if path]
    for path in filter(None, outputs):
        check_writable(path)
        if Path(path).resolve() in sources:
            raise ValueError(f"{path} is an input, and would be overwritten; choose another name for the output")


def tell(notes: Iterable[str]) -> None:
    for note in notes:
        print(f"rfp: note: {note}", file=sys.stderr)


def print_json(result: dict[str, Any]) -> None:
    """JSON has no infinity, so a bound that is not yet known is null."""

    def strict(value: Any) -> Any:
        if isinstance(value, dict):
            return {name: strict(item) for name, item in value.items()}
        if isinstance(value, list):
            return [strict(item) for item in value]
        return None if isinstance(value, float) and not math.isfinite(value) else value

    print(json.dumps(strict(result), allow_nan=False))


def print_table(rows: Sequence[Sequence[str]]) -> None:
    # A name from a file must not be able to steer the terminal.
    shown = [["".join(c if c.isprintable() else "?" for c in cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*shown)]
    for row in shown:
        print("  ".join(cell.ljust(width) for cell, width in zip(row, widths)).rstrip())


@contextmanager
def users_code(path: str) -> Iterator[None]:
    """What it prints goes to stderr, and what it raises becomes a message that names its line."""
    try:
        with redirect_stdout(sys.stderr):
            yield
    except Exception as error:
        lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == path]
        if isinstance(error, SyntaxError):
            hint = "" if error.lineno else "; save the file as UTF-8"
            raise ValueError(
                f"{error.filename or path}, line {error.lineno or 1}: SyntaxError: {error.msg}{hint}"
            ) from error
        if not lines:
            raise
        raise ValueError(f"{path}, line {lines[-1]}: {type(error).__name__}: {error}") from error


def run_file(path: str) -> dict[str, Any]:
    """The names that a Python file defines. It can import its neighbours, and its main block does not run."""
    Path(path).open("rb").close()  # the plainest error, if it is missing or a folder
    sys.path.insert(0, str(Path(path).resolve().parent))
    arguments, sys.argv = sys.argv, [path]
    try:
        with users_code(path):
            return runpy.run_path(path, run_name="__rfp__")
    except SystemExit:
        raise ValueError(
            f"{path} exits when it is run; put its script part under `if __name__ == '__main__'`"
        ) from None
    finally:
        sys.argv = arguments
