"""Tables stored as arrays."""

import os

import numpy as np

from ..arrays import read_array
from ..errors import FormatError
from ..text.decoder import MOST_ENTRIES
from ..text.numbers import numbered
from .table import Table


def from_array(path: str | os.PathLike[str], data: bytes) -> Table:
    try:
        array = read_array(data)
    except ValueError as error:
        raise FormatError(f"{path}: {error}") from None
    if array.ndim != 2 or not 0 < array.size <= MOST_ENTRIES:
        raise FormatError(f"{path} has shape {array.shape}; it must be a matrix of 1 to {MOST_ENTRIES:,} entries")
    with np.errstate(all="ignore"):
        values = array.astype(np.float64)
    for row, column in np.argwhere(~np.isfinite(values))[:1]:
        raise FormatError(f"{path}: row {row + 1}, column {column + 1} is {values[row, column]}; it must be finite")
    return Table(values, numbered(len(values)), numbered(values.shape[1]))
