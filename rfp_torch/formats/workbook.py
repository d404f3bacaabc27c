"""One sheet of an .xlsx workbook, as lines of text, so that the readers of tables treat it as they do a CSV."""

import io
import os
import re
import zipfile
from collections.abc import Iterator, Sequence
from typing import Any

from samplers.core.errors import import_extra
from samplers.core.process import silenced

from .errors import FormatError
from .text.decoder import MOST_BYTES, MOST_ENTRIES, MOST_NAMES, ZIP, Text, key, quoted, read_text, tidied
from .text.foreign import refuse_foreign

UNCOMPUTED = re.compile(rb"</f>(?:<v ?/>|<v></v>|</c>)")


def members_of(path: str | os.PathLike[str], data: bytes) -> list[str]:
    """The names in a ZIP archive, whose size when unpacked is held to the limit on files."""
    try:
        members = zipfile.ZipFile(io.BytesIO(data)).infolist()
    except (zipfile.BadZipFile, ValueError, NotImplementedError):
        raise FormatError(
            f"{path} is a damaged workbook or archive, perhaps cut short; save or copy it again"
        ) from None
    if sum(member.file_size for member in members) > MOST_BYTES:
        raise FormatError(f"{path} unpacks to more than the limit of {MOST_BYTES >> 20} MiB")
    return [member.filename for member in members]


def read_sheet_or_text(path: str | os.PathLike[str], data: bytes, sheet: str | None) -> Text:
    refuse_foreign(path, data)
    if not (data.startswith(ZIP) and any(name.startswith("xl/") for name in members_of(path, data))):
        if sheet is not None:
            raise FormatError(f"{path} is not a workbook; leave out --sheet")
        return read_text(path, data)
    openpyxl = import_extra("openpyxl", "xlsx")
    try:
        with silenced():  # about styles and extensions, which do not matter here
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            shown = [
                page.title
                for page in book.worksheets
                if page.sheet_state == "visible" and next(_lines(path, page), None)
            ]
            title = one_of(path, "sheet", shown if sheet is None else [page.title for page in book.worksheets], sheet)
            lines = list(_lines(path, book[title]))
            _refuse_uncomputed(path, book[title], data)
    except FormatError:
        raise
    except Exception as error:  # a damaged workbook can fail in many ways
        raise FormatError(f"{path} is a damaged workbook ({type(error).__name__}); save it again, or as CSV") from error
    if not lines:
        raise FormatError(f"{path}: the sheet {title!r} is empty")
    return Text(f"{path}, sheet {title!r}", lines, separator="\t")


def _refuse_uncomputed(path: str | os.PathLike[str], page: Any, data: bytes) -> None:
    """A program may write formulas without their values, which would read as empty cells."""
    archive = zipfile.ZipFile(io.BytesIO(data))
    if not any(UNCOMPUTED.search(archive.read(name)) for name in archive.namelist() if "worksheets/" in name):
        return
    written = import_extra("openpyxl", "xlsx").load_workbook(io.BytesIO(data), read_only=True)[page.title]
    written.reset_dimensions()
    for values, cells in zip(page.iter_rows(), written.iter_rows()):
        for value, cell in zip(values, cells):
            if cell.data_type == "f" and value.value is None and value.data_type != "str":
                raise FormatError(
                    f"{path}: the formula in {cell.coordinate} has no value yet; open the workbook and save it again"
                )


def one_of(path: str | os.PathLike[str], kind: str, names: Sequence[str], wanted: str | None) -> str:
    """By its name, in any case, or by its number from 1."""
    if not names:
        raise FormatError(f"{path} holds no {kind} with anything to read")
    numbered = [name for at, name in enumerate(names, 1) if wanted == str(at)]
    found = names if wanted is None else [name for name in names if key(name) == key(wanted)] or numbered
    if len(found) != 1:
        cause = f"holds more than one {kind}" if wanted is None else f"has no {kind} {quoted(wanted)}"
        raise FormatError(f"{path} {cause}; choose from {', '.join(map(quoted, names[:20]))} with --sheet")
    return found[0]


def _lines(path: str | os.PathLike[str], page: Any) -> Iterator[tuple[int, str]]:
    page.reset_dimensions()  # the stated size may be wrong, or vast
    count = size = 0
    for number, row in enumerate(page.iter_rows(values_only=True), 1):
        line = "\t".join(map(_cell, row))
        count, size = count + len(row), size + len(line)
        if count > MOST_ENTRIES or size > MOST_BYTES or number > 2 * MOST_NAMES:
            raise FormatError(
                f"{path}, row {number}: past the limit of {MOST_ENTRIES:,} cells or {MOST_BYTES >> 20} MiB"
            )
        if line.strip():
            yield number, line


def _cell(value: Any) -> str:
    word = "" if value is None else " ".join(tidied(str(value)).split())
    return '"' + word.replace('"', '""') + '"' if '"' in word else word
