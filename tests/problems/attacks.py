"""A digit classifier with a plain Auto-PGD attack, and the min-max test problems of Miyagi and others."""

import math

import numpy as np
import torch
from sklearn.datasets import load_digits
from torch import nn
from torch.nn import functional as F


def digit_network():
    """A small CNN, trained, with the images and their labels."""
    images, labels = (torch.from_numpy(part) for part in load_digits(return_X_y=True))
    images = images.float().view(-1, 1, 8, 8) / 16
    with torch.random.fork_rng():
        torch.manual_seed(0)
        layers = [nn.Conv2d(1, 8, 3), nn.ReLU(), nn.Conv2d(8, 16, 3), nn.ReLU(), nn.MaxPool2d(2), nn.Flatten()]
        network = nn.Sequential(*layers, nn.Linear(64, 10))
        optimiser = torch.optim.Adam(network.parameters(), lr=0.01)
        for _ in range(150):
            batch = torch.randint(len(images), (64,))
            optimiser.zero_grad()
            F.cross_entropy(network(images[batch]), labels[batch]).backward()
            optimiser.step()
    return network.eval().requires_grad_(False), images, labels


def auto_pgd(loss, low, high, evaluations, generator, steps=100):
    """The highest loss, by Croce and Hein's schedule from random starts. It shares no code with the solver."""
    marks = [0.0, 0.22]
    while marks[-1] < 1:
        marks.append(marks[-1] + max(marks[-1] - marks[-2] - 0.03, 0.06))
    marks, record = [math.ceil(mark * steps) for mark in marks], -math.inf
    for _ in range(evaluations // steps):
        x = previous = low + (high - low) * torch.rand(low.shape, generator=generator)
        size, best, trail, checked = (high - low).max(), (-math.inf,), [], (None, None)
        for step in range(steps):
            value = loss(leaf := x.clone().requires_grad_())
            slope = torch.autograd.grad(value, leaf)[0]
            trail.append(value.item())
            best = max(best, (value.item(), x, slope), key=lambda entry: entry[0])
            if step in marks[1:]:
                rises = np.diff(trail[marks[marks.index(step) - 1] :]) > 0
                halve, checked = rises.mean() < 0.75 or checked == (size, best[0]), (size, best[0])
                size, (_, x, slope) = (size / 2, best) if halve else (size, (0, x, slope))
            ahead, share = (x + size * slope.sign()).clamp(low, high), 0.75 if step else 1.0
            previous, x = x, (x + share * (ahead - x) + (1 - share) * (x - previous)).clamp(low, high)
        record = max(record, best[0])
    return record


def miyagi(n=20):
    """Miyagi, Fukuchi, Sakuma and Akimoto's eleven functions on [−3, 3]ⁿ, with B = I: each with its best reply
    and x*.
    """
    scales = 10 ** (-3 * torch.arange(1, n + 1, dtype=torch.float64) / n)
    first, zero = torch.arange(n) < 3, torch.zeros(n, dtype=torch.float64)

    def square(z):
        return z.square().sum(-1)

    def size(z):
        return z.abs().sum(-1)

    def dot(x, y):
        return (x * y).sum(-1)

    def corner(x):
        return torch.where(x < 0, -3.0, 3.0).double()

    def wavy(x, y):
        return torch.where(first, (x + y.sign().exp() * (math.pi * y / 3).sin()) ** 2, x * x - y * y).sum(-1)

    return [
        (dot, corner, zero),
        (lambda x, y: square(x) / 2 + dot(x, y), corner, zero),
        (lambda x, y: square(x + 3.7) / 2 + dot(x, y), corner, zero - 0.7),
        (lambda x, y: square(x) / 2 + dot(x, y) + square(y) / 2, corner, zero),
        (lambda x, y: square(x) / 2 + dot(x, y) - square(y) / 2, lambda x: x, zero),
        (
            lambda x, y: square(x) / 2 + size(x) + dot(x, y) - size(y) - square(y) / 2,
            lambda x: F.softshrink(x, 1),
            zero,
        ),
        (
            lambda x, y: square(x) ** 2 / 4 + dot(x, y) - square(y) ** 2 / 4,
            lambda x: x / (square(x) + 1e-99) ** (1 / 3),
            zero,
        ),
        (lambda x, y: size(x) + dot(x, y) - size(y), lambda x: corner(x) * (x.abs() > 1), zero),
        (wavy, lambda x: first * corner(x + math.sinh(1)) / 2, zero - first.double() * math.sinh(1)),
        (lambda x, y: square(x) - 2 * square(y - x), lambda x: x, zero),
        (
            lambda x, y: square(x) / 2 + dot(scales * x, y) - square(scales * y) / 2,
            lambda x: (x / scales).clamp(-3, 3),
            zero,
        ),
    ]
