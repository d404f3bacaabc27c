"""`rfp matrix`."""

from argparse import Namespace

from ..applications.matrix import matrix_game
from ..formats.tables.reader import read_table
from .shared import exit_code, print_json, print_table, solver_options, tell, verdict

LEAST_SHOWN = 5e-7  # a smaller probability would print as zero


def run(options: Namespace) -> int:
    table = read_table(options.file, options.layout, options.sheet)
    tell(table.notes)
    if options.eps is None:
        options.eps = max(1e-4, 1e-12 * float(abs(table.values).max()))
    result = matrix_game(table.values, rows=options.rows, **solver_options(options))
    labels = {"rows": table.rows, "columns": table.columns}
    strategies = {"row_strategy": result.row_strategy.tolist(), "column_strategy": result.column_strategy.tolist()}
    solution = result.solution
    if options.json:
        bounds = {"value": result.value, "lower": result.lower, "upper": result.upper}
        print_json(bounds | verdict(solution) | labels | strategies | {"row_player": options.rows})
        return exit_code(solution)
    print(f"a {len(table.rows)} × {len(table.columns)} game in which the row player {options.rows}s")
    print(f"value  {result.value:.10g}  in [{result.lower:.10g}, {result.upper:.10g}]")
    print(f"gap    {result.gap:.3g}  ({solution.certificate}; {solution.status} by {solution.method})")
    for (side, names), chances in zip(labels.items(), strategies.values()):
        played = [["", name, f"{chance:.6f}"] for name, chance in zip(names, chances) if chance >= LEAST_SHOWN]
        print(f"\n{side}: {len(played)} of {len(names)} are played")
        print_table(played)
    return exit_code(solution)
