"""CVaR inside an ordinary training loop: one line changes, and the network attends to its worst tenth of patients.

The data is scikit-learn's bundled diabetes study. The errors are on the training data.
"""

import torch
from sklearn.datasets import load_diabetes
from torch import nn

import rfp_torch as rfp

BATCH, SHARE = 200, 0.1


def main(steps=300):
    inputs, targets = (torch.from_numpy(part).float() for part in load_diabetes(return_X_y=True))
    inputs, targets, tails = inputs / inputs.std(0), (targets - targets.mean()) / targets.std(), {}
    for name, share in (("mean", 1.0), ("CVaR", SHARE)):
        torch.manual_seed(0)
        model = nn.Sequential(nn.Linear(10, 16), nn.ReLU(), nn.Linear(16, 1))
        optimiser, weights = torch.optim.Adam(model.parameters(), 0.01), rfp.CappedSimplex(BATCH, 1 / (share * BATCH))
        for _ in range(steps):
            batch = torch.randperm(len(inputs))[:BATCH]
            optimiser.zero_grad()
            rfp.worst_case((model(inputs[batch])[:, 0] - targets[batch]).square(), weights).backward()
            optimiser.step()
        errors = (model(inputs)[:, 0] - targets).square().detach()
        tails[name] = float(errors.topk(int(SHARE * len(errors))).values.mean())
        print(
            f"trained on the {name}: mean squared error {errors.mean():.3f}, and {tails[name]:.3f} on the worst tenth"
        )
    return tails


if __name__ == "__main__":
    main()
