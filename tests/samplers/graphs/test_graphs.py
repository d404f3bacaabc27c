"""Every rule against torch itself, and every claimed range and shape against samples."""

import math

import numpy as np
import pytest
import torch
from torch.nn import functional as F

from samplers.graphs.atoms import atoms_of
from samplers.graphs.curvature import DCPAnalysis
from samplers.graphs.curves import CURVES, hinge_curve, power_curve
from samplers.graphs.expressions import Input, Untraceable
from samplers.graphs.passes import forward
from samplers.graphs.tracing import trace
from tests.problems.games import normals

draw = normals(0)
A, B, v, T = draw(5, 6), draw(6, 6), draw(6), draw(2, 3, 3)
P, LABELS, WHERE = draw(6).softmax(0), torch.tensor([2, 0]), torch.tensor([0, 1, 1, 2, 0, 2])
KERNEL, STATS = draw(2, 1, 2, 2), (draw(3), draw(3).exp(), draw(3), draw(3))


def written_in_place(z):
    out = torch.zeros(2, 4, dtype=torch.float64)
    out[0, 1:] = z[:3]
    out[:, 0] += z[3:5].square()
    z *= 2
    return out.t().relu_().sum() + z.unsqueeze_(0)[0, 5]


AFFINE = [
    lambda z: A @ z + torch.einsum("ij,j->i", A, z) + (A * z).sum(1) + F.linear(z, A, v[:5]) + z @ A.T,
    lambda z: torch.tensordot(z.view(2, 3), T, 2) + torch.inner(z[:3], T[0]) + torch.addmv(v[:3], T[1], z[3:], alpha=2),
    lambda z: (T @ z.view(2, 3, 1)).flatten() + (z.view(2, 1, 3) @ T).flatten() + torch.kron(z[:2], v[:3]),
    lambda z: torch.cat([z.flip(0), v, z.roll(2)[WHERE], z[v > 0], z.view(2, 3).T.repeat(2, 1).flatten()]),
    lambda z: F.pad(z, (1, 2), value=3.0).cumsum(0) + torch.stack([z[0]] * 9) + z.diff().mean() + z.diag().trace(),
    lambda z: torch.zeros(3).double().index_add(0, WHERE, z) + v[:3].scatter_add(0, WHERE, z) + z.gather(0, WHERE[:3]),
    lambda z: F.avg_pool2d(F.conv2d(z.view(1, 1, 2, 3), KERNEL, v[:2], padding=1), 2).flatten(),
    lambda z: F.conv1d(A.view(1, 2, 15), z.view(2, 1, 3), stride=2, dilation=2, groups=2),
    lambda z: F.conv_transpose2d(z.view(1, 2, 1, 3), KERNEL, stride=2),
    lambda z: F.batch_norm(z.view(2, 3), *STATS),
    lambda z: torch.linalg.solve(B, z) + torch.sparse.mm(B.to_sparse(), z[:, None])[:, 0] + z.masked_fill(v > 0, 2.0),
    lambda z: torch.where(v > 0, z, v) + torch.lerp(z, v, 0.3) + (z + 2).abs() + z.float().double(),
]
CONVEX = [
    written_in_place,
    lambda z: z.relu() + z.abs() + F.leaky_relu(z, 0.1) + z.clamp(min=0.2) - z.clamp(max=0.1) + F.prelu(z, P[:1]),
    lambda z: torch.maximum(z, v * z) + torch.max(z.exp(), z.abs()) - torch.minimum(z, v) + F.threshold(z, 0.1, 0.1),
    lambda z: (
        torch.where(z > 0, z, 0.1 * z)
        + z * (z > 0.0)
        + z.sign() * z
        + torch.where((a := z.exp()) >= (b := z * z), a, b)
    ),
    lambda z: torch.where(z.abs() < 0.5, 0.5 * z**2, 0.5 * (z.abs() - 0.25)) + torch.where(z > 0, z**1.5, 0),
    lambda z: z.amax() + z.max() + z.view(2, 3).max(1).values - z.min() + F.max_pool2d(z.view(1, 2, 3), 2, 1)[0, 0],
    lambda z: z.topk(3).values.mean() + z.exp().sort().values[-2:].sum() - z.view(2, 3).topk(2, largest=False)[0].sum(),
    lambda z: z.norm() + z.norm(1) + z.norm(np.inf) + z.view(2, 3).norm(dim=1) + torch.dist(z, v) + z.std() + z.var(),
    lambda z: (z.square().sum() + 1).sqrt() + (z @ B.T @ B @ z).sqrt() + z.norm() ** 2 + z.relu().norm() + z.norm(3),
    lambda z: z @ (B.T @ B) @ z + (z - v) @ (z - v) + (z[0] - 1) * (z[0] + 2) + z[1] ** 2 + z[1] * z[2] + z[2] ** 2,
    lambda z: P * z * z + z * z * z * z + z.relu() ** 2 + z.abs() ** 1.5 + 1 / (z + 2) - (z + 1).sqrt() + 2**z,
    lambda z: z.logsumexp(0) + z.exp().sum().log() + (1 + z.exp()).log() + z.exp().log1p() - z.softmax(0).log(),
    lambda z: (
        F.softplus(30 * z) - F.logsigmoid(z) - z.sigmoid().log() - (1 - z.sigmoid()).log() + z.cosh().log() + F.elu(z)
    ),
    lambda z: (
        (z + 1) * (z + 1).log() + (z + 1) * ((z + 1) / P).log() + torch.xlogy(z + 1, z + 1) - torch.special.entr(z + 1)
    ),
    lambda z: F.cross_entropy(z.view(2, 3), LABELS, P[:3], reduction="none", label_smoothing=0.1),
    lambda z: F.cross_entropy(z, P) + F.nll_loss(z.view(2, 3).log_softmax(1), LABELS) + F.cross_entropy(z, LABELS[0]),
    lambda z: F.mse_loss(z, v) + F.l1_loss(z, v) + F.huber_loss(z, v, delta=0.3) + F.smooth_l1_loss(z, v, beta=0.5),
    lambda z: F.binary_cross_entropy_with_logits(z, P, pos_weight=P) + F.binary_cross_entropy(z.sigmoid(), P),
    lambda z: F.soft_margin_loss(z, v.sign()) + F.multi_margin_loss(z.view(2, 3), LABELS) + F.poisson_nll_loss(z, P),
    lambda z: F.margin_ranking_loss(z, v, v.sign()) + F.hinge_embedding_loss(z, v.sign()),
    lambda z: (
        F.kl_div(z.log_softmax(0), P, reduction="sum") + F.multilabel_soft_margin_loss(z[None], 1.0 * (v > 0)[None])
    ),
    lambda z: F.kl_div(P.log(), z + 1, reduction="sum") + torch.logaddexp(z, v) + torch.hypot(z, v),
    lambda z: torch.linalg.eigvalsh(z[WHERE.view(2, 3)[[0, 1, 0]]] + T[0])[-1] - torch.linalg.eigvalsh(z.diag() + B)[0],
]
NEITHER = [
    lambda z: z.tanh() + F.gelu(3 * z) + F.gelu(3 * z, approximate="tanh") + F.silu(4 * z) + F.mish(4 * z) + z.erf(),
    lambda z: (4 * z).sin() * z.cos() + z.atan() + z.sinh() + z**3 + z / (z.flip(0) - 2) + F.selu(z) + F.celu(z, 0.5),
    lambda z: F.hardswish(4 * z) + F.hardtanh(2 * z) + F.relu6(9 * z) + F.softshrink(z) + F.softsign(z) + z.prod(),
    lambda z: z.softmax(0) + F.layer_norm(z, (6,), v, P) + F.normalize(z, dim=0) + F.group_norm(z[None], 2)[0],
    lambda z: torch.where((z > 0) & ~(z.flip(0) >= 0.3), z, v) + z.sign() + (z < 0).any() + z.clamp(-0.5, 0.5),
    lambda z: F.bilinear(z[:3], z[3:], T, v[:2]),
    lambda z: z @ B @ z,
    lambda z: z @ z - 100 * (z.sum() - 5.5).relu(),
    lambda z: z.topk(2).values[1],
]


