"""Four chains in many dimensions, against known moments."""

import numpy as np
import pytest
import torch

import samplers as s
from samplers.reports.targets import Target, gaussian
from tests.helpers import has_moments, long, needs_compiler
from tests.problems import games, wide_targets

pytestmark = needs_compiler


def spiked(n):
    """Far from the origin, with one long and one thin direction."""
    axes, widths = torch.linalg.qr(games.normals(0)(n, 2)).Q, torch.tensor([100, 0.01], dtype=torch.float64)

    def energy(z):
        return ((z - 1e4).square().sum(-1) + (((z - 1e4) @ axes).square() * (widths**-2 - 1)).sum(-1)) / 2

    return Target(s.Reals(n), energy, 1e4, 1 + axes.square() @ (widths**2 - 1))


def sharp_in_a_ball(n):
    return Target(s.Ball(torch.zeros(n), 1), lambda z: 5e5 * (z - 0.05).square().sum(-1), 0.05, 1e-6)


def skewed_simplex(n):
    """With one face given many times over, which pushes the analytic centre aside, and widths from 1e-3 to 1e3."""
    widths = np.geomspace(1e-3, 1e3, n)
    rows = np.r_[[1 / widths], -np.eye(n)[:1].repeat(600, 0) - 1e-9 * np.eye(n)[1 + np.arange(600) % (n - 1)]]
    return Target(s.Polytope(rows, np.eye(1, 601)[0], bounds=(0, None)), None, widths / (n + 1))


@pytest.mark.parametrize(
    ("build", "size", "kernel"),
    [
        (wide_targets.uneven_dirichlet, 200, "auto"),
        (wide_targets.truncated_gaussian, 200, "nuts"),
        (spiked, 150, "auto"),
        (gaussian, 70, "auto"),
        (sharp_in_a_ball, 65, "auto"),
        long(lambda n: gaussian(n, 1e12), 70, "auto"),
        (skewed_simplex, 70, "auto"),
        long(wide_targets.uneven_dirichlet, 2000, "auto"),
        long(wide_targets.truncated_gaussian, 2000, "auto"),
    ],
)
def test_four_chains_mix(build, size, kernel):
    target = build(size)
    result = s.sample(target.energy, target.space, chains=4, draws=1000, kernel=kernel, seed=0)
    assert result.compiled and result.ess.min() > 150
    has_moments(result.points[..., :: size // 20], *(thinned(m, size) for m in (target.mean, target.variance)))


def thinned(moment, size):
    return None if moment is None else torch.as_tensor(moment).expand(size)[:: size // 20]


@pytest.mark.parametrize("energy", [lambda z: z.sum(-1), lambda z: z[..., 1:].square().sum(-1)])
def test_an_improper_density_is_an_error(energy):
    with pytest.raises(s.UnboundedSetError, match="improper"):
        s.sample(energy, s.Reals(80), chains=4, draws=10, seed=0)


@pytest.mark.filterwarnings("ignore::samplers.SamplingWarning")
@pytest.mark.parametrize("energy", [None, lambda z: -z.log().sum(-1)])
def test_no_square_matrix_is_made(energy):
    space = s.Simplex(30_000 if energy is None else 600)
    result = s.sample(energy, space, chains=2, draws=4, seed=0)
    assert space.contains(result.points).all() and "basis" not in vars(space)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::samplers.SamplingWarning")
def test_a_density_that_is_flat_along_most_axes_is_not_called_improper():
    result = s.sample(lambda z: z.abs().amax(-1), s.Reals(420), chains=4, draws=20, seed=0)
    assert result.points.abs().max() < 1000
