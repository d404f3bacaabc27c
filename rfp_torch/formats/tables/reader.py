"""`read_table`: find a file's format and layout, and hand it to their reader."""

import os
import re

from ..text.cells import split
from ..text.decoder import read_bytes, read_text
from .binary import from_array
from .body import find_body
from .grid import from_grid
from .long_form import from_long, is_long, with_lost_rows
from .nfg import read_nfg
from .table import Table


def read_table(path: str | os.PathLike[str], layout: str = "auto") -> Table:
    """Read a table of numbers from CSV, TSV, spaced text, long form, NPY or Gambit's `.nfg`.

    A file that is broken or ambiguous raises `FormatError`. `layout` settles an ambiguous one: "plain" has no row
    labels, "labelled" has labels in its first row and column, and "long" has a row, a column and a value on each line.

        rfp.matrix_game(read_table("matchups.csv").values)
    """
    if layout not in ("auto", "plain", "labelled", "long"):
        raise ValueError(f"layout must be 'auto', 'plain', 'labelled' or 'long', not {layout!r}")
    data = read_bytes(path)
    if data.startswith(b"\x93NUMPY") or os.fspath(path).lower().endswith(".npy"):
        return from_array(path, data)
    text = read_text(path, data)
    if re.match(r"\s*NFG\s", text.lines[0][1], re.IGNORECASE) or text.path.lower().endswith(".nfg"):
        values, rows, columns = read_nfg(text)
        return Table(values, rows, columns)
    cells = split(text, numeric=True)
    text.check_size(cells.rows[-1][0], sum(len(row) for _, row in cells.rows), "cells")
    header, body = find_body(text, cells)
    if layout == "long" or (layout == "auto" and is_long(text, header, body)):
        return from_long(text, with_lost_rows(cells, body), cells.separator)
    return from_grid(text, header, body, cells.separator, layout)
