"""CROWN's planes for a graph of one variable, as arrays."""

import numpy as np
import torch

from rfp_torch.verification.crown import arguments_at, crown_bound
from rfp_torch.verification.network import Network
from rfp_torch.verification.ranges import RelaxedBoxes


@np.errstate(all="ignore")
def planes_below(result, variable, sign, low, high):
    """Heights and slopes on each box, as [−1, 1]ᵈ, after a step in α."""
    result = result.reshape(1)
    relaxed = RelaxedBoxes(
        Network([result], variable, {}, torch.device("cpu")), *map(torch.from_numpy, (low, high)), 2**20
    )
    w = torch.full((1, 1, 1, 1), float(sign), dtype=torch.float64)
    plane = crown_bound(relaxed, result, w, {})
    plane = crown_bound(
        relaxed, result, w, relaxed.alpha_step(arguments_at(relaxed, plane, -plane.slopes.sign())[0], {}, 1.0)
    )
    return plane.heights[:, 0, 0].numpy(), plane.slopes[:, 0, 0].numpy()
