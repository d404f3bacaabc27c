"""Trained networks with published verdicts: ACAS Xu and MNIST, from VNN-COMP 2021."""

import csv

import numpy as np
import torch
from torch import nn

import rfp_torch as rfp

from .report import DATA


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
