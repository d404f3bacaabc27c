"""Payoffs declared with their structure, so that methods can use it."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from samplers.core.errors import PayoffError, check_count
from samplers.core.tensors import as_tensor
from samplers.sets.polytope import as_sparse

IMPLICIT_BLOCK = 2**22  # entries asked for at once


class Bilinear:
    """The payoff x'Ay + a'x + b'y. A is m × n, dense or SciPy sparse; points are flattened.

    Tensors are kept by reference, so `rfp.value` sends gradients to them and sees later updates.

        rfp.solve(Bilinear([[3, -1], [-2, 1]]), Simplex(2), Simplex(2)).value   # 1/7
    """

    def __init__(self, A: Any, a: Any = None, b: Any = None) -> None:
        if sparse.issparse(A) or (isinstance(A, Tensor) and A.layout != torch.strided):
            self.A = as_sparse("A", A)
        else:
            self.A = _kept("A", A)
        if self.A.ndim != 2 or 0 in self.A.shape:
            raise ValueError(f"A must be a matrix with at least one entry, not of shape {tuple(self.A.shape)}")
        self.shape: tuple[int, int] = tuple(self.A.shape)
        self.a, self.b = (
            _kept(name, np.zeros(size) if vector is None else vector)
            for name, vector, size in zip("ab", (a, b), self.shape)
        )
        for name, vector, size in zip("ab", (self.a, self.b), self.shape):
            if vector.shape != (size,):
                raise ValueError(f"A is {self.shape[0]} × {self.shape[1]}, so {name} needs {size} numbers")

    def __call__(self, x: Tensor, y: Tensor) -> Tensor:
        """The payoff of flat points, or of batches of them."""
        if isinstance(self.A, Tensor):
            coupling = (x @ self.A.to(x) * y).sum(-1)
        else:
            entries = self.A.tocoo()
            rows, columns = (torch.from_numpy(index).long() for index in (entries.row, entries.col))
            coupling = (x[..., rows] * y[..., columns]) @ torch.from_numpy(entries.data).to(x)
        return coupling + x @ self.a.to(x) + y @ self.b.to(y)


def _kept(name: str, values: Any) -> Tensor:
    checked = as_tensor(name, values)
    return values if isinstance(values, Tensor) else checked


class ImplicitMatrix:
    """The payoff x'Ay of an m × n matrix that is never stored, for `grigoriadis_khachiyan` on two simplices.

    `entry(i, j)` takes two int64 tensors that broadcast, and returns those entries of A.

        ImplicitMatrix(lambda i, j: torch.sin(0.1 * i.double() * j), 100_000, 100_000)
    """

    def __init__(self, entry: Callable[[Tensor, Tensor], Any], m: int, n: int) -> None:
        if not callable(entry):
            raise ValueError("entry must be a function of two tensors of indices")
        self._entry, self.shape = entry, (check_count("m", m), check_count("n", n))

    def __call__(self, x: Tensor, y: Tensor) -> Tensor:
        """The payoff of one pair, read from the entries that their supports select."""
        rows, columns = x.nonzero()[:, 0], y.nonzero()[:, 0]
        blocks = rows.split(max(1, IMPLICIT_BLOCK // len(columns)))
        return torch.stack(
            [x[part] @ read_entries(self, part[:, None], columns).to(y) @ y[columns] for part in blocks]
        ).sum()


def read_entries(matrix: ImplicitMatrix, rows: Tensor, columns: Tensor) -> Tensor:
    rows, columns = torch.broadcast_tensors(rows, columns)
    entries = torch.as_tensor(matrix._entry(rows, columns), device=rows.device).double()
    if entries.shape != rows.shape:
        raise PayoffError(f"entry(i, j) returned shape {tuple(entries.shape)} for indices of {tuple(rows.shape)}")
    if not entries.sum().isfinite():
        at = tuple((~entries.isfinite()).nonzero()[0])
        raise PayoffError(f"entry({int(rows[at])}, {int(columns[at])}) is {float(entries[at])}; it must be finite")
    return entries
