"""A fairness constraint, with multipliers that need no cap.

A logistic model predicts above-median progression in scikit-learn's bundled diabetes study. Its mean score for patients
of 50 and over may differ from that for the others by at most a limit.
"""

import torch
from sklearn.datasets import load_diabetes
from torch import nn
from torch.nn import functional as F

import rfp_torch as rfp


def main(limit=0.1):
    data, progression = (torch.from_numpy(part) for part in load_diabetes(return_X_y=True, scaled=False))
    inputs, labels, older = (
        (data - data.mean(0)) / data.std(0),
        (progression > progression.median()).double(),
        data[:, 0] >= 50,
    )
    model = nn.Linear(10, 1).double()

    def loss_and_disparity(model):
        scores = model(inputs)[:, 0]
        return F.binary_cross_entropy_with_logits(scores, labels), scores[older].mean() - scores[~older].mean()

    def lagrangian(model, prices):
        loss, disparity = loss_and_disparity(model)
        return loss + prices @ torch.stack([disparity - limit, -disparity - limit])

    space = rfp.Parameters(model)
    free = rfp.minimize(lambda model: loss_and_disparity(model)[0], space, eps=1e-7)
    solution = rfp.solve(lagrangian, space, rfp.Orthant(2), eps=1e-7)
    for name, found in (("unconstrained", free), ("constrained", solution)):
        loss, disparity = loss_and_disparity(space.load(found.x))
        print(f"{name:14} loss {loss:.4f}, disparity {disparity:.4f}; no model does better than {found.lower:.4f}")
    print(f"loosening the limit by 0.01 would save about {0.01 * solution.y.max():.5f} of loss")
    return solution, disparity.item()


if __name__ == "__main__":
    main()
