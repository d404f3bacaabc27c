"""`rfp cover`."""

from argparse import Namespace

import numpy as np

from ..applications.cover.submodular import submodular_cover
from ..formats.or_library import read_set_cover
from .shared import exit_code, print_json, solver_options, tell, verdict

COSTS = {"linear": None, "sqrt": np.sqrt, "log": np.log1p}


def run(options: Namespace) -> int:
    sets, costs, notes = read_set_cover(options.file)
    tell(notes)
    result = submodular_cover(sets, costs, concave=COSTS[options.cost], **solver_options(options))
    columns, solution = [at + 1 for at in result.cover], result.solution
    if options.json:
        figures = {"lower_bound": result.lower_bound, "cover": columns, "cost": result.cost, "ratio": result.ratio}
        print_json(figures | verdict(solution))
    else:
        print(
            f"lower bound  {result.lower_bound:.10g}  ({solution.certificate}; {solution.status} by {solution.method})"
        )
        print(f"cost         {result.cost:.10g}")
        print(f"ratio        {result.ratio:.4f}  (the cover is within this factor of the best)")
        print(f"cover        {len(columns)} of {len(sets)} columns: {' '.join(map(str, columns))}")
    return exit_code(solution)
