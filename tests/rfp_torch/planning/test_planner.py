"""Plans from made-up structures: no payoff is called, and no clock is read."""

from dataclasses import replace

import pytest

import rfp_torch as rfp
from rfp_torch.analysis.structure import Structure
from rfp_torch.games.placed import PlacedGame
from rfp_torch.planning.goals import FixedPair, OneDesign, SaddlePoint
from rfp_torch.planning.options import Options
from rfp_torch.planning.planner import plan
from rfp_torch.responses.convexity import ByChords, ByPlanes, InBatches
from rfp_torch.responses.population import PopulationSearch
from rfp_torch.responses.sequential import SequentialSearch
from samplers.functions.cost import CallCost
from samplers.graphs.expressions import Untraceable
from tests.problems import games

BLACK_BOX = Structure(untraceable=Untraceable("a test"))
CUBE = games.cube(5)
PAIR = FixedPair(*[rfp.Strategy(CUBE.center[None], [1.0])] * 2)
SADDLE_POINT = SaddlePoint()


def planned(structure=BLACK_BOX, goal=SADDLE_POINT, X=CUBE, **options):
    game = rfp.Game(lambda x, y: pytest.fail("planning called the payoff"), X, CUBE)
    return plan(PlacedGame.of(game, None), structure, Options(**options), goal)


@pytest.mark.parametrize(
    ("arguments", "names"),
    [
        ({}, "extragradient annealed mixed"),
        ({"structure": replace(BLACK_BOX, differentiable=False)}, "annealed mixed"),
        ({"kernel": "nuts"}, "annealed mixed"),
        ({"max_evaluations": 500}, "extragradient cutting_plane mixed"),
        ({"max_evaluations": 100}, "extragradient mixed"),
        ({"goal": OneDesign()}, "extragradient annealed exchange"),
        ({"goal": OneDesign(), "X": games.cube(100), "method": "mixed"}, "local"),
        ({"goal": PAIR}, "measure audit"),
    ],
)
def test_the_order_of_methods(arguments, names):
    assert [method.name for method in planned(**arguments).methods] == names.split()


def test_only_the_cost_of_a_row_lets_the_clock_size_a_search():
    fixed, by_row = (planned(replace(BLACK_BOX, cost=cost)) for cost in (CallCost(1.0, 1e-5), CallCost(0.0, 0.01)))
    assert fixed == planned() and fixed.search == PopulationSearch() and not fixed.notes
    assert isinstance(by_row.search, SequentialSearch) and "10 ms" in by_row.notes[0]


def test_a_method_that_samples_keeps_its_batches_on_a_budget():
    chosen = planned(max_evaluations=30_000)
    searches, tests = zip(*((type(stage.search), type(stage.convexity)) for stage in chosen.stages))
    assert searches == (SequentialSearch, SequentialSearch, PopulationSearch, SequentialSearch)
    assert tests == (ByPlanes, ByChords, InBatches, ByPlanes)


def test_what_cannot_be_planned():
    assert not planned(X=rfp.Reals(2)).stages
    for goal in (SaddlePoint(), PAIR):
        with pytest.raises(rfp.PayoffError, match="needs the payoff's graph, but it uses a test"):
            planned(goal=goal, verify=True)
