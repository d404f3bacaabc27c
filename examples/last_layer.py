"""Group DRO on a frozen, pretrained model's features: one linear head for the digit that it serves worst.

The features are DINOv2's, fetched by name, of scikit-learn's handwritten digits. The head says whether a digit
is odd, and is fitted on a sample in which sevens and eights are rare. Needs the [models] extra.
"""

import torch
from sklearn.datasets import load_digits
from torch import nn
from torch.nn import functional as F
from transformers import AutoModel

import rfp_torch as rfp

MODEL, RIDGE = "facebook/dinov2-small", 0.03


def features_of(images):
    body = AutoModel.from_pretrained(MODEL).eval()
    with torch.no_grad():
        features = torch.cat(
            [
                body(F.interpolate(part, 28, mode="bilinear").expand(-1, 3, -1, -1)).pooler_output
                for part in images.split(256)
            ]
        )
    return (features - features.mean(0)) / (features.std(0) + 0.1)


def main():
    images, digits = (torch.from_numpy(part) for part in load_digits(return_X_y=True))
    features, odd, rows = (
        features_of(images.float().view(-1, 1, 8, 8) / 16),
        digits.float() % 2,
        torch.arange(len(digits)),
    )
    train = (rows < 1200) & ((digits < 7) | (digits > 8) | (rows % 7 == 0))
    counts = F.one_hot(digits[train]).float()
    head = nn.Linear(features.shape[1], 1)
    space, worst = rfp.Parameters(head), {}

    def payoff(head, mixture):
        losses = F.binary_cross_entropy_with_logits(head(features[train])[:, 0], odd[train], reduction="none")
        return losses @ counts / counts.sum(0) @ mixture + RIDGE * head.weight.square().sum()

    usual = counts.sum(0).double() / counts.sum()
    for name, mixtures in (("average loss", rfp.Box(usual, usual)), ("group DRO", rfp.Simplex(10))):
        solution = rfp.solve(payoff, space, mixtures, eps=1e-6)
        right = ((space.load(solution.x)(features)[:, 0] > 0) == odd).float()
        worst[name] = min(float(right[(rows >= 1200) & (digits == digit)].mean()) for digit in range(10))
        print(f"{name:14} worst digit {worst[name]:.1%} right, held out; gap {solution.gap:.1e}")
    return solution, worst


if __name__ == "__main__":
    main()
