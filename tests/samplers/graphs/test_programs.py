"""Whatever is traced of a random program is the program: its graph, curvature, relaxations and compiled form."""

import math
import shutil
from contextlib import suppress
from functools import cache

import numpy as np
import pytest
import torch

import samplers
from samplers.chains.ensemble import first_frame
from samplers.compiled.compiler import Compiler
from samplers.densities.energy import Energy
from samplers.densities.potentials import Potential
from samplers.graphs.atoms import atoms_of
from samplers.graphs.curvature import DCPAnalysis
from samplers.graphs.expressions import Input, Untraceable
from samplers.graphs.passes import forward
from samplers.graphs.tracing import trace
from samplers.kernels.base import Tuning
from samplers.kernels.hit_and_run import HitAndRun
from tests.helpers import long
from tests.rfp_torch.verification.planes import planes_below

from .programs import SIZE, Program

BLOCK = 50
blocks = pytest.mark.parametrize("block", [0, 1, *map(long, range(2, 40))])
pytestmark = pytest.mark.filterwarnings("ignore")


@cache
def traced(block):
    """The programs that are read with a bound on their rounding, with their graphs and their values at the points."""
    found = []
    for program in map(Program, range(block * BLOCK, (block + 1) * BLOCK)):
        variable, examples = Input(-np.ones(SIZE), np.ones(SIZE)), program.points[-2:]
        with suppress(Untraceable), np.errstate(all="ignore"):
            graph = trace(lambda z, f=program: f(z[0]), [examples], [variable.whole()], {variable: examples.numpy()})
            values = np.array([float(program(point)) for point in program.points])
            if graph.rounding < math.inf and np.isfinite(values).all():
                found.append((program, variable, graph, values, graph.rounding + 1e-7 * (1 + values.max())))
    assert len(found) > BLOCK // 3
    return found


@blocks
def test_the_graph_and_its_range(block):
    for program, variable, graph, values, allowed in traced(block):
        found = graph.result.at(forward(atoms_of(graph.result), {variable: program.points.numpy()}).values)
        assert np.abs(found[..., 0] - values).max() <= allowed
        with np.errstate(all="ignore"):
            assert graph.result.range[0] - allowed <= values.min() and values.max() <= graph.result.range[1] + allowed


@blocks
def test_the_curvature(block):
    for program, variable, graph, values, allowed in traced(block):
        with np.errstate(all="ignore"):
            signs = [sign for sign in (1, -1) if DCPAnalysis(variable).convex(graph.result, sign)]
        middles = np.array(
            [float(program(point)) for point in (program.points + program.points.roll(7, 0)) / 2 if signs]
        )
        assert all((sign * (middles - (values + np.roll(values, 7)) / 2) <= 2 * allowed).all() for sign in signs)


@blocks
def test_the_relaxations(block):
    for program, variable, graph, values, allowed in traced(block):
        points, random = program.points.numpy(), np.random.default_rng(0)
        low, high = ((points + sign * 10 ** random.uniform(-4, 0, points.shape)).clip(-1, 1) for sign in (-1, 1))
        for sign in (1, -1) if graph.result.terms else ():
            heights, slopes = planes_below(graph.result, variable, sign, low, high)
            below = heights + (slopes * (2 * points - low - high) / (high - low)).sum(-1)
            assert not (below > sign * values + allowed).any()


class Graphed(Energy):
    zero = affine = False

    def __init__(self, program):
        self.program = program

    def __call__(self, points):
        return torch.stack(list(map(self.program, points)))

    def graph(self, point, examples, given, entries):
        with np.errstate(all="ignore"):
            return trace(lambda z: self.program(z[0]), [examples], [point], given).result.reshape(1), None


@pytest.mark.skipif(not shutil.which("c++"), reason="there is no compiler")
@blocks
def test_the_compiled_form(block):
    space, generator, compiled = samplers.Box(-torch.ones(SIZE), 1), torch.Generator().manual_seed(0), 0
    frame = first_frame(space, "indicator")
    for program, _, _, _, allowed in traced(block):
        potential = Potential(Graphed(program), space, "indicator", frame)
        position = torch.linalg.solve(
            frame.axes.T, (program.points.flip(0) * (1 - 1e-9) - frame.origin).T
        ).T.contiguous()
        if steps := Compiler(True).steps(HitAndRun(), position, potential, Tuning(1.0, 1), generator, count=0):
            compiled += 1
            assert (steps.state.value - potential.value(position)).abs().max() <= allowed
    assert compiled > BLOCK // 5
