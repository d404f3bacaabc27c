"""Train a GAN as a game, and plot how exploitable it is as it goes. Needs the [plot] extra.

The losses of a GAN say little about progress. Its duality gap does (Grnarova et al., 2019): the best discriminator's
payoff against this generator, less the best generator's against this discriminator. `solve` trains both networks, and
measures that gap on draws that no reply was trained on.

    python examples/gan.py [PICTURE.png]
"""

import sys
import warnings

import torch
from matplotlib.figure import Figure
from torch import nn
from torch.nn import functional as F

import rfp_torch as rfp

LARGEST_LOGIT = 4.0  # without a limit, a reply could win any amount from an unbounded discriminator


def data(count):
    """Draw from two Gaussians in the plane."""
    sides = 2 * torch.randint(2, (count, 1)) - 1
    return torch.tensor([1.5, 0.5]) * sides + torch.tensor([0, 2]) + 0.4 * torch.randn(count, 2)


def network(outputs, width=24):
    return nn.Sequential(nn.Linear(2, width), nn.Tanh(), nn.Linear(width, width), nn.Tanh(), nn.Linear(width, outputs))


def payoff(generator, discriminator):
    points = torch.cat([data(128), generator(torch.randn(128, 2))])
    real, fake = (LARGEST_LOGIT * (discriminator(points) / LARGEST_LOGIT).tanh()).split(128)
    return F.logsigmoid(real).mean() + F.logsigmoid(-fake).mean()


def main(picture="gan.png", evaluations=16_000):
    torch.manual_seed(0)
    solution = rfp.solve(payoff, network(2), network(1), eps=1e-2, max_evaluations=evaluations, seed=0)
    print(solution)
    mixture = solution.x_strategy
    with torch.no_grad():
        counts = (1000 * mixture.weights).ceil().long().tolist()
        fake = torch.cat([generator(torch.randn(count, 2)) for generator, count in zip(mixture.modules, counts)])

    figure = Figure(figsize=(9, 3.4), layout="constrained")
    left, right = figure.subplots(1, 2)
    left.plot(*zip(*((record.evaluations, record.gap) for record in solution.history)), "k.-")
    left.set(xlabel="calls of the payoff", title="exploitability of the best pair", yscale="log")
    right.scatter(*data(1000).T, 4, label="data")
    right.scatter(*fake.T, 4, label="generated")
    right.legend()
    figure.savefig(picture)
    return solution, fake


if __name__ == "__main__":
    warnings.simplefilter("ignore", rfp.ConvergenceWarning)  # the printed status says the same
    main(*sys.argv[1:])
