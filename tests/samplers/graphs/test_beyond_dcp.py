"""The rules that go past composition: each claim is held to chords, and each near miss is refused."""

import numpy as np
import pytest
import torch
from torch import linalg
from torch.nn import functional

import rfp_torch as rfp
from samplers.functions.batched import Batched
from samplers.geometry.convex_set import domain_of
from samplers.graphs.curvature import DCPAnalysis
from samplers.graphs.expressions import Untraceable
from samplers.graphs.traced_function import trace_function
from tests.problems import games

V, b = games.normals(0)(6, 3), games.normals(1)(3)
GROUPS = torch.tensor([0, 1, 0, 2, 1, 1])


def information(z):
    return V.T * z @ V


def cleared(z):
    misses = z - 1
    misses[misses < 0] = 0
    return misses.sum()


def scattered(z, how, **options):
    return z.new_ones(4).scatter_reduce(0, GROUPS, z.square(), how, **options).sum()


def stale_index(z):
    misses = z - 1
    at = misses.argmax()
    functional.threshold(misses, 0.1, -50.0, inplace=True)
    return misses[at]


CONVEX = {
    "x log(x + ε)": lambda z: (z * (z + 1e-10).log()).sum(),
    "log(1 + c / x)": lambda z: (1 + 2 / z).log().sum(),
    "x exp x": lambda z: z @ z.exp(),
    "x / (c + x)": lambda z: -(z / (1 + z)).sum(),
    "geometric mean": lambda z: -z.log().mean().exp(),
    "root of a product": lambda z: -(z.prod() ** (1 / 6)),
    "Cobb and Douglas": lambda z: -(z[0] ** 0.3) * z[1] ** 0.7,
    "inverse product": lambda z: 1 / (z[0] * z[1]),
    "relative entropy": lambda z: z[:3] @ (z[:3] / z[3:]).log(),
    "kl_div": lambda z: functional.kl_div(z[3:].log(), z[:3], reduction="sum"),
    "lgamma": lambda z: z.lgamma().sum(),
    "log_ndtr": lambda z: -torch.special.log_ndtr(z @ V).sum(),
    "cholesky": lambda z: -linalg.cholesky(information(z)).diagonal().log().sum(),
    "root of det": lambda z: -(linalg.det(information(z)) ** (1 / 3)),
    "trace of an inverse": lambda z: information(z).inverse().trace(),
    "solve": lambda z: b @ linalg.solve(information(z), b),
    "largest variance": lambda z: (V @ information(z).inverse() * V).sum(1).max(),
    "nuclear norm": lambda z: linalg.matrix_norm(z[:, None] * V - 1, "nuc"),
    "spectral norm": lambda z: linalg.matrix_norm(z[:, None] * V - 1, 2),
    "eigvalsh.max": lambda z: linalg.eigvalsh(information(z - 1)).max(),
    "eigvalsh.min": lambda z: -linalg.eigvalsh(information(z - 1)[:2, :2]).min(),
    "argmax": lambda z: z[z.argmax()],
    "mask": lambda z: ((misses := z - 1)[misses > 0] ** 2).sum(),
    "masked entropy": lambda z: (z[(used := z > 0)] * z[used].log()).sum(),
    "argmax of a matrix": lambda z: (M := z.reshape(2, 3) - 1).flatten()[M.argmax()],
    "largest of an inverse's diagonal": lambda z: information(z).inverse().diagonal().max(),
    "entropy and a form": lambda z: z[:3] @ (z[:3] / z[3:]).log() + z @ (V @ V.T) @ z,
    "masked write": cleared,
    "scatter amax": lambda z: scattered(z, "amax"),
    "scatter mean": lambda z: scattered(z, "mean", include_self=False),
    "entropy's nan_to_num": lambda z: (z * z.log()).nan_to_num().sum(),
    "adaptive max pool": lambda z: functional.adaptive_max_pool1d(z[None], 4).sum(),
    "ceil_mode": lambda z: functional.max_pool1d(z[None], 3, 2, 1, ceil_mode=True).sum(),
}
NOT_SHOWN = {
    "bends far out": lambda z: (z * (-1.2 * z).exp()).sum() * -1,
    "bends near 0": lambda z: ((z - 1e-4) ** 2 * (z - 1e-4 + 1e-9 * z.exp())).sum(),
    "exponents over 1": lambda z: -(z[0] ** 0.5) * z[1] ** 0.51,
    "too little entropy": lambda z: z[:3] @ (0.9 * z[:3].log() - z[3:].log()),
    "too high a root of det": lambda z: -linalg.det(information(z)).sqrt(),
    "an entry of an inverse": lambda z: information(z).inverse()[0, 1],
    "least singular value": lambda z: linalg.svdvals(z[:, None] * V - 1)[-1],
    "mean of a selection": lambda z: z[z > 1].mean(),
    "another vector's argmax": lambda z: z[(z * b[0]).flip(0).argmax()],
    "an index from before a write": stale_index,
    "nan_to_num at a pole": lambda z: (z * z.log() + 1).nan_to_num().sum(),
}


def is_shown_convex(function):
    """The trace itself holds the graph to the function's values."""
    space = rfp.Box(np.zeros(6), 2)
    points = space.spread_points(5, torch.Generator().manual_seed(0))
    domain = domain_of(space, points)
    given = {domain.variable: domain.coordinates(points)}
    found = trace_function(
        Batched(function, [points], [(6,)], "payoff", lazy=True), [points], [domain.point], given, True
    )
    with np.errstate(all="ignore"):
        return DCPAnalysis(domain.variable).convex(found.result)


@pytest.mark.parametrize("name", CONVEX)
def test_what_is_shown_convex_lies_below_its_chords(name):
    function, ends = CONVEX[name], 2 * torch.rand(100, 2, 6, generator=torch.Generator().manual_seed(1)).double() ** 2
    assert is_shown_convex(function)
    assert all(function((p + q) / 2) <= (function(p) + function(q)) / 2 + 1e-9 for p, q in ends)


@pytest.mark.parametrize("name", NOT_SHOWN)
def test_a_near_miss_is_not_shown_convex(name):
    try:
        shown = is_shown_convex(NOT_SHOWN[name])
    except Untraceable:
        shown = False
    assert not shown
