import io
import shutil
import warnings
from pathlib import Path

import openpyxl
import pytest
import torch

import rfp_torch as rfp
from rfp_torch.analysis.analyse import Inquiry, analyse
from rfp_torch.context import Context
from rfp_torch.games.placed import PlacedGame
from rfp_torch.oracles.budget import Budget, Limits
from rfp_torch.oracles.oracle import Oracle
from rfp_torch.oracles.ranks import ONE_RANK
from rfp_torch.oracles.sampling import Sampling
from rfp_torch.responses.convexity import ByPlanes, InBatches
from rfp_torch.responses.population import PopulationSearch
from samplers.api.comparison import moment_errors
from samplers.core.tensors import own_autograd
from samplers.functions.batched import MEMORY

ROOT = Path(__file__).resolve().parents[1]
G = torch.tensor([[3.0, -1.0], [-2.0, 1.0]], dtype=torch.float64)
G_X, G_Y = [3 / 7, 4 / 7], [2 / 7, 5 / 7]
LINE, PAIR = rfp.Box([-1], [1]), rfp.Simplex(2)
# Of the few thousand moments that the tests compare, a right sampler puts one past this about once in a hundred runs.
SIGMAS = 4.7

needs_compiler = pytest.mark.skipif(not shutil.which("c++"), reason="there is no C++ compiler")


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


def bilinear(A):
    A = torch.as_tensor(A, dtype=torch.float64)
    return rfp.Game(lambda x, y: (x @ A * y).sum(-1), rfp.Simplex(A.shape[0]), rfp.Simplex(A.shape[1]))


def context_of(game, eps=1e-4, kernel="auto", seed=0, search=None, inquiry=None):
    """What the pipeline hands to a method."""
    placed, budget = PlacedGame.of(game, None), Budget(Limits(0.0))
    oracle, search = Oracle(placed, budget, ONE_RANK, MEMORY), search or PopulationSearch()
    with own_autograd():
        structure = analyse(oracle, inquiry or Inquiry(probe=True, depth=search.probe))
    is_scarce = not isinstance(search, PopulationSearch)
    oracle.configure(search.probe, remember=is_scarce)
    sampling = Sampling(torch.Generator().manual_seed(seed), kernel)
    return Context(placed, structure, oracle, budget, sampling, search, ByPlanes() if is_scarce else InBatches(), eps)


def brackets(solution, value, eps):
    assert solution.status == "converged"
    assert solution.lower - 1e-9 * eps <= value <= solution.upper + 1e-9 * eps
    assert solution.lower <= solution.value <= solution.upper
    assert solution.gap <= eps


def stopped(status, *args, **options):
    """A solve that must stop short, and warn of it."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        solution = rfp.solve(*args, **options)
    assert solution.status == status
    assert [(warning.category, status in str(warning.message)) for warning in caught] == [
        (rfp.ConvergenceWarning, True)
    ]
    return solution


def has_moments(points, mean, variance=None):
    errors = moment_errors(points, mean, variance)
    assert max(error for error in errors if error is not None) < SIGMAS, errors


def same_answer(a, b):
    assert (a.value, a.lower, a.upper, len(a.history)) == (b.value, b.lower, b.upper, len(b.history))
    for first, second in ((a.x_strategy, b.x_strategy), (a.y_strategy, b.y_strategy)):
        assert torch.equal(first.points, second.points)
        assert torch.equal(first.weights, second.weights)


def long(*values):
    """A case that only `make test-long` runs. Every test keeps at least one quick case."""
    return pytest.param(*values, marks=pytest.mark.long)


def with_long(values, *slow):
    """The cases, of which only `make test-long` runs the slow ones."""
    assert set(slow) < set(values)
    return [long(value) if value in slow else value for value in values]


def seeds_with(quick, count):
    return [*range(quick), *map(long, range(quick, count))]


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(buffer := io.BytesIO())
    return buffer.getvalue()
