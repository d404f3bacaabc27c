"""The solution file: a ZIP archive of `header.json` and NPY arrays, with no pickle, written atomically."""

import io
import json
import os
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..formats.arrays import read_array
from ..formats.errors import FormatError
from ..formats.writing import replacing

MAGIC = "rfp-torch solution"
VERSION = 3
HEADER = "header.json"


def write(path: str | os.PathLike[str], tree: dict[str, Any]) -> None:
    arrays: list[Tensor] = []

    def set_aside(tensor: Tensor) -> dict[str, int]:
        arrays.append(tensor)
        return {"$array": len(arrays) - 1}

    header = json.dumps({"format": MAGIC, "version": VERSION, "solution": tree}, default=set_aside)
    with replacing(path) as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr(HEADER, header)
        for index, tensor in enumerate(arrays):
            with archive.open(f"{index}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, tensor.detach().cpu().numpy(), allow_pickle=False)


def read(path: str | os.PathLike[str]) -> dict[str, Any]:
    data = Path(path).read_bytes()
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            # We never compress, so a member larger than the file was made to exhaust memory.
            if sum(member.file_size for member in archive.infolist()) > 100 * len(data):
                raise ValueError("it unpacks to far more than its size")
            header = json.loads(archive.read(HEADER))
            if header["format"] != MAGIC:
                raise ValueError("its header is of another format")
            if header["version"] <= VERSION:

                def fetch(node: dict[str, Any]) -> Any:
                    if "$array" not in node:
                        return node
                    return torch.from_numpy(read_array(archive.read(f"{node['$array']}.npy")))

                return json.loads(archive.read(HEADER), object_hook=fetch)["solution"]
    except Exception as error:  # a damaged archive can fail in many ways, and all mean the same
        raise damaged(path, error) from error
    raise FormatError(
        f"{path} has format version {header['version']}, and this rfp-torch reads up to {VERSION}; upgrade to open it"
    )


def damaged(path: str | os.PathLike[str], error: Exception) -> FormatError:
    return FormatError(
        f"{path} is truncated, damaged, or not a saved solution ({type(error).__name__}: {error}). "
        "It was left as it was; restore it from a copy, or use another path"
    )
