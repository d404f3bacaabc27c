"""Write files whole or not at all, and CSV that a spreadsheet will not run."""

import csv
import glob
import io
import os
import re
import secrets
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

# A spreadsheet would run these as formulas, or turn them into numbers or dates ("007", "1-2", "3e5", "MARCH1").
PART = r"(?:[-+.,:/e%$€£() ]|[ap]m|(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{0,6}+)"
NOT_TEXT = re.compile(rf"\s*[-=+@]|[\t\r]|(?:true|false)$|{PART}*+\d(?:{PART}|\d)*+$", re.IGNORECASE)


def check_writable(path: str | os.PathLike[str]) -> None:
    """Before long work, so that its result is not lost to a slip in the path."""
    target = Path(path)
    if target.is_dir() or not target.parent.is_dir() or not os.access(target.parent, os.W_OK):
        raise ValueError(f"cannot write {path}: give a file name in a folder that exists and is writable")


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` only once it is complete and on disk."""
    check_writable(path)
    target = Path(path).resolve()
    if target.exists() and not target.is_file():  # a pipe or a device must not be replaced
        with open(target, "wb") as stream:
            yield stream
        return
    draft = target.with_name(f".{target.name}.{secrets.token_hex(4)}.tmp")
    try:
        with open(draft, "wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)


def remove_drafts(path: str | os.PathLike[str]) -> None:
    """Delete the temporary files that killed writers of `path` have left beside it."""
    target = Path(path).resolve()
    for draft in target.parent.glob(f".{glob.escape(target.name)}.{'[0-9a-f]' * 8}.tmp"):
        with suppress(OSError):  # it may be another user's
            draft.unlink()


def write_csv(path: str | os.PathLike[str], rows: Iterable[Iterable[object]]) -> None:
    """Strings are names, and get a leading apostrophe where a spreadsheet would not keep them as text."""
    text = io.StringIO()
    csv.writer(text).writerows(
        [f"'{c}" if isinstance(c, str) and NOT_TEXT.match(c) else c for c in row] for row in rows
    )
    with replacing(path) as file:  # without the mark, a spreadsheet reads accents in its own code page
        file.write(text.getvalue().encode("ascii" if text.getvalue().isascii() else "utf-8-sig"))
