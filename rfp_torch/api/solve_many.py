"""`solve_many`: a game for each row of the data."""

import time
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Unpack

import torch

from samplers.core.errors import PayoffError
from samplers.geometry.convex_set import check_set
from samplers.sets.box import Box

from ..games.batch import Batch, columns_of
from ..planning.options import BatchOptions, Options, SolveOptions
from ..results.solution import Solution
from ..results.status import ConvergenceWarning, Status
from ..results.strategy import pure
from ..running.batches import failure, solved

UNSHARED = SolveOptions.__annotations__.keys() - BatchOptions.__annotations__.keys()


def solve_many(
    payoff: Callable[..., Any], X: Any, Y: Any, data: Any, **options: Unpack[BatchOptions]
) -> list[Solution]:
    """Solve `payoff(x, y, row)` for each row of `data`, a tensor or a tuple or dict of them, with `solve`'s options.

    `X` and `Y` are sets, or functions from a row to a set; for games of one player, `Y` may be None. Each solution has
    its own status, and a game that cannot be evaluated is `failed`. `max_seconds` is for them all, and the other
    budgets are for each.

        solve_many(lambda x, y, A: x @ A @ y, Simplex(3), Simplex(3), torch.randn(256, 3, 3))
    """
    for name, given in options.items():
        if name in UNSHARED and given is not None and given is not False:
            raise ValueError(f"solve_many takes no {name}, which belongs to one game; use solve")
    started, checked = time.perf_counter(), Options.of("solve_many", options)
    if not callable(payoff):
        raise ValueError(f"give a payoff of x, y and a row of the data, not {type(payoff).__name__}")
    columns, assembled = columns_of(data)
    everything = Batch(payoff, ([], []), tuple(part.detach() for part in columns), assembled)
    Y, spaces, failures = Box([0.0], [0.0]) if Y is None else Y, {}, {}
    for at in range(len(everything.data[0])):
        try:
            spaces[at] = [
                check_set(name, sets(everything.row(at)) if callable(sets) else sets)
                for name, sets in zip("XY", (X, Y))
            ]
        except ValueError as error:
            nothing = pure(torch.zeros(0, dtype=torch.float64, device="cpu"))
            failures[at] = failure(nothing, nothing, Status.FAILED, str(error))
    batch = replace(
        everything,
        spaces=([pair[0] for pair in spaces.values()], [pair[1] for pair in spaces.values()]),
        data=tuple(part[list(spaces)] for part in everything.data) if failures else everything.data,
    )
    found = failures | dict(zip(spaces, solved(batch, checked, started)))
    return _warned([found[at] for at in range(len(found))])


def _warned(solutions: list[Solution]) -> list[Solution]:
    short = [at for at, solution in enumerate(solutions) if solution.status != Status.CONVERGED]
    if short and all(solution.status == Status.FAILED for solution in solutions):
        raise PayoffError(f"every game failed; for the first, {solutions[0].notes[0]}")
    if short:
        first = f"game {short[0]} at {solutions[short[0]].status}"
        warnings.warn(
            f"{len(short)} of {len(solutions)} games stopped short; {first}", ConvergenceWarning, stacklevel=3
        )
    return solutions
