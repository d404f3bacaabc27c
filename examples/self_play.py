"""Learn a policy from preferences that run in a circle, by self-play (Munos et al., 2023). Needs the [plot] extra.

For each prompt, a judge prefers one answer to another with some chance, and no answer beats all the others. So no
reward model fits, and the best policy is the equilibrium of a game in which each of two copies tries to be preferred.

    python examples/self_play.py [PICTURE.png]
"""

import sys
import warnings

import torch
from matplotlib.figure import Figure
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import rfp_torch as rfp

ANSWERS, TEMPERATURE = 3, 0.05


def prompts(count):
    """Make prompts with their margins of preference: rock, paper and scissors, where the prompt sets each margin."""
    features = torch.rand(count, ANSWERS)
    margins = torch.diag_embed(0.1 + 0.4 * features).roll(1, -1)
    return TensorDataset(features, margins - margins.mT)


def entropy(chances):
    return torch.special.entr(chances).sum(-1)


def payoff(first, second, batch):
    """Return the margin by which the second policy is preferred. Each also gains by its entropy."""
    features, margins = batch
    p, q = first(features), second(features)
    return (torch.einsum("bi,bij,bj->b", q, margins, p) + TEMPERATURE * (entropy(q) - entropy(p))).mean()


def exploitability(modules, weights, features, margins):
    """Return what the best of all policies wins from a mixture, which has a closed form."""
    chances = torch.stack([policy(features) for policy in modules])
    gains = torch.einsum("bij,k,kbj->bi", margins, weights, chances)
    return float(TEMPERATURE * ((gains / TEMPERATURE).logsumexp(-1) - weights @ entropy(chances)).mean())


def main(picture="self_play.png", evaluations=10_000):
    torch.manual_seed(0)
    policy = nn.Sequential(nn.Linear(ANSWERS, 32), nn.Tanh(), nn.Linear(32, ANSWERS), nn.Softmax(-1))
    train, test = DataLoader(prompts(512), 32, shuffle=True), prompts(256)
    batches = {"batches": train, "held_out": DataLoader(test, 64)}
    solution = rfp.solve(payoff, policy, policy, **batches, max_evaluations=evaluations, seed=0)
    print(solution)
    mixture = solution.x_strategy
    with torch.no_grad():
        before = exploitability([policy], torch.ones(1), *test.tensors)
        after = exploitability(mixture.modules, mixture.weights.float(), *test.tensors)
        played = sum(weight * each(test.tensors[0]) for weight, each in zip(mixture.weights, mixture.modules))
    print(f"the best of all policies wins {before:.2g} from the untrained one, and {after:.2g} from the result")

    figure = Figure(figsize=(5, 3.4), layout="constrained")
    axes = figure.subplots()
    axes.scatter(test.tensors[0][:, 1], played[:, 0], 6)
    axes.set(xlabel="how strongly answer 1 beats answer 2", ylabel="chance of answer 0, which beats answer 1")
    figure.savefig(picture)
    return before, after


if __name__ == "__main__":
    warnings.simplefilter("ignore", rfp.ConvergenceWarning)  # the printed status says the same
    main(*sys.argv[1:])