def read(function, size=6):
    variable = Input(-np.ones(size), np.ones(size))
    with np.errstate(all="ignore"):
        examples = draw(2, size).tanh()
        return variable, trace(
            lambda z: function(z[0]), [examples], [variable.whole()], {variable: examples.numpy()}
        ).result


def held_to_samples(function, seed=0):
    """Whether it was shown convex, and concave, once its values, range and those claims have passed."""
    variable, result = read(function)
    a, b = torch.from_numpy(np.random.default_rng(seed).beta(0.5, 0.5, (2, 24, 6)) * 1.998 - 0.999)
    points = torch.cat([a, b, (a + b) / 2])
    values = torch.stack([function(point.clone()).flatten() for point in points]).numpy()
    allowed = 1e-7 * (1 + np.abs(values).max())
    assert np.abs(result.at(forward(atoms_of(result), {variable: points.numpy()}).values) - values).max() < allowed
    with np.errstate(all="ignore"):
        assert ((result.range[0] - allowed <= values) & (values <= result.range[1] + allowed)).all()
        claims = [DCPAnalysis(variable).convex(result, sign) for sign in (1, -1)]
    at_a, at_b, middle = np.split(values, 3)
    for claim, sign in zip(claims, (1, -1)):
        assert not claim or (sign * (middle - (at_a + at_b) / 2) < allowed).all()
    return claims


