"""Train a surrogate of a game from its outcomes, and prove how little its equilibrium can be exploited."""

import torch
from torch import nn

import rfp_torch as rfp

FIELD = rfp.Box([0.0, 0.0], 1)
ROUTES = torch.tensor([[0.2, 0.3], [0.8, 0.4], [0.5, 0.9]])


def smuggled(patrol, crossing):
    """What gets across: most near three routes, and little near the patrol."""
    worth = (-8 * (crossing[..., None, :] - ROUTES).square().sum(-1)).exp().sum(-1)
    return worth * (1 - (-6 * (patrol - crossing).square().sum(-1)).exp())


def surrogate(steps=1500):
    network = nn.Sequential(
        nn.Linear(4, 32), nn.ReLU(), nn.Linear(32, 32), nn.ReLU(), nn.Linear(32, 32), nn.ReLU(), nn.Linear(32, 1)
    )
    adam = torch.optim.Adam(network.parameters())
    schedule = torch.optim.lr_scheduler.OneCycleLR(adam, 0.02, total_steps=steps)
    for _ in range(steps):
        plays = torch.rand(256, 4)
        adam.zero_grad()
        (network(2 * plays - 1)[:, 0] - smuggled(*plays.split(2, -1))).square().mean().backward()
        adam.step()
        schedule.step()
    return lambda patrol, crossing: network(2 * torch.cat([patrol, crossing], -1) - 1)[..., 0]


def main():
    torch.manual_seed(0)
    payoff = surrogate()
    question = rfp.solve(payoff, FIELD, FIELD, verify=True, threshold=0.8, seed=0)
    print(f"Can the patrol hold the flow under 0.8? {question.upper < 0.8}, in {question.seconds:.1f} s")
    solution = rfp.solve(payoff, FIELD, FIELD, eps=1e-2, verify=True, seed=0)
    print(solution)
    true = rfp.gap(smuggled, FIELD, FIELD, solution.x_strategy, solution.y_strategy, eps=1e-2, verify=True)
    print(f"That is about the surrogate. In the game itself, the same strategies have a {true}")
    return solution, true


if __name__ == "__main__":
    main()
