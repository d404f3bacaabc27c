"""Fit a linear model so that the worst-served group of patients is served as well as it can be.

The data is all of scikit-learn's bundled diabetes study. The minimiser is the model, and the maximiser picks a mixture
of the groups (age band by sex). The payoff, a mean absolute error, has a kink for every patient.
"""

import torch
from sklearn.datasets import load_diabetes
from torch import nn

import rfp_torch as rfp

BANDS = ("under 45", "45 to 56", "57 and over")


def patients():
    """Their standardised measurements, their disease's progression, and each one's share of each group."""
    data, targets = (torch.from_numpy(part) for part in load_diabetes(return_X_y=True, scaled=False))
    groups = 2 * torch.bucketize(data[:, 0].contiguous(), torch.tensor([44.5, 56.5])) + (data[:, 1] > 1.5)
    members = nn.functional.one_hot(groups).double()
    return (data - data.mean(0)) / data.std(0), targets, members / members.sum(0)


def main():
    inputs, targets, shares = patients()
    model = nn.Linear(inputs.shape[1], 1).double()
    weights, table = rfp.Parameters(model), {}

    def errors(model):
        return (model(inputs)[:, 0] - targets).abs() @ shares

    usual = rfp.minimize(lambda model: (model(inputs)[:, 0] - targets).square().mean(), weights)
    table["least squares"] = errors(weights.load(usual.x)).detach()
    solution = rfp.solve(lambda model, mixture: mixture @ errors(model), weights, rfp.Simplex(2 * len(BANDS)), eps=1e-6)
    table["fair"], table["group's weight"] = errors(weights.load(solution.x)).detach(), solution.y

    print(f"Mean absolute error in disease progression, on all {len(targets)} patients\n")
    print(f"{'group':20}" + "".join(f"{name:>16}" for name in table))
    for group, figures in enumerate(zip(*table.values())):
        name = f"{BANDS[group // 2]}, sex {group % 2 + 1}"
        print(f"{name:20}" + "".join(f"{figure:16.2f}" for figure in figures))
    print(f"\nNo linear model has a worst group's error under {solution.lower:.5f}.")
    label = "verified" if solution.verified else solution.certificate
    print(f"{label} gap {solution.gap:.2g}, {solution.status} by {solution.method} in {solution.seconds:.2f} s")
    return solution


if __name__ == "__main__":
    main()
