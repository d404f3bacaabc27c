"""Each local solver and each search policy, on costs whose minima are known."""

import pytest
import torch

import rfp_torch as rfp
from rfp_torch.certificates.empirical import audit_effort
from rfp_torch.responses.local.adam import Adam
from rfp_torch.responses.local.auto_pgd import AutoPGD
from rfp_torch.responses.local.base import descend
from rfp_torch.responses.local.evolution import EvolutionStrategy
from rfp_torch.responses.local.lbfgs import LBFGS
from rfp_torch.responses.local.momentum import MomentumDescent
from rfp_torch.responses.local.spectral import SpectralProjectedGradient
from rfp_torch.responses.multistart import Restart, multistart
from rfp_torch.responses.population import PopulationSearch
from rfp_torch.responses.sequential import SequentialSearch
from tests.helpers import LINE, context_of, tensor
from tests.problems import games

TARGET = tensor([0.5, -0.2, 1.4])
POLICIES = [PopulationSearch(), SequentialSearch()]


def cost_of(function, space, search=None):
    context = context_of(rfp.Game(lambda x, y: function(x), space, rfp.Box([0], [0])), search=search)
    return context.players[0].cost(tensor([0.0]))


def wells(z):
    """The deeper of its two minima is on the left."""
    return (4 * z**4 - 4 * z**2 + 0.4 * z).sum(-1)


@pytest.mark.parametrize(
    "solver",
    [
        MomentumDescent(100),
        AutoPGD(100),
        SpectralProjectedGradient(30, 1e-9),
        EvolutionStrategy(200, 0.3),
        LBFGS(60),
    ],
    ids=lambda solver: type(solver).__name__,
)
@pytest.mark.parametrize("space", [games.cube(3), rfp.Simplex(3), rfp.Ball([0, 0, 0], 1)], ids=repr)
def test_a_solver_ends_near_the_projection(solver, space):
    cost = cost_of(lambda z: (z - TARGET).square().sum(-1), space)
    starts = space.spread_points(1 if isinstance(solver, LBFGS) else 3, cost.generator)
    found, least = descend(solver, cost, starts), cost(space.project(TARGET[None]))
    assert space.contains(found.points).all() and torch.allclose(found.values, cost(found.points))
    assert (found.values >= least - 1e-12).all() and found.least < least + 0.01


def test_adam_on_a_box():
    """Its steps are scaled by coordinate, so a projection undoes none of their progress only on a box."""
    cost = cost_of(lambda z: (z - TARGET).square().sum(-1), games.cube(3))
    assert torch.allclose(
        descend(Adam(200, 0.1), cost, tensor([[-0.5, 0.5, 0.5]])).points, TARGET.clamp(-1, 1), atol=0.01
    )


def test_a_multistart_keeps_distinct_minima_and_can_stop_early():
    cost, solver = cost_of(wells, LINE), SpectralProjectedGradient(30, 1e-12)
    restarts = [Restart(lambda _, at=at: tensor([[at]]), solver) for at in (0.69, 0.67, -0.72)]
    assert multistart(cost, restarts).points[:, 0].tolist() == pytest.approx([-0.7309, 0.6806], abs=1e-3)
    assert multistart(cost, restarts, enough=0).points[:, 0].tolist() == pytest.approx([0.6806], abs=1e-3)


@pytest.mark.parametrize("search", POLICIES, ids=lambda search: type(search).__name__)
def test_a_search_leaves_a_shallow_valley(search):
    cost, least = cost_of(wells, games.cube(2), search), 2 * wells(torch.linspace(-1, 1, 20001)[:, None]).min()
    found = search.audit(cost, tensor([[0.68, 0.68]]), audit_effort(2), 1e-3)
    assert found.least == pytest.approx(float(least), abs=1e-3)
