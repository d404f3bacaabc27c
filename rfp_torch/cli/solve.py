"""`rfp solve`."""

from argparse import Namespace

from ..api.minimax import minimax
from ..api.solve import solve
from ..games.game import Game
from ..results.plotting import check_picture
from . import in_flags
from .shared import check_outputs, exit_code, print_json, run_file, solver_options, users_code, verdict


def run(options: Namespace) -> int:
    path, colon, name = options.file.rpartition(":")
    path, name = (path, name) if colon and name.isidentifier() else (options.file, "game")
    check_outputs([options.output, options.plot, options.checkpoint], [path])
    if options.plot:
        check_picture(options.plot)
    names = run_file(path)
    game = names.get(name)
    if not isinstance(game, Game):
        others = [f"{path}:{other}" for other, value in names.items() if isinstance(value, Game)]
        fix = f"try {' or '.join(others)}" if others else f"write {name} = rfp.Game(payoff, X, Y)"
        raise ValueError(f"{path} has no Game named {name!r}; {fix}")
    with users_code(path):
        own = {
            name: getattr(options, name)
            for name in ("device", "checkpoint", "verify", "max_evaluations", "compile", "threshold")
        }
        solution = (minimax if options.pure else solve)(game, **own, **solver_options(options))
    if options.output:
        solution.save(options.output)
    if options.json:
        result = {name: getattr(solution, name) for name in ("value", "lower", "upper")} | verdict(solution)
        for player, strategy in (("x", solution.x_strategy), ("y", solution.y_strategy)):
            result[player] = strategy.points[0].tolist() if len(strategy.weights) == 1 else None
            result[f"{player}_strategy"] = {"points": strategy.points.tolist(), "weights": strategy.weights.tolist()}
        costs = {"rounds": len(solution.history), "evaluations": solution.evaluations, "seconds": solution.seconds}
        print_json(result | costs | {"notes": list(solution.notes)})
    else:
        print(in_flags(str(solution), options))
    if options.plot:
        solution.plot(options.plot)
    return exit_code(solution)
