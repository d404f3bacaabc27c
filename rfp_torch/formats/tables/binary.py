"""Tables stored as arrays."""

import io
import math
import os
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
from scipy import sparse

from samplers.core.process import silenced

from ..arrays import read_array
from ..errors import FormatError
from ..text.decoder import MOST_ENTRIES
from ..text.numbers import numbered
from ..workbook import one_of
from .table import Table

NOT_NUMBERS = ("cell", "struct", "char", "object", "function", "opaque", "unknown")


def from_array(path: str | os.PathLike[str], data: bytes) -> Table:
    try:
        return as_table(path, read_array(data))
    except FormatError:
        raise
    except ValueError as error:
        raise FormatError(f"{path}: {error}") from None


def check_shape(path: str | os.PathLike[str], shape: Sequence[int]) -> None:
    if len(shape) != 2 or min(shape) < 1 or math.prod(shape) > MOST_ENTRIES:
        raise FormatError(f"{path} has shape {tuple(shape)}; it must be a matrix of 1 to {MOST_ENTRIES:,} entries")


def as_table(path: str | os.PathLike[str], array: Any) -> Table:
    check_shape(path, array.shape)
    if array.dtype.kind not in "fiub":
        raise FormatError(f"{path} holds {array.dtype}, and only real numbers are read")
    if sparse.issparse(array) and array.format in ("csr", "csc", "bsr"):
        array.check_format()  # an index that is out of range would be followed
    with np.errstate(all="ignore"):
        values = (array.toarray() if sparse.issparse(array) else array).astype(np.float64)
    for row, column in np.argwhere(~np.isfinite(values))[:1]:
        raise FormatError(f"{path}: row {row + 1}, column {column + 1} is {values[row, column]}; it must be finite")
    return Table(values, numbered(len(values)), numbered(values.shape[1]))


@contextmanager
def reading(path: str | os.PathLike[str], kind: str) -> Iterator[None]:
    try:
        with silenced():
            yield
    except FormatError:
        raise
    except Exception as error:  # a damaged file can fail in many ways
        raise FormatError(f"{path} is not a sound {kind} file ({str(error)[:100]}); save it again") from error


def from_npz(path: str | os.PathLike[str], data: bytes, name: str | None) -> Table:
    """An archive of arrays, or one of SciPy's sparse matrices."""
    with reading(path, "NPZ"), zipfile.ZipFile(io.BytesIO(data)) as archive:
        arrays = {}
        for member in archive.namelist():
            with suppress(ValueError):  # such as labels
                arrays[member.removesuffix(".npy")] = read_array(archive.read(member))
        if "format.npy" in archive.namelist() and {"shape", "data"} <= arrays.keys():
            check_shape(path, arrays["shape"].tolist())
            return as_table(path, sparse.load_npz(io.BytesIO(data)))
        matrices = [own for own, array in arrays.items() if array.ndim == 2]
        if not matrices:
            raise FormatError(f"{path} holds no matrix of numbers, and objects are never unpickled; save it as floats")
        return as_table(path, arrays[one_of(path, "matrix of numbers", matrices, name)])


def from_mat(path: str | os.PathLike[str], data: bytes, name: str | None) -> Table:
    from scipy.io import loadmat, whosmat  # only this format needs it

    with reading(path, "MAT"):
        shapes = {
            own: shape for own, shape, kind in whosmat(io.BytesIO(data)) if kind not in NOT_NUMBERS and len(shape) == 2
        }
        tables = [own for own, shape in shapes.items() if min(shape) > 1]  # MATLAB keeps even a scalar as a matrix
        chosen = one_of(path, "matrix of numbers", tables if tables and name is None else list(shapes), name)
        check_shape(path, shapes[chosen])
        return as_table(path, loadmat(io.BytesIO(data), variable_names=[chosen])[chosen])
