"""Trained networks: ACAS Xu and MNIST from VNN-COMP 2021, and a convolutional one with a plain CROWN bound."""

import csv

import numpy as np
import torch
from torch import nn

import rfp_torch as rfp

from . import DATA


def instances(family):
    """The network's name, the property's number, and the published verdict."""
    with (DATA / "networks" / f"{family}.csv").open() as table:
        return [(row["network"], row["property"], row["verdict"]) for row in csv.DictReader(table)]


def loaded(family, name, number):
    """The network, the box of inputs, and the rows (c, c₀) of the margins."""
    with np.load(DATA / "networks" / f"{family}.npz") as arrays:
        layers = []
        while f"{name}/W{len(layers) // 2}" in arrays:
            weight, bias = (torch.from_numpy(arrays[f"{name}/{kind}{len(layers) // 2}"]) for kind in "Wb")
            layers += [nn.utils.skip_init(nn.Linear, *weight.shape[::-1]), nn.ReLU()]
            layers[-2].load_state_dict({"weight": weight, "bias": bias})
        low, high, margins = (
            torch.from_numpy(arrays[f"property{number}/{part}"]) for part in ("low", "high", "margins")
        )
    return nn.Sequential(*layers[:-1]).double().requires_grad_(False), low, high, margins


def margin_of(family, network, margins):
    """A property holds where this is positive."""
    pick = torch.amax if family == "acasxu" else torch.amin
    return lambda z: pick(network(z) @ margins[:, :-1].T + margins[:, -1], -1)


def verdict(family, network, low, high, margins, seconds):
    cost = margin_of(family, network, margins)
    found = rfp.minimize(cost, rfp.Box(low, high), verify=True, threshold=0, eps=1e-9, max_seconds=seconds, seed=0)
    return "holds" if found.lower > 0 else "violated" if found.upper < 0 else "unknown", found


def plain_crown(network, low, high, outputs):
    """A lower bound on each of `outputs` · network, by CROWN with every layer written out as a matrix."""
    layers, lines, z = [], [], low[None]
    for layer in network:
        if isinstance(layer, nn.Linear | nn.Conv2d):
            bias = layer(0 * z).flatten()
            layers.append(((layer(torch.eye(z.numel()).to(z).view(-1, *z.shape[1:])).flatten(1) - bias).T, bias))
        z = layer(z)

    def least(rows):
        height = 0
        for depth in range(len(lines), -1, -1):
            height, rows = height + rows @ layers[depth][1], rows @ layers[depth][0]
            if depth:
                chord, lift = lines[depth - 1]
                height, rows = height + rows.clamp(max=0) @ lift, rows * torch.where(rows > 0, chord.round(), chord)
        return height + rows.clamp(min=0) @ low.flatten() + rows.clamp(max=0) @ high.flatten()

    for _, bias in layers[:-1]:
        under, over = (least(sign * torch.eye(len(bias)).to(z)).clamp(max=0) for sign in (1, -1))
        chord = (over / (over + under)).nan_to_num(0)
        lines.append((chord, -under * chord))
    return least(outputs)


def convolutional(side=32, epochs=8):
    """The shape of VNN-COMP's base CIFAR network, trained on enlarged digits; with the images and labels."""
    from sklearn.datasets import load_digits

    pixels, labels = map(torch.from_numpy, load_digits(return_X_y=True))
    images = nn.functional.interpolate(pixels.float().view(-1, 1, 8, 8) / 16, side, mode="bilinear").repeat(1, 3, 1, 1)
    with torch.random.fork_rng():
        torch.manual_seed(0)
        features = nn.Conv2d(3, 8, 4, 2, 1), nn.ReLU(), nn.Conv2d(8, 16, 4, 2, 1), nn.ReLU(), nn.Flatten()
        network = nn.Sequential(*features, nn.Linear(side**2, 100), nn.ReLU(), nn.Linear(100, 10))
        adam = torch.optim.Adam(network.parameters(), 3e-3)
        for rows in torch.randperm(len(labels)).split(64) * epochs:
            adam.zero_grad()
            nn.functional.cross_entropy(network(images[rows]), labels[rows]).backward()
            adam.step()
    return network.double().requires_grad_(False), images.double(), labels


def against_crown(network, image, label, radius, **options):
    """Our solution for the least margin, and CROWN's bound on it."""
    eye = torch.eye(10, dtype=torch.float64)
    margins = (eye[label] - eye)[torch.arange(10) != label]
    space = rfp.Box(image - radius, image + radius)
    found = rfp.minimize(lambda z: (margins @ network(z[None])[0]).min(), space, verify=True, seed=0, **options)
    return found, float(plain_crown(network, image - radius, image + radius, margins).min())
