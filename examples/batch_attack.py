"""Attack a batch of images, each in its own box, with `solve_many`. The data is scikit-learn's handwritten digits."""

import torch
from sklearn.datasets import load_digits
from torch import nn
from torch.nn import functional as F

import rfp_torch as rfp

RADIUS = 0.1


def main(count=64):
    images, labels = (torch.from_numpy(part) for part in load_digits(return_X_y=True))
    images = images.float() / 16
    torch.manual_seed(0)
    network = nn.Sequential(nn.Linear(64, 32), nn.ReLU(), nn.Linear(32, 10))
    optimiser = torch.optim.Adam(network.parameters(), 0.02)
    for _ in range(80):
        optimiser.zero_grad()
        F.cross_entropy(network(images[count:]), labels[count:]).backward()
        optimiser.step()

    def confidence(image, _, row):
        return network(image).log_softmax(-1) @ row[1]

    def around(row):
        return rfp.Box((row[0] - RADIUS).clamp(0, 1), (row[0] + RADIUS).clamp(0, 1))

    rows = images[:count], F.one_hot(labels[:count]).float()
    solutions = rfp.solve_many(confidence, around, None, rows, eps=1e-2, seed=0)
    attacked = torch.stack([solution.x for solution in solutions]).float()
    clean, robust = (float((network(part).argmax(1) == labels[:count]).float().mean()) for part in (rows[0], attacked))
    print(f"accuracy on {count} held-out images: {clean:.0%}, and {robust:.0%} with pixels moved by up to {RADIUS}")
    return clean, robust


if __name__ == "__main__":
    main()
