"""Newton's method on x = E[ξ], y = E[η], with importance weights that carry the particles to a new β and pair."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from samplers.chains.ensemble import effective_share
from samplers.core.tensors import identity

from ...oracles.players import Player


@dataclass(frozen=True)
class _Settings:
    """The knobs of the Newton steps for the pair."""

    newton_steps: int = 6
    halvings: int = 6  # of each, in its line search
    least_share: float = 0.3  # of the effective sample size; below it, β rose too far
    most_residual: float = 0.3  # in whitened units; above it, likewise
    close: float = 0.03  # a residual, in whitened units for each coordinate, that is below the particles' own noise
    difference_step: float = 0.05  # whitened, for payoffs with no gradient


SETTINGS = _Settings()


@dataclass(frozen=True)
class Cloud:
    """One player's particles: points = center + white @ axes, drawn with the log-density −`exponent`."""

    player: Player
    points: Tensor
    center: Tensor
    exponent: Tensor
    white: Tensor
    axes: Tensor

    @classmethod
    def of(cls, player: Player, points: Tensor, center: Tensor, exponent: Tensor) -> Cloud:
        space = player.space
        offsets = (points - center) @ space.basis_pseudoinverse
        root = torch.linalg.qr((offsets - offsets.mean(0)) / math.sqrt(len(points)), mode="r").R
        white = torch.linalg.solve_triangular(root, offsets, upper=True, left=False)
        return cls(player, points, center, exponent, white, root @ space.basis)

    def coupling(self, other: Cloud) -> Tensor:
        """How each particle's cost changes as the opponent moves along its own axes: K × the opponent's dimension."""
        player, opponent = self.player, other.center[None]
        if player.oracle.function.differentiable:
            _, (slopes,) = player.oracle.evaluate(*player.ordered(self.points, opponent), [other.player.index])
            return player.sign * slopes.nan_to_num(0, 0, 0) @ other.axes.T
        shifted = opponent + SETTINGS.difference_step * other.axes
        if len(shifted):
            shifted = torch.where(other.player.space.inside(shifted)[:, None], shifted, opponent)
        table = player.table(self.points, torch.cat([opponent, shifted]))
        return (table[:, 1:] - table[:, :1]) / SETTINGS.difference_step


@dataclass(frozen=True)
class Trial:
    """A candidate pair, with the particles' importance weights for it and the residual of x = E[ξ], y = E[η]."""

    shift: Tensor  # of both centres, whitened
    centers: tuple[Tensor, ...]
    weights: tuple[Tensor, ...]
    residual: Tensor

    @property
    def share(self) -> float:
        return min(map(effective_share, self.weights))

    @property
    def acceptable(self) -> bool:
        return self.share > SETTINGS.least_share and self.residual_norm < SETTINGS.most_residual

    @property
    def residual_norm(self) -> float:
        return float(self.residual.square().mean().sqrt()) if len(self.residual) else 0.0


def recentre(clouds: Sequence[Cloud], couplings: Sequence[Tensor], beta: float) -> Trial:
    """The pair that is the mean of both Gibbs responses at `beta`. Plain iteration would spiral outward from it."""
    split = clouds[0].white.shape[1]
    size = split + clouds[1].white.shape[1]

    def attempt(shift: Tensor) -> Trial | None:
        parts = shift[:split], shift[split:]
        centers = tuple(cloud.center + part @ cloud.axes for cloud, part in zip(clouds, parts))
        if shift.any() and not all(cloud.player.space.inside(at[None]) for cloud, at in zip(clouds, centers)):
            return None
        weights = tuple(
            (cloud.exponent - beta * cloud.player.cost(other)(cloud.points)).softmax(0)
            for cloud, other in zip(clouds, centers[::-1])
        )
        return Trial(shift, centers, weights, shift - torch.cat([w @ cloud.white for w, cloud in zip(weights, clouds)]))

    trial = attempt(clouds[0].center.new_zeros(size))
    assert trial
    for _ in range(SETTINGS.newton_steps):
        if trial.residual_norm < SETTINGS.close:
            break
        jacobian = identity(trial.shift, size)
        jacobian[:split, split:], jacobian[split:, :split] = (
            beta * ((cloud.white - w @ cloud.white).T * w) @ coupling
            for cloud, w, coupling in zip(clouds, trial.weights, couplings)
        )
        step = torch.linalg.solve_ex(jacobian, trial.residual).result.nan_to_num(0, 0, 0)
        tries = (attempt(trial.shift - step / 2**halving) for halving in range(SETTINGS.halvings))
        better = next((new for new in tries if new and new.residual_norm < trial.residual_norm), None)
        if better is None:
            break
        trial = better
    return trial


def couplings_of(clouds: Sequence[Cloud]) -> list[Tensor]:
    return [clouds[0].coupling(clouds[1]), clouds[1].coupling(clouds[0])]
