"""The weighted analytic centre of polytopes, by primal-dual Newton steps that may start outside.

Each block has rows A v ≤ b. With a `weight` ν, the last entries s of the blocks' points must also sum to at most 0:

    minimise  −Σ log(b − A v) − ν log(−Σ s)   ⇔   A′y + η e = 0,   y ∘ slack = 1,   η · (−Σ s) = ν

That one coupling row is eliminated by Sherman and Morrison's formula, so each block is factored alone.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.linalg import LinAlgError, solve_triangular
from scipy.linalg.lapack import dpotrf, dpotrs

from samplers.core.clock import tick
from samplers.core.tensors import Array

MOST_STEPS = 60
TO_THE_WALL = 0.9  # the most of the way that a step goes
CENTRED = 0.9  # the most by which any y · slack may miss 1
JITTERS = (0.0, 1e-14, 1e-11, 1e-8)  # shares of the diagonal, tried in turn where rounding spoils the factor


@dataclass
class Block:
    """Rows A v ≤ b with their slacks and multipliers, and the Cholesky factor of A′ diag(y / slack) A."""

    A: Array
    b: Array
    point: Array
    slacks: Array
    duals: Array
    factor: Any = field(default=None, repr=False)

    def refactor(self) -> None:
        scaled = self.A * np.sqrt(self.duals / self.slacks)[:, None]
        hessian = scaled.T @ scaled
        for jitter in JITTERS:
            self.factor, failed = dpotrf(hessian + np.diag(jitter * hessian.diagonal()) if jitter else hessian)
            if not failed:
                return
        raise LinAlgError

    def solve(self, right: Array) -> Array:
        return dpotrs(self.factor, right)[0]

    def along_ellipsoid(self, white: Array) -> Array:
        """Columns of length 1 become moves to the edge of Dikin's ellipsoid, which lies within the polytope."""
        return solve_triangular(self.factor, white, check_finite=False)

    def add(self, rows: Array, limits: Array) -> None:
        """A row that cuts the point off starts with the slack that Dikin's ellipsoid spans along it."""
        spans = np.sqrt(np.abs((rows * self.solve(rows.T).T).sum(1)))
        slacks = np.maximum(limits - rows @ self.point, spans).clip(1e-150)
        self.A, self.b = np.concatenate([self.A, rows]), np.concatenate([self.b, limits])
        self.slacks, self.duals = np.concatenate([self.slacks, slacks]), np.concatenate([self.duals, 1 / slacks])

    def keep_weightiest(self, count: int) -> Array:
        """Those of the most leverage, as Vaidya's method does. Gives their places."""
        white = solve_triangular(self.factor, self.A.T, trans="T", check_finite=False)
        kept = np.sort(np.argsort(-np.square(white).sum(0) * self.duals / self.slacks)[:count])
        self.A, self.b, self.slacks, self.duals = self.A[kept], self.b[kept], self.slacks[kept], self.duals[kept]
        return kept


@dataclass(frozen=True)
class Coupling:
    """The slack and the multiplier η of Σ s ≤ 0."""

    slack: float = 1.0
    dual: float = 1.0


def recentre(blocks: Sequence[Block], coupling: Coupling | None = None, weight: float = 0.0) -> Coupling | None:
    """Moves the blocks, which keep positive slacks and multipliers whatever happens. None if it found no centre."""
    coupling = coupling or Coupling()
    for _ in range(MOST_STEPS):
        tick()
        try:
            coupling, is_full = _newton_step(blocks, coupling, weight)
        except LinAlgError:
            return None
        if is_full and all(np.abs(block.slacks * block.duals - 1).max() < CENTRED for block in blocks):
            return coupling
    return None


def _newton_step(blocks: Sequence[Block], coupling: Coupling, weight: float) -> tuple[Coupling, bool]:
    residuals, solved = [block.A @ block.point + block.slacks - block.b for block in blocks], []
    for block, residual in zip(blocks, residuals):
        block.refactor()
        right = np.zeros((len(block.point), 2), order="F")
        right[:, 0], right[-1, 1] = -((1 + block.duals * residual) / block.slacks) @ block.A, 1
        solved.append(block.solve(right))
    free, yielded = np.sum([each[-1] for each in solved], 0)
    miss, stiffness = sum(block.point[-1] for block in blocks) + coupling.slack, coupling.dual / coupling.slack
    dual = (weight / coupling.slack + stiffness * (miss + free)) / (1 + stiffness * yielded) if weight else 0.0
    moves = [each[:, 0] - dual * each[:, 1] for each in solved]
    d_slacks = [-residual - block.A @ move for block, residual, move in zip(blocks, residuals, moves)]
    d_duals = [(1 - block.duals * (block.slacks + d)) / block.slacks for block, d in zip(blocks, d_slacks)]
    d_slack, d_dual = (-miss - sum(move[-1] for move in moves), dual - coupling.dual) if weight else (0.0, 0.0)
    if not np.isfinite(sum(d.sum() for d in d_duals) + d_slack + d_dual):
        raise LinAlgError
    primal = _length(d_slack / coupling.slack, *((d / block.slacks).min() for block, d in zip(blocks, d_slacks)))
    length = _length(d_dual / coupling.dual, *((d / block.duals).min() for block, d in zip(blocks, d_duals)))
    for block, move, ds, dy in zip(blocks, moves, d_slacks, d_duals):
        block.point, block.slacks = block.point + primal * move, block.slacks + primal * ds
        block.duals = block.duals + length * dy
    return Coupling(
        float(coupling.slack + primal * d_slack), float(coupling.dual + length * d_dual)
    ), primal == length == 1


def _length(*shares: float) -> float:
    """Of a step that would change positive numbers by these shares of themselves."""
    return TO_THE_WALL / max(TO_THE_WALL, -min(shares))
