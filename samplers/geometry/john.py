"""Round a polytope by an ellipsoid near John's, the largest within it.

The analytic centre is pushed aside by faces that bind nothing. So each face's term of the barrier gets a weight,

    φ(z) = −Σ wᵢ log sᵢ(z),   H = Σ wᵢ aᵢaᵢ′ / sᵢ²,   wᵢ ← wᵢ · aᵢ′H⁻¹aᵢ / sᵢ²,

which is the fixed-point iteration of Cohen, Cousins, Lee and Yang (2019), with the centre moved between its rounds.
"""

import torch
from torch import Tensor

from ..core.clock import tick
from ..core.tensors import identity
from .faces import Faces
from .frame import Frame

ROUNDS = 12
LEAST_WEIGHT = 1e-3  # so that every face still keeps the centre off itself
NEWTON_STEPS = 30
CENTRED = 3.0  # the square of a Newton decrement that is small beside the ellipsoid
TO_THE_WALL = 0.8  # the most of the way that a step goes


def john_frame(A: Tensor, b: Tensor, frame: Frame) -> Frame:
    """For A · point < b, from a frame whose origin is inside."""
    faces = Faces.in_frame(A, b, frame).distinct()
    rows, weights = faces.A / faces.b[:, None], torch.ones_like(faces.b)
    for _ in range(ROUNDS):
        centre, rows, root = _centred(rows, weights)
        if root is None:
            break
        axes = torch.linalg.solve_triangular(root, identity(root, len(root)), upper=False)
        rows = rows @ axes.T
        weights = weights * rows.square().sum(-1) + LEAST_WEIGHT
        frame = Frame(frame.lift(centre[None])[0], axes @ frame.axes, frame.inverse @ root)
    return frame


def _centred(rows: Tensor, weights: Tensor) -> tuple[Tensor, Tensor, Tensor | None]:
    """For rows · z < 1: the least of φ, the rows as seen from there, and H's Cholesky factor if it has one."""
    centre = torch.zeros_like(rows[0])
    for left in reversed(range(NEWTON_STEPS)):
        tick()
        root, failed = torch.linalg.cholesky_ex((rows.T * weights) @ rows)
        if failed:
            return centre, rows, None
        gradient = weights @ rows
        step = -torch.cholesky_solve(gradient[:, None], root)[:, 0]
        if -gradient @ step < CENTRED or not left:
            break
        rates = rows @ step
        length = (TO_THE_WALL / rates.max().clamp_min(TO_THE_WALL)).item()
        centre, rows = centre + length * step, rows / (1 - length * rates)[:, None]
    return centre, rows, root
