"""NumPy's NPY format, read without trusting its header."""

import io
import math

import numpy as np

from samplers.core.process import silenced


def read_array(data: bytes) -> np.ndarray:
    """Raises `ValueError` unless the bytes hold exactly the numbers that the header claims."""
    stream = io.BytesIO(data)
    try:
        with silenced():  # a damaged header is parsed as Python, which may complain
            version = np.lib.format.read_magic(stream)
            reader = np.lib.format.read_array_header_1_0 if version == (1, 0) else np.lib.format.read_array_header_2_0
            shape, fortran, dtype = reader(stream)
    except Exception as error:  # NumPy lets its tokeniser's errors through
        raise ValueError(f"it is not an NPY array ({error})") from error
    if dtype.kind not in "fiub":
        raise ValueError(f"it holds {dtype}, and only real numbers are read")
    if math.prod(shape) * dtype.itemsize != len(data) - stream.tell() or min(shape, default=0) < 0:
        raise ValueError(f"its header claims shape {shape}, which does not match its size")
    array = np.frombuffer(data, dtype, offset=stream.tell()).reshape(shape, order="F" if fortran else "C")
    return array.astype(dtype.newbyteorder("="), order="K")
