"""Each cone's condensed step against a dense Newton solve of its central-path equations, written out here."""

import numpy as np
import pytest
import torch

from rfp_torch.interior_point.cones import CONES
from rfp_torch.interior_point.constraints import Inequality, MatrixInequality
from rfp_torch.interior_point.kkt import KKTSystem
from rfp_torch.oracles.ranks import ONE_RANK
from samplers.graphs.atoms import Huber, LambdaMax, Norm, PiecewiseLinear, PNorm, SumLargest
from samplers.graphs.curves import CURVES
from samplers.graphs.expressions import Input

SIDE, SIZE, MU = 3, 9, 0.3
INPUT = Input(np.full(SIZE, -np.inf), np.full(SIZE, np.inf))
EYE = torch.eye(SIDE, dtype=torch.float64)


def nonnegative(u, mu, multiplier, slack):
    return u + slack, multiplier * slack - mu


def leaky_relu(u, mu, s, t, a, b):
    return s + t - 1, u + a - b, a * s - mu / 0.8, b * t - mu / 0.8


def huber(u, mu, s, t, a, b):
    return s + t - 1, u - (2 * s - 1) + a - b, a * s - mu / 2, b * t - mu / 2


def two_largest(u, mu, s, t, a, b):
    thresholds = u + a - b
    return s + t - 1, thresholds - thresholds.mean(), a * s - mu, b * t - mu, s.sum()[None] - 2


def norm(u, mu, s, tau, v):
    return v - u, tau - s @ v - mu, v - tau * s


def cubic_norm(u, mu, s, a, multiplier, t):
    return u + a - multiplier * s**0.5, ((s**1.5).sum() - 1) / 1.5 + t, a * s - mu, multiplier * t - mu


def semidefinite(u, mu, S, Z, tau, spectraplex=False):
    U, S, Z = (matrix.reshape(SIDE, SIDE) for matrix in (u, S, Z))
    return U + Z - tau * EYE, (S @ Z + Z @ S) / 2 - mu * EYE, S - S.T, S.trace()[None] - 1 if spectraplex else tau


def largest_eigenvalue(*args):
    return semidefinite(*args, spectraplex=True)


WHOLE = INPUT.whole()
CASES = {
    nonnegative: Inequality(WHOLE, 0),
    leaky_relu: PiecewiseLinear(WHOLE, 0.2, 1.0),
    huber: Huber(CURVES["huber"], WHOLE),
    two_largest: SumLargest(WHOLE, SIZE, 2),
    norm: Norm(WHOLE, width=SIZE),
    cubic_norm: PNorm(WHOLE, SIZE, 3.0),
    semidefinite: MatrixInequality(WHOLE, 0),
    largest_eigenvalue: LambdaMax(WHOLE),
}
# The scalings of the others give Newton's own step only on the central path.
UNSCALED = (nonnegative, leaky_relu, huber, two_largest, cubic_norm)
each_cone = pytest.mark.parametrize("equations", CASES, ids=lambda equations: equations.__name__)


def symmetric(random):
    matrix = random.normal(size=(SIDE, SIDE))
    return (matrix + matrix.T).ravel() / 2


def newton_step(equations, variables, u, mu):
    sizes = [len(variable) for variable in variables]

    def residual(flat):
        return torch.cat([part.flatten() for part in equations(torch.from_numpy(u), mu, *flat.split(sizes))])

    flat = torch.from_numpy(np.concatenate(variables))
    jacobian = torch.autograd.functional.jacobian(residual, flat).numpy()
    return np.split(np.linalg.lstsq(jacobian, -residual(flat).numpy(), rcond=None)[0], np.cumsum(sizes)[:-1])


def on_central_path(equations, random):
    atom, u = CASES[equations], symmetric(random)
    u = {nonnegative: -np.abs(u) - 0.1, semidefinite: u - 5 * EYE.numpy().ravel()}.get(equations, u)
    cone = CONES[type(atom)].centred(atom, u, np.full(atom.size, MU))
    for _ in range(20):
        step = newton_step(equations, cone.variables, u, MU)
        cone = cone.moved(step, 0.9 / max(cone.inverse_largest_step(step), 0.9))
    return atom, cone, u


