"""Learn what a poacher values from where patrols and snares have been seen.

    python examples/security_game.py [PICTURE.png]

Each park has sites with a few features. A site's worth is an unknown function of those, and both sides play the
quantal response equilibrium. `rfp.equilibrium` gives that play with its gradient, so its likelihood trains a network.
"""

import sys

import torch
from matplotlib.figure import Figure
from torch import nn

import rfp_torch as rfp

PARKS, SITES, SIGHTINGS, STEPS, NOISE = 48, 5, 300, 60, 0.3


def poached(patrol, snares, worth):
    """What the poacher takes from unpatrolled sites. The entropies make both sides err now and then."""
    return (snares * worth * (1 - patrol)).sum() + NOISE * (patrol @ patrol.log() - snares @ snares.log())


def play(worth):
    return rfp.equilibrium(poached, rfp.Simplex(SITES), rfp.Simplex(SITES), worth)


def true_worth(features):
    return 0.5 + 1.5 * features[..., 0] + features[..., 1].square()


def main(picture="security_game.png", steps=STEPS):
    torch.manual_seed(0)
    features, unseen = torch.rand(2, PARKS, SITES, 3)
    seen = [torch.distributions.Multinomial(SIGHTINGS, shares).sample() for shares in play(true_worth(features))]
    network = nn.Sequential(nn.Linear(3, 16), nn.Tanh(), nn.Linear(16, 1), nn.Softplus(), nn.Flatten(-2))
    adam = torch.optim.Adam(network.parameters(), 0.05)
    for _ in range(steps):
        loss = -sum((counts * shares.log()).sum() for counts, shares in zip(seen, play(network(features))))
        adam.zero_grad()
        (loss / PARKS / SIGHTINGS).backward()
        adam.step()
    truth, learned = true_worth(unseen).flatten(), network(unseen).detach().flatten()
    error = float((learned - truth).square().mean().sqrt())
    print(f"in parks that were never seen, the worths are off by {error:.3f}, and spread by {truth.std():.3f}")

    figure = Figure(figsize=(4, 4), layout="constrained")
    axes = figure.subplots()
    axes.plot(truth, learned, ".")
    axes.axline((1, 1), slope=1, color="grey")
    axes.set(xlabel="true worth", ylabel="recovered worth")
    figure.savefig(picture)
    return error / float(truth.std())


if __name__ == "__main__":
    main(*sys.argv[1:])
