"""The backward pass through convolutions and pools, for a single box.

A neuron there depends on a small patch of each earlier layer, so the weights of its bounds are a sparse matrix, and
stay one. It is `crown`'s pass with fixed lines, in SciPy, whose products of two sparse matrices run on any processor.
"""

from typing import Any

import numpy as np
from scipy import sparse
from torch import Tensor

from samplers.core.clock import tick
from samplers.graphs.atoms import Atom
from samplers.graphs.expressions import Expr, Source
from samplers.graphs.matrices import as_csr, entrywise, gathering

from .crown import BACKWARD_ROUNDING, Relaxation


def least_of_local_entries(relaxed: Relaxation, u: Expr, ids: Tensor) -> Tensor:
    """Lower bounds on those entries of u, and then on their negatives."""
    network, pending = relaxed.network, dict[Source, Any]()
    chosen = sparse.eye_array(u.size, format="csr")[_flat(ids)]
    first = sparse.vstack([chosen, -chosen], format="csr")
    height = -BACKWARD_ROUNDING * (abs(first) @ _flat(relaxed.sizes[u]))

    def substitute(w: Any, layer: Expr) -> Any:
        for source in network.layers[layer].terms:
            passed = w @ as_csr(layer.terms[source])
            pending[source] = pending[source] + passed if source in pending else passed
        return w @ _flat(network.layers[layer].offset)

    height += substitute(first, u)
    for atom in (atom for atom in reversed(network.atoms) if atom in pending):
        tick()
        w, lines = pending.pop(atom), relaxed.lines[atom]
        falling = entrywise(w, lambda data: np.minimum(data, 0))
        height += w @ _flat(lines.below) + falling @ _flat(lines.above - lines.below)
        for arg, slope in zip(atom.args, lines.slopes):
            height += substitute(_times_slopes(atom, w, _flat(slope), lines.lower), arg)
    slopes = pending[network.variable]
    return network.tensor(height + slopes @ _flat(relaxed.center) - abs(slopes) @ _flat(relaxed.radius))[None, None]


def _times_slopes(atom: Atom, w: Any, slope: Any, lower: Tensor | None) -> Any:
    if lower is None:
        return w @ as_csr(gathering(atom.grouped(np.arange(len(slope))), atom.grouped(slope), len(slope)))
    passed = entrywise(w, lambda data: data * np.where(data > 0, _flat(lower)[w.indices], slope[w.indices])).copy()
    passed.eliminate_zeros()
    return passed


def _flat(values: Tensor) -> Any:
    return values.cpu().numpy().ravel()
