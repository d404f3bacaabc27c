"""Round a polytope by an ellipsoid near John's, the largest within it.

The analytic centre is pushed aside by faces that bind nothing. So each face's term of the barrier gets a weight,

    φ(z) = −Σ wᵢ log sᵢ(z),   H = Σ wᵢ aᵢaᵢ′ / sᵢ²,   wᵢ ← wᵢ · aᵢ′H⁻¹aᵢ / sᵢ²,

which is the fixed-point iteration of Cohen, Cousins, Lee and Yang (2019), with the centre moved between its rounds.
"""

from contextlib import suppress

import numpy as np
import torch
from torch import Tensor

from .centring import analytic_centre
from .faces import Faces
from .frame import Frame

ROUNDS = 12
LEAST_WEIGHT = 1e-3  # so that every face still keeps the centre off itself
CENTRED = 1.7  # a Newton decrement that is small beside the ellipsoid


def john_frame(A: Tensor, b: Tensor, frame: Frame) -> Frame:
    """For A · point < b, from a frame whose origin is inside."""
    faces = Faces.in_frame(A, b, frame).distinct()
    rows, limits = (part.cpu().double().numpy() for part in (faces.A, faces.b))
    centre, axes, weights = np.zeros(rows.shape[1]), np.eye(rows.shape[1]), np.ones(len(limits))
    with suppress(np.linalg.LinAlgError):  # the rounds so far have given a frame
        for _ in range(ROUNDS):
            centre, axes = analytic_centre(rows, limits, centre, axes, weights, CENTRED)
            weights = weights * np.square(rows @ axes.T).sum(-1) / np.square(limits - rows @ centre) + LEAST_WEIGHT
    origin, root, inverse = (torch.from_numpy(part).to(A) for part in (centre, axes, np.linalg.inv(axes)))
    return Frame(frame.lift(origin[None])[0], root @ frame.axes, frame.inverse @ inverse)
