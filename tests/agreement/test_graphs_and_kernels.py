"""A graph, and the kernel that is compiled from it, give torch's values far from where they were traced."""

import numpy as np
import pytest
import torch

import samplers
from samplers.chains.ensemble import first_frame
from samplers.compiled.binding import Binding, Block
from samplers.compiled.charts import TracedPotential
from samplers.compiled.library import NotCompiled, library
from samplers.compiled.program import Program as Instructions
from samplers.densities.energy import Energy
from samplers.densities.potentials import Potential
from samplers.graphs.atoms import atoms_of
from samplers.graphs.expressions import Input, Untraceable, as_expr
from samplers.graphs.passes import forward
from samplers.graphs.tracing import trace
from samplers.kernels.base import Tuning
from samplers.kernels.hit_and_run import HitAndRun
from tests.helpers import needs_compiler

from .campaign import lengths, share_checked
from .programs import SIZE, Program

pytestmark = pytest.mark.filterwarnings("ignore")
UNDERFLOW = -700  # a logarithm below which torch's own result has lost digits


def traced(program):
    """The input and the trace, or None if the program is refused or is undefined at its examples."""
    variable, examples = Input(-np.ones(SIZE), np.ones(SIZE)), program.examples
    if not np.isfinite(program.values(examples)).all():
        return None
    try:
        with np.errstate(all="ignore"):
            return variable, trace(
                lambda z: program(z[0]), [examples], [variable.whole()], {variable: examples.numpy()}
            )
    except Untraceable:
        return None


def has_all_digits(program):
    """Where torch's own steps neither underflow nor overflow."""
    if not program.takes_logarithm:
        return np.ones(len(program.points), bool)
    logs = torch.stack([program.step(program.scale * point).log().abs().max() for point in program.points])
    return (logs < -UNDERFLOW).numpy()


def assert_close(program, found, expected, rounding):
    misses = ~(np.abs(found - expected) <= 1e-9 * np.abs(expected) + 1e-9 + rounding)
    assert not misses.any(), f"{program}: {found[misses][:3]} for {expected[misses][:3]}"


@lengths
def test_the_graph_is_torch_s_function(is_long):
    def check(seed):
        program = Program(seed)
        if not (found := traced(program)):
            return False
        (variable, graph), expected = found, program.values(program.points)
        with np.errstate(all="ignore"):
            at = forward(atoms_of(graph.result), {variable: program.points.numpy()})
            values = np.broadcast_to(graph.result.at(at.values)[..., 0], expected.shape)
            low, high = graph.result.range
        # A graph that is NaN claims nothing. Only the kernels must skip a dropped entry that is not finite.
        counted = np.isfinite(expected) & ~np.isnan(values) & has_all_digits(program)
        assert_close(program, values[counted], expected[counted], graph.rounding)
        assert_close(program, expected[counted].clip(low, high), expected[counted], graph.rounding)
        return counted.any()

    assert share_checked(check, 300, is_long) > 0.6


@needs_compiler
@lengths
def test_the_compiled_potential_is_the_eager_one(is_long):
    space = samplers.Box(-torch.ones(SIZE), 1)
    potential = Potential(Energy(), space, "indicator", first_frame(space, "indicator"))

    def check(seed):
        program = Program(seed)
        if not (found := traced(program)):
            return False
        (variable, graph), own = found, found[0].whole()
        try:
            instructions = Instructions(variable, graph.checked_result, as_expr(np.zeros(1)), own[:0], own)
        except NotCompiled:
            return False
        binding = Binding(TracedPotential(instructions, None, slice(None)), library(), 1)
        position = potential.frame.lower(program.points)
        values = binding.run(HitAndRun(), position, potential, Tuning(1.0, 1), Block()).state.value.numpy()
        expected, counted = program.values(potential.frame.lift(position)), has_all_digits(program)
        is_finite = np.isfinite(expected)
        assert_close(program, values[counted & is_finite], expected[counted & is_finite], graph.rounding)
        assert np.isinf(values[counted & ~is_finite]).all(), f"{program}: a density where torch has none"
        return True

    assert share_checked(check, 300, is_long) > 0.6
