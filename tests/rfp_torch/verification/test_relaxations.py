"""Relaxations and CROWN's planes against dense samples."""

import numpy as np
import pytest

from rfp_torch.verification.relaxations import relax
from samplers.graphs.atoms import (
    Heaviside,
    LogSumExp,
    Multiply,
    Norm,
    SmoothElementwise,
    SumLargest,
    atoms_of,
)
from samplers.graphs.curves import CURVES, hinge_curve, power_curve
from samplers.graphs.expressions import Input
from samplers.graphs.passes import forward
from tests.rfp_torch.verification.planes import planes_below
from tests.samplers.graphs import test_graphs as graphs


def free(size):
    return Input(np.full(size, -np.inf), np.full(size, np.inf)).whole()


ATOMS = [
    *(
        SmoothElementwise(curve, free(6))
        for curve in (*CURVES.values(), *map(power_curve, (2, 3, -1, 0.5)), hinge_curve(1.5))
    ),
    *(
        Heaviside(free(6)),
        Multiply(free(6), free(6)),
        SumLargest(free(6), 3),
        SumLargest(free(6), 6, 2),
        LogSumExp(free(6), width=3),
    ),
    Norm(free(6), width=3),
]


@pytest.mark.parametrize("atom", ATOMS, ids=lambda atom: atom.name)
def test_a_relaxation_holds_on_any_interval(atom):
    random, ranges, samples = np.random.default_rng(0), [], []
    for _ in atom.args:
        middle = (
            random.normal(size=(400, 6))
            * 10 ** random.uniform(-2, 1, (400, 1))
            * random.choice([0, 1, 1, 1e4], (400, 1))
        )
        reach = 10 ** random.uniform(-3, 1, (400, 6)) * random.choice([0, 1e-12, 1, 1, 1, 1e9], (400, 1))
        is_positive = isinstance(atom, SmoothElementwise) and (atom.curve.least > -np.inf or atom.name == "barrier")
        low = np.abs(middle) if is_positive else middle - reach
        ranges.append((low, low + 2 * reach))
        samples.append(np.clip(low + 2 * reach * random.uniform(-0.1, 1.1, (200, 400, 6)), *ranges[-1]))
    with np.errstate(all="ignore"):
        held, values = relax(atom, *ranges), atom.value(*samples)
        terms = [atom.total(slope * u) for slope, u in zip(held.slopes, samples)]
        left, blur = values - sum(terms), 1e-15 * (np.abs(values) + sum(map(np.abs, terms)))
        assert not ((left < held.below - blur) | (left > held.above + blur)).any()
        assert np.isfinite(held.above - held.below + 0 * left).mean() > 0.6


@pytest.mark.parametrize("number", range(len(graphs.CONVEX + graphs.NEITHER)))
def test_planes_lie_below_every_spelling_and_close_in_on_it(number):
    function, random = (graphs.CONVEX + graphs.NEITHER)[number], np.random.default_rng(number)
    variable, result = graphs.read(lambda z: function(z).sum())
    middle, reach = random.uniform(-0.5, 0.5, (40, 6)), np.geomspace(1e-6, 0.49, 40)[:, None] * random.random((40, 6))
    places = random.uniform(-1.3, 1.3, (100, 40, 6)).clip(-1, 1)
    values = result.at(forward(atoms_of(result), {variable: (middle + reach * places).reshape(-1, 6)}).values).reshape(
        100, 40
    )
    for sign in (1, -1):
        heights, slopes = planes_below(result, variable, sign, middle - reach, middle + reach)
        above = sign * values - heights - (slopes * places).sum(-1)
        assert not (above < -1e-12).any() and np.median(above[:, :5]) < 1e-3
