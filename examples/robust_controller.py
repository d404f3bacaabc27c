"""Train a controller against a disturbance that also learns, by gradients through rollouts. Needs the [plot] extra.

A cart is to come to rest at 0. The controller pays for the cart's state and for its own force. The disturbance wins
that cost, and pays `PRICE` times as much for a force of its own, as in H∞ control. `minimax` gives one controller.

    python examples/robust_controller.py [PICTURE.png]
"""

import sys
import warnings

import torch
from matplotlib.figure import Figure
from torch import nn

import rfp_torch as rfp

STEPS, PERIOD, PRICE = 12, 0.25, 6.0


def policy():
    return nn.Sequential(nn.Linear(2, 16), nn.Tanh(), nn.Linear(16, 1))


def rollout(controller, disturbance, state):
    """Return the positions over time, and the mean cost of a step."""
    positions, cost = [state[:, 0]], 0
    for _ in range(STEPS):
        force, push = controller(state)[:, 0], disturbance(state)[:, 0]
        cost = cost + state.square().sum(1) + force.square() - PRICE * push.square()
        state = state + PERIOD * torch.stack([state[:, 1], force + push], 1)
        positions.append(state[:, 0])
    return torch.stack(positions), cost.mean() / STEPS


def payoff(controller, disturbance):
    return rollout(controller, disturbance, torch.randn(64, 2))[1]


def main(picture="robust_controller.png", evaluations=6000):
    torch.manual_seed(0)
    untrained, disturbance = policy(), policy()
    solution = rfp.minimax(payoff, untrained, disturbance, eps=1e-2, max_evaluations=evaluations, seed=0)
    print(solution)

    figure = Figure(figsize=(9, 3.4), layout="constrained")
    for axes, (title, controller) in zip(
        figure.subplots(1, 2), {"untrained": untrained, "trained": solution.x}.items()
    ):
        worst = rfp.gap(payoff, controller, disturbance, max_evaluations=evaluations // 6, seed=0)
        with torch.no_grad():
            axes.plot(rollout(controller, worst.y_reply, torch.randn(12, 2))[0])
        axes.set(xlabel="step", ylabel="position", title=f"{title}, against its worst disturbance: {worst.upper:.2f}")
    figure.savefig(picture)
    return solution


if __name__ == "__main__":
    warnings.simplefilter("ignore", rfp.ConvergenceWarning)  # the printed status says the same
    main(*sys.argv[1:])
