"""Formats that are known and not read, each with a way to convert it."""

import os
import re
from pathlib import Path

from ..errors import FormatError

AS_CSV = "open it in a spreadsheet, and save it as .xlsx or CSV"
AS_INE = "write its rows A z ≤ b as cdd's .ine, or give them to `Polytope` in Python"
# The name, its suffixes, a pattern for its first bytes, and the advice.
FOREIGN = [
    ("an old Excel workbook (.xls)", ".xls", rb"\xd0\xcf\x11\xe0", AS_CSV),
    ("an OpenDocument spreadsheet", ".ods", rb"PK.{28}mimetypeapplication/vnd.oasis", AS_CSV),
    ("a Numbers or binary Excel workbook", ".numbers .xlsb", None, AS_CSV),
    ("an SBML model", ".sbml", rb".*<sbml", f"read it with cobra.io.read_sbml_model, and {AS_INE}"),
    ("an MPS program", ".mps", rb"(?:.*\n)?ROWS\s+[NLGE]\s", f"read it with highspy or PuLP, and {AS_INE}"),
    ("a Gambit game in extensive form (.efg)", ".efg", rb"\W*EFG\s+\d", "convert it with `gambit-convert -O nfg`"),
    ("a Parquet table", ".parquet", rb"PAR1", "convert it with pandas.read_parquet(path).to_csv(...)"),
    ("a pickle, which could run code", ".pkl .pickle .pt", rb"\x80[\x02-\x05]", "load it yourself, and use numpy.save"),
    ("an HDF5 or MATLAB 7.3 file", ".h5 .hdf5", rb"\x89HDF|MATLAB 7.3", "save it with MATLAB's `-v7`, or numpy.save"),
    ("a PDF", ".pdf", rb"%PDF-", "copy its table into a spreadsheet, and save that"),
    ("a compressed file", "", rb"\x1f\x8b|BZh\d1AY|\xfd7zXZ", "unpack it first"),
]


def refuse_foreign(path: str | os.PathLike[str], data: bytes) -> None:
    """By its content; and by its name where that is not text, since spreadsheets give .xls to plain tables too."""
    suffix, head = Path(path).suffix.lower(), data[:4000]
    for name, suffixes, pattern, advice in FOREIGN:
        named = suffix in suffixes.split() and (suffix in (".sbml", ".mps", ".efg") or head.startswith(b"PK"))
        if named or (pattern and re.match(pattern, head, re.DOTALL)):
            raise FormatError(f"{path} is {name}, which is not read; {advice}")
