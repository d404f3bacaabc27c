"""A payoff's graph as a function of one player's variable, in torch and on the problem's device.

The opponent is fixed at each of a few points. Tensors are boxes × opponents × entries, or broadcast to that.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from samplers.core.clock import tick
from samplers.core.process import silenced
from samplers.core.tensors import Array
from samplers.graphs.atoms import Atom, PiecewiseLinear, atoms_of
from samplers.graphs.expressions import Expr, Input, Source
from samplers.graphs.matrices import Matrix, apply, as_csr, entrywise, flipped
from samplers.graphs.passes import forward


class LinearMap:
    """A diagonal, dense or sparse matrix, that acts on the last axis. A convolution is a sparse one."""

    def __init__(self, M: Matrix, device: torch.device) -> None:
        self._given, self._device = M, device
        self.is_dense = isinstance(M, np.ndarray) and M.ndim == 2
        if isinstance(M, np.ndarray):
            self._matrix = torch.tensor(M, device=device)
        else:
            M = as_csr(M).sorted_indices()
            with silenced():  # that this layout is in beta
                self._matrix = torch.sparse_csr_tensor(M.indptr, M.indices, M.data, M.shape, device=device)

    @cached_property
    def unsigned(self) -> LinearMap:
        return LinearMap(abs(self._given), self._device)

    @cached_property
    def transposed(self) -> LinearMap:
        return LinearMap(flipped(self._given), self._device)

    def __call__(self, v: Tensor) -> Tensor:
        M = self._matrix
        if M.ndim == 1:
            return v * M
        flat = v.reshape(-1, v.shape[-1])
        return (flat @ M.T if self.is_dense else (M @ flat.T.contiguous()).T).reshape(*v.shape[:-1], -1)

    def rows(self, ids: Tensor) -> Tensor:
        """Dense, along a new last axis."""
        if self.is_dense:
            return self._matrix[ids]
        chosen = as_csr(self._given)[ids.cpu().numpy().ravel()].toarray()
        return torch.from_numpy(chosen).to(self._device).reshape(*ids.shape, -1)


@dataclass(frozen=True, eq=False)
class Layer:
    """An affine expression: what the opponent's points settle, the sizes of those terms, and the terms that move.

    `depth` counts the atoms on the longest way to it from the variable. It `is_local` if every map on the way is
    sparse, and `picks_kinks` if each entry is just one kink's result, as before a max pool.
    """

    offset: Tensor
    offset_size: Tensor
    terms: dict[Source, LinearMap]
    depth: int
    is_local: bool
    picks_kinks: bool


class Network:
    """`atoms` are those that move with the variable, in order, and `layers` has their arguments and the outputs."""

    def __init__(
        self, outputs: Sequence[Expr], variable: Input, fixed: Mapping[Any, Array], device: torch.device
    ) -> None:
        self.variable, self.device, atoms = variable, device, atoms_of(*outputs)
        self.atoms = [atom for atom in atoms if variable in atom.inputs]
        self.fixed = forward([atom for atom in atoms if variable not in atom.inputs], fixed).values
        self.opponents = max((len(values) for values in fixed.values()), default=1)
        self.layers: dict[Expr, Layer] = {}
        for u in (*(arg for atom in self.atoms for arg in atom.args), *outputs):
            tick()
            self.layers[u] = self._layer(u)
        self.widest = max(variable.size, *(u.size for u in self.layers), 1)
        self.units = sum(u.size for u in self.layers)

    def _layer(self, u: Expr) -> Layer:
        sizes = (apply(abs(M), np.abs(self.fixed[source])) for source, M in u.terms.items() if source in self.fixed)
        terms = {source: LinearMap(M, self.device) for source, M in u.terms.items() if source not in self.fixed}
        below = [self.layers[arg] for atom in terms if isinstance(atom, Atom) for arg in atom.args]
        is_of_kinks = len(terms) == 1 and isinstance(source := next(iter(terms)), PiecewiseLinear)
        return Layer(
            offset=self.tensor(u.at(self.fixed)).reshape(1, -1, u.size),
            offset_size=self.tensor(sum(sizes, np.abs(u.const.ravel()))).reshape(1, -1, u.size),
            terms=terms,
            depth=max((layer.depth + 1 for layer in below), default=0),
            is_local=not any(M.is_dense for M in terms.values()) and all(layer.is_local for layer in below),
            picks_kinks=is_of_kinks
            and bool((apply(entrywise(abs(u.terms[source]), np.sign), np.ones(source.size)) <= 1).all()),
        )

    def tensor(self, array: Any) -> Tensor:
        return torch.from_numpy(np.require(array, float, "W")).to(self.device)
