"""`rfp sample`."""

import sys
import warnings
from argparse import Namespace
from typing import IO, Any

import numpy as np

from samplers import EmptySetError, Polytope, SamplingWarning, UnboundedSetError
from samplers.api.sampling import sample_quietly

from ..formats.ine import read_ine
from ..formats.writing import replacing
from .shared import check_outputs, print_json, tell


def read_polytope(path: str) -> Polytope:
    notes: list[str] = []
    rows = read_ine(path, notes)
    tell(notes)
    try:
        return Polytope(*rows)
    except EmptySetError as error:
        raise EmptySetError(f"{path}: {error}") from None
    except UnboundedSetError:
        raise UnboundedSetError(f"{path}: the set is unbounded; add rows that bound every coordinate") from None


def run(options: Namespace) -> int:
    check_outputs([options.output], [options.file])
    space = read_polytope(options.file)
    settings = {
        name: getattr(options, name)
        for name in ("draws", "chains", "kernel", "seed", "device", "max_seconds", "compile")
    }
    result, troubles = sample_quietly(None, space, **settings)
    points = result.points.cpu().numpy()
    if options.output:
        with replacing(options.output) as file:
            (np.save if options.output.lower().endswith(".npy") else _write_csv)(file, points)
    elif not options.json:
        _write_csv(sys.stdout, points)
    if options.json:
        known = points if points.size else np.full((1, 1, space.size), np.nan)
        columns = {"mean": known.mean((0, 1)), "sd": known.std((0, 1)), "ess": result.ess, "r_hat": result.r_hat}
        sizes = {"dimension": space.dimension, "chains": options.chains, "draws": points.shape[1]}
        rest = {
            "kernel": result.kernel,
            "divergences": result.divergences,
            "warnings": troubles,
            "status": result.status,
        }
        print_json(sizes | {name: column.tolist() for name, column in columns.items()} | rest)
    else:
        print(result, file=sys.stdout if options.output else sys.stderr)
    for trouble in troubles:
        warnings.warn(trouble, SamplingWarning, stacklevel=1)
    return int(bool(troubles))


def _write_csv(file: IO[Any], points: np.ndarray) -> None:
    """A row for each draw, one chain after another."""
    size = points.shape[-1]
    np.savetxt(
        file, points.reshape(-1, size), "%.17g", ",", header=",".join(f"x{at + 1}" for at in range(size)), comments=""
    )
