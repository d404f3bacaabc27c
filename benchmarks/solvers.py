"""Every method and every outside peer, on the same games: the time to an independently computed gap."""

import math
import statistics

import torch
from matplotlib.figure import Figure

from rfp_torch.methods import METHODS
from tests.problems import games

from . import peers
from .report import ROOT, SEEDS, publish, time_to, timed

TARGETS, LIMIT = (1e-2, 1e-4, 1e-6), 6.0
GAMES = {
    "softplus networks, 16 + 16": lambda seed: games.softplus_networks(16, seed),
    "softplus networks, 100 + 100": lambda seed: games.softplus_networks(100, seed),
    "ReLU networks, 5 + 5": lambda seed: games.convex_networks(5, seed),
    "ReLU networks, 16 + 16": lambda seed: games.convex_networks(16, seed),
    "weighted errors, 10 + 20": lambda seed: games.weighted_errors(20, seed),
    "values only, 5 + 5": lambda seed: games.black_box(5, seed, membership=False),
    "membership only, 10 + 10": lambda seed: games.black_box(10, seed, values=False),
    "values and membership, 10 + 10": lambda seed: games.black_box(10, seed),
    "robust Markowitz, 27 + 6": games.markowitz,
    "matrix, 10 + 10": lambda seed: games.matrix(10, seed),
    "matrix, 100 + 100": lambda seed: games.matrix(100, seed),
}
PEERS = {
    "DSP": (peers.dsp, ("matrix", "networks", "errors", "markowitz")),
    "HiGHS": (peers.highs, ("matrix",)),
    "Nashpy": (peers.nashpy, ("matrix",)),
}


def ours(instances, method):
    """The median over the seeds for each target. After a miss on the first seed, the rest count as misses."""
    times = []
    for eps in TARGETS:
        runs = (time_to(known, eps, LIMIT, method=method, seed=seed) for seed, known in enumerate(instances))
        first = math.inf if math.inf in times else next(runs)
        times.append(first if first == math.inf else statistics.median([first, *runs]))
    return times


def theirs(instances, solver):
    runs = []
    solver(instances[0].parts)  # its imports are not timed
    for known in instances:
        seconds, pair = timed(solver, known.parts)
        # An interior-point answer is a hair outside the sets.
        pair = [
            space.project(torch.tensor(z)[None])[0] if space.can("project") else torch.tensor(z)
            for space, z in zip((known.game.X, known.game.Y), pair)
        ]
        runs.append([seconds if known.gap(*pair) <= eps else math.inf for eps in TARGETS])
    return list(map(statistics.median, zip(*runs)))


def contest(build):
    instances, results = [build(seed) for seed in SEEDS], {}
    for method in ("auto", *(name for name in METHODS if name not in ("mixed", "population"))):
        try:
            results[method] = ours(instances, method)
        except ValueError as error:
            if "cannot take this game" not in str(error):
                raise
    for name, (solver, kinds) in PEERS.items():
        if set(kinds) & set(instances[0].parts):
            results[name] = theirs(instances, solver)
    if "regret" in instances[0].parts:
        trail = list(peers.nested_scipy(instances[0], LIMIT))
        results["nested SciPy"] = [min((t for t, off in trail if off <= eps), default=math.inf) for eps in TARGETS]
    return results


def rows(results):
    for name, build in GAMES.items():
        results[name] = found = contest(build)
        reached = {method: times for method, times in found.items() if times[0] < math.inf}
        for at, (method, times) in enumerate(sorted(reached.items(), key=lambda item: item[1][::-1])):
            yield ["" if at else f"**{name}**", method, *times]
        if len(reached) < len(found):
            yield ["", ", ".join(method for method in found if method not in reached), "–", "–", "–"]


def plot(results):
    picture = Figure(figsize=(9, 5), layout="constrained")
    axes = picture.subplots()
    shown = dict.fromkeys(m for found in results.values() for m, times in found.items() if times[1] < math.inf)
    for method, marker in zip(shown, "*osD^vP<>Xhpd"):
        times = [found.get(method, [math.inf] * 3)[1] for found in results.values()]
        axes.semilogx(times, list(results), marker, label=method, markersize=12 if method == "auto" else 7, alpha=0.8)
    axes.set(xlabel=f"seconds to a gap of 1e-4 (no mark: it cannot run, or took over {LIMIT:g} s)")
    axes.invert_yaxis()
    axes.grid(alpha=0.3)
    picture.legend(loc="outside right upper")
    picture.savefig(ROOT / "docs" / "methods.png", dpi=90)


def main():
    results, targets = {}, ["1e-2", "1e-4", "1e-6"]
    publish("solvers", ["Game", "Method", *targets], rows(results))
    plot(results)
