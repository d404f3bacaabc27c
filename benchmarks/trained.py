"""Trained networks with published verdicts: ACAS Xu and MNIST, from VNN-COMP 2021; and a convolutional one."""

import statistics

import numpy as np
import torch
from torch import nn

import rfp_torch as rfp
from tests.problems import DATA
from tests.problems.trained import against_crown, convolutional, instances, loaded, verdict

from .report import figure, publish, timed

EVERY = 9  # of the ACAS Xu instances, that Marabou is given
PEER_SECONDS = 10


def marabou(network, low, high, margins):
    """It looks for an input at which no margin is positive."""
    from maraboupy import Marabou, MarabouNetwork

    query = MarabouNetwork.MarabouNetwork()
    units = [query.getNewVariable() for _ in low]
    query.inputVars = [np.array(units)]
    for unit, least, most in zip(units, low.tolist(), high.tolist()):
        query.setLowerBound(unit, least)
        query.setUpperBound(unit, most)
    for layer in network:
        results = [query.getNewVariable() for _ in (layer.bias if isinstance(layer, nn.Linear) else units)]
        for at, result in enumerate(results):
            if isinstance(layer, nn.Linear):
                query.addEquality([*units, result], [*layer.weight[at].tolist(), -1], -float(layer.bias[at]))
            else:
                query.addRelu(units[at], result)
        units = results
    query.outputVars = [np.array(units)]
    for *weights, shift in margins.tolist():
        query.addInequality(units, weights, -shift)
    options = Marabou.createOptions(timeoutInSeconds=PEER_SECONDS, verbosity=0, numBlasThreads=1)
    return {"unsat": "holds", "sat": "violated"}.get(query.solve(verbose=False, options=options)[0], "unknown")


def judged(family, chosen, seconds):
    """The seconds for each instance that is decided, and for all."""
    decided, total = [], 0.0
    for name, number, published in chosen:
        took, (found, _) = timed(verdict, family, *loaded(family, name, number), seconds)
        assert "unknown" in (found, published) or found == published
        decided, total = decided + [took] * (found != "unknown"), total + took
    return decided, total


def published_instances():
    acas, mnist = instances("acasxu"), instances("mnist")
    for title, family, chosen, seconds in (
        ("ACAS Xu", "acasxu", acas, 60),
        (f"every {EVERY}th of those", "acasxu", acas[::EVERY], PEER_SECONDS),
        ("MNIST, 2 × 256", "mnist", mnist[:15], 60),
        ("MNIST, 6 × 256", "mnist", mnist[15:], 10),
    ):
        decided, total = judged(family, chosen, seconds)
        yield [title, str(seconds), f"{len(decided)} of {len(chosen)}", statistics.median(decided), max(decided), total]
    runs = [timed(marabou, *loaded("acasxu", name, number)) for name, number, _ in acas[::EVERY]]
    decided, title = [took for took, found in runs if found != "unknown"], f"Marabou, on every {EVERY}th of ACAS Xu"
    row = [statistics.median(decided), max(decided), sum(took for took, _ in runs)]
    yield [title, str(PEER_SECONDS), f"{len(decided)} of {len(runs)}", *row]


def images_bounded():
    network, images, labels = convolutional()
    for at, radius in enumerate((2, 8, 16)):
        found, crown = against_crown(network, images[at], labels[at], radius / 255, max_seconds=2)
        first = found.history[0]
        yield [
            f"{radius} / 255",
            figure(first.seconds),
            *(f"{each:.3f}" for each in (crown, first.lower, found.lower, found.upper)),
        ]


def acas_games():
    """The score of no advisory: distance and bearing against heading and the two speeds."""
    for name, number in (("1_1", 1), ("2_1", 3), ("3_5", 2)):
        network, low, high, _ = loaded("acasxu", name, number)
        scores = network(low + (high - low) * torch.rand(20_000, 5, generator=torch.Generator().manual_seed(0)))[:, 0]
        game = rfp.Game(
            lambda x, y, network=network: network(torch.cat([x, y], -1))[..., 0],
            rfp.Box(low[:2], high[:2]),
            rfp.Box(low[2:], high[2:]),
        )
        spread = float(scores.max() - scores.min())
        found = rfp.solve(game, eps=1e-3 * spread, verify=True, seed=0, max_seconds=60)
        supports = " + ".join(str(len(own.weights)) for own in (found.x_strategy, found.y_strategy))
        yield [f"{name}, in the box of property {number}", supports, f"{found.gap / spread:.1e}", found.seconds]


def main():
    rfp.minimize(torch.sin, rfp.Box([0], [9]), verify=True)  # loads the code
    header = ["Radius", "First bound, s", "CROWN", "Ours, first", "At 2 s", "Least margin found"]
    publish("images", header, images_bounded())
    if (DATA / "networks").exists():
        publish(
            "verdicts", ["Instances", "Limit, s", "Decided", "Median, s", "Slowest, s", "All, s"], published_instances()
        )
        publish("acas", ["Network", "Supports", "Verified gap / range", "Seconds"], acas_games())
