"""The search for counterexamples to convexity."""

import pytest

import rfp_torch as rfp
from samplers.densities.convexity import probe_convexity
from tests.helpers import context_of, tensor
from tests.problems import games


@pytest.mark.parametrize(
    ("function", "convex"),
    [
        (lambda z: z.abs().sum(-1) + 1e9, True),
        (lambda z: z.float().logsumexp(-1), True),
        (lambda z: z[..., 1:].square().sum(-1) - 0.01 * z[..., 0] ** 2, False),
        (lambda z: z.square().sum(-1) + 0.01 * (300 * z).sin().sum(-1), False),
    ],
    ids=["a large offset", "float32", "one bad direction", "a ripple"],
)
def test_a_counterexample_is_real_and_rounding_is_none(function, convex):
    context = context_of(rfp.Game(lambda x, y: function(x), games.cube(12), rfp.Simplex(1)))
    found = probe_convexity(context.players[0].cost(tensor([1.0])), games.cube(12), context.generator)
    assert (found is None) == convex
    if found:
        share = (found.between - found.a).norm() / (found.b - found.a).norm()
        chord = function(found.a).lerp(function(found.b), share)
        assert float(function(found.between) - chord) == pytest.approx(found.excess) and found.excess > 0