def test_every_cone_has_its_equations_here():
    assert set(map(type, CASES.values())) == set(CONES)


@each_cone
@pytest.mark.parametrize("seed", range(2))
def test_the_condensed_step_is_newtons(equations, seed):
    random = np.random.default_rng(seed)
    atom, cone, u = on_central_path(equations, random)
    if equations in UNSCALED:
        step = newton_step(equations, cone.variables, u + symmetric(random), MU / 5)
        cone = cone.moved(step, 0.5 / max(cone.inverse_largest_step(step), 1))
    du = symmetric(random)
    found = cone.linearise(u).condense(np.full(atom.size, MU / 3), None).recover(du)
    for part, expected in zip(found, newton_step(equations, cone.variables, u + du, MU / 3), strict=True):
        np.testing.assert_allclose(part, expected, atol=1e-8)


@pytest.mark.parametrize(
    "equations", [nonnegative, leaky_relu, huber, two_largest, norm], ids=lambda equations: equations.__name__
)
def test_a_corrector_leaves_an_error_of_third_order(equations):
    """For equations that are bilinear, as a p-norm's are not. A norm's scaling is exact on the central path."""
    random = np.random.default_rng(3)
    atom, cone, u = on_central_path(equations, random)
    du, mu, linearisation = 1e-3 * symmetric(random), np.full(atom.size, MU), cone.linearise(u)

    def error(step):
        moved = map(torch.from_numpy, cone.moved(step, 1.0).variables)
        return max(part.abs().max() for part in equations(torch.from_numpy(u + du), MU, *moved))

    predictor = linearisation.condense(mu, None).recover(du)
    assert error(linearisation.condense(mu, predictor).recover(du)) < error(predictor) / 30


@each_cone
def test_the_hessian_and_the_right_side_give_the_change_of_slope(equations):
    random = np.random.default_rng(0)
    atom, cone, u = on_central_path(equations, random)
    linearisation, du = cone.linearise(u), symmetric(random)
    condensed = linearisation.condense(np.full(atom.size, MU / 3), None)
    change = cone.moved(condensed.recover(du), 1.0).slope - cone.slope
    kkt = KKTSystem([INPUT], ONE_RANK)
    kkt.add_block(0, 0, np.ones(SIZE))
    linearisation.add_hessian(kkt.add_gram, WHOLE, np.ones(atom.size))
    kkt.factor()
    np.testing.assert_allclose(kkt.solve([du + change - condensed.rhs], refine=False)[0], du, atol=1e-8)


@each_cone
def test_the_largest_step_ends_on_the_boundary(equations):
    random = np.random.default_rng(1)
    atom, cone, u = on_central_path(equations, random)
    step = cone.linearise(u).condense(np.zeros(atom.size), None).recover(5 * symmetric(random))

    def room(variables):
        if equations is norm:
            return min(1 - np.linalg.norm(variables[0]), variables[1][0] - np.linalg.norm(variables[2]))
        if equations is cubic_norm:
            return min(np.concatenate(variables).min(), 2 ** (2 / 3) - variables[0].max())
        if equations in UNSCALED:
            return np.concatenate(variables).min()
        return min(np.linalg.eigvalsh(matrix.reshape(SIDE, SIDE))[0] for matrix in variables[:2])

    longest = 1 / cone.inverse_largest_step(step)
    assert room(cone.moved(step, 0.999 * longest).variables) > 0 > room(cone.moved(step, 1.001 * longest).variables)


@pytest.mark.parametrize("equations", [leaky_relu, huber, two_largest, norm, cubic_norm, largest_eigenvalue])
def test_the_minorant_lies_below_the_atom_everywhere(equations):
    random = np.random.default_rng(2)
    atom, cone, u = on_central_path(equations, random)
    slope, drop = cone.minorant(u, atom.value(u))
    for v in (scale * symmetric(random) for scale in np.geomspace(0.01, 100, 50)):
        assert (atom.value(u) - drop + atom.total(slope * (v - u)) <= atom.value(v) + 1e-12).all()