@pytest.mark.parametrize(
    ("function", "shape"),
    [(f, shape) for group, shape in ((AFFINE, (1, 1)), (CONVEX, (1, 0)), (NEITHER, (0, 0))) for f in group],
)
def test_each_spelling_has_torchs_values_and_its_known_shape(function, shape):
    assert tuple(held_to_samples(function)) == shape


UNARY = [
    *(torch.relu, torch.abs, torch.square, torch.neg, torch.tanh, torch.sigmoid, F.softplus, F.elu, F.gelu, torch.sin),
    *(
        lambda u: (u / 4).tanh().exp(),
        lambda u: (u.abs() + 0.1).log(),
        lambda u: (u * u + 0.1).sqrt(),
        lambda u: u**3 / 9,
    ),
    *(
        lambda u: u.norm().expand(6),
        lambda u: u.amax().expand(6),
        lambda u: u.log_softmax(0),
        lambda u: u.clamp(-0.3, 2),
    ),
]
BINARY = [torch.add, torch.sub, torch.mul, torch.maximum, torch.minimum, lambda a, b: torch.where(a > b, a, b / 2)]


def random_function(random, depth):
    if not depth:
        return lambda z: z
    inner, kind = random_function(random, depth - 1), random.random()
    if kind < 0.3:
        W = torch.from_numpy(random.normal(size=(6, 6)) * (random.random((6, 6)) < 0.4))
        W, shift = W.abs() if random.random() < 0.7 else W, random.choice([0, 0.3, 3, -3])
        return lambda z: W @ inner(z) + shift
    if kind < 0.75:
        outer = UNARY[random.integers(len(UNARY))]
        return lambda z: outer(inner(z))
    other, join = random_function(random, random.integers(depth)), BINARY[random.integers(len(BINARY))]
    return lambda z: join(inner(z), other(z))


def test_every_shape_claimed_of_a_random_graph_holds_on_chords():
    claims = [held_to_samples(random_function(np.random.default_rng(seed), 1 + seed % 4), seed) for seed in range(400)]
    assert 100 < sum(convex != concave for convex, concave in claims) < 350


@pytest.mark.parametrize(
    "curve", [*CURVES.values(), *map(power_curve, (2, 3, -1, 0.5)), hinge_curve(1.5)], ids=lambda c: c.name
)
def test_a_curves_derivatives_and_ranges_are_right(curve):
    random = np.random.default_rng(0)
    ends = np.sort(random.normal(size=(2, 300)) * 10 ** random.uniform(-2, 1.3, 300), 0)
    is_positive = curve.least > -math.inf or curve.name in ("barrier", "probability")
    low, high = np.sort(np.abs(ends) % (1 if curve.name == "probability" else math.inf), 0) if is_positive else ends
    points = low + np.linspace(0, 1, 200)[:, None] * (high - low)
    for order in range(3):
        values, (least, most) = curve(points, order), curve.span(low, high, order)
        assert ((least - 1e-12 * (1 + abs(least)) <= values) & (values <= most + 1e-12 * (1 + abs(most)))).all()
        if order:
            step = 1e-6 * np.abs(low)
            slope = (curve(low + step, order - 1) - curve(low - step, order - 1)) / (2 * step)
            assert np.allclose(slope, curve(low, order), rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize(
    ("function", "reason"),
    [
        (lambda z: z.sum() if z[0] > 0 else -z.sum(), "a Python `if`"),
        (lambda z: z.sum() * z[0].item(), r"\.item"),
        (lambda z: z.sum() + math.exp(z[0]), r"\.item"),
        (lambda z: z.sum() + torch.from_numpy(z.detach().numpy())[0], "NumPy"),
        (lambda z: z.sum() + z.tolist()[0], "tolist"),
        (lambda z: torch.tensor([z[0], z[1]]).sum(), "torch.stack"),
        (lambda z: z[z.argsort()][0], "by-products of `sort`"),
        (lambda z: z[z.max(0).indices], "by-products of `max`"),
        (lambda z: (z + torch.randn_like(z)).sum(), "randn_like"),
        (lambda z: z.floor().sum(), "the operator `floor`"),
    ],
)
def test_a_trace_that_would_lie_is_refused_with_its_line(function, reason):
    with torch.random.fork_rng(), pytest.raises(Untraceable, match=rf"{reason}.*\(test_graphs\.py, line \d+\)"):
        read(function)
