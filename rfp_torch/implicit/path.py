"""Follow every game's central path at once, by Newton's method with a tangent predictor.

With G the gradient of the saddle function and K its Hessian, a step toward a lower t solves

    K d = −(G + Δt ∂G/∂t)

A saddle has no merit function, so a step must shorten the next Newton step as the same factors give it: Deuflhard's
natural monotonicity test. Lengths are in the local norm, ‖d‖² = (dx′ Kxx dx − dy′ Kyy dy) / μ.

`interior_point/` follows the same path for `solve`, but in NumPy, on one game's graph. A layer needs torch's own
tensors, so that a whole batch of games stays on its device and autograd can pass through the last Newton system.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from samplers.core.errors import PayoffError

from .games import Games, Stage

LAST_PROGRESS = 1e-10  # at which the path is within rounding of its end, for a Hessian that holds its inverse too
MOST_STEPS = 400
HALVINGS = 30
PATIENCE = 8  # corrections at one t, after which the path counts as lost
RESTART_GROWTH = 30.0
FIRST_REDUCTION = 0.1
PREDICTOR_HALVINGS = 3
LADDER, RUNGS = 0.8, 8  # the shares of a step that are tried at once, for the longest that stays inside
FRACTION_TO_BOUNDARY = 0.9
NEAR = 1.0  # the length of Newton's step, within which an iterate counts as on the path
LOOSE = 2.0  # and that which a predicted one may have
REDUCTIONS = (0.5, 0.02)  # the least and the most by which t is cut at once
SECANT = 0.01  # of t, over which ∂G/∂t is measured
SOLVED = 1e-6  # the length of the last step
ROUNDED = 5e-5  # or this, once it no longer falls
NOISY = 0.05  # a length within which Newton's method converges at once, unless rounding stops it
LARGEST_LAST = 1e-7
LEAST_CURVATURE = -1e-7  # of the largest in a block, that rounding explains


@dataclass(frozen=True)
class Linearisation:
    """Every game's G, K and the factors of K, at these pairs."""

    pairs: Tensor
    stage: Stage
    gradient: Tensor
    metric: Tensor  # the two diagonal blocks of K, as positive ones, over μ
    factors: tuple[Tensor, Tensor]

    @classmethod
    def at(cls, games: Games, pairs: Tensor, stage: Stage) -> Linearisation:
        gradient, hessian = games.gradient_and_hessian(pairs, stage)
        if (is_bad := ~(hessian.sum((1, 2)) + gradient.sum(1)).isfinite()).any():
            raise PayoffError(
                f"autograd gives no finite second derivative of the payoff{games.which(is_bad)}; use rfp.value"
            )
        metric = hessian * ((games.signs[:, None] + games.signs) / 2) / (games.scales * stage.progress)[:, None, None]
        return cls(pairs, stage, gradient, metric, torch.linalg.lu_factor_ex(hessian)[:2])

    def solve(self, sides: Tensor) -> Tensor:
        return torch.linalg.lu_solve(*self.factors, sides[..., None])[..., 0]

    def length(self, steps: Tensor) -> Tensor:
        return ((self.metric @ steps[..., None])[..., 0] * steps).sum(1).abs().sqrt().nan_to_num(math.inf, math.inf)

    @property
    def curves_wrongly(self) -> Tensor:
        diagonal = self.metric.diagonal(0, 1, 2).abs()
        shifted = self.metric - LEAST_CURVATURE * torch.diag_embed(diagonal + diagonal.amax(1, True))
        return torch.linalg.cholesky_ex(shifted + 1e-300 * torch.eye(diagonal.shape[1]).to(shifted)).info > 0


def follow(games: Games, floor: float, last: float, most_steps: int) -> tuple[Linearisation, Tensor]:
    """The linearisation at the end of the path, and the last Newton step from it.

    If the corrections lose the path, it goes back to the `anchor`, the last iterate that was on it, and cuts t by less.
    """
    pairs, stage, reduction, before = games.centers, Stage(1.0, floor), FIRST_REDUCTION, math.inf
    anchor, corrections, patience = None, 0, PATIENCE
    for _ in range(most_steps):
        here = Linearisation.at(games, pairs, stage)
        _check_curvature(games, here)
        step = -here.solve(here.gradient)
        lengths = here.length(step)
        longest, is_last = float(lengths.max()), stage.progress <= last
        if is_last and (longest <= SOLVED or before / 2 < longest <= ROUNDED):
            return here, step
        if is_last and before / 2 < longest <= NOISY and last < LARGEST_LAST:  # slacks this small have too few digits
            last, before, corrections = 10 * last, math.inf, 0
            stage = replace(stage, progress=last)
            continue
        before, is_lost = longest if is_last else math.inf, longest > NEAR and corrections >= patience
        if not is_lost and (longest > NEAR or is_last):
            pairs, corrections = _line_search(games, here, stage, step, lengths)[0], corrections + 1
            continue
        if is_lost:
            reduction, patience = min(reduction**0.4, REDUCTIONS[0]), patience + 1
        anchor, corrections = anchor if is_lost else here, 0
        if anchor is None:  # the first μ was too small to reach the path from the centres
            pairs, stage = games.centers, replace(stage, progress=RESTART_GROWTH * stage.progress)
            continue
        stage = replace(stage, progress=max(reduction * anchor.stage.progress, last))
        pairs, is_whole = _predicted(games, anchor, stage)
        reduction = min(max(reduction ** (1.5 if is_whole and not is_lost else 0.7), REDUCTIONS[1]), REDUCTIONS[0])
    raise PayoffError(
        f"Newton's method did not converge for the payoff{games.which(lengths == lengths.max())} "
        f"in {most_steps} steps. It may have no saddle point, or a kink that is written with `where`; "
        "try rfp.solve on it, or `abs` and `relu`"
    )


def _check_curvature(games: Games, here: Linearisation) -> None:
    if (is_wrong := here.curves_wrongly).any():
        raise PayoffError(
            f"the payoff{games.which(is_wrong)} is not convex-concave, so its answer may be mixed, and has no "
            "gradient; use rfp.value, or add a convex penalty that outweighs its curvature"
        )


def _predicted(games: Games, here: Linearisation, lower: Stage) -> tuple[Tensor, bool]:
    """Along the path's tangent, and whether the whole step was taken."""
    change = games.gradient(here.pairs, replace(lower, progress=(1 - SECANT) * here.stage.progress)) - here.gradient
    step = -here.solve(here.gradient + change * (1 - lower.progress / here.stage.progress) / SECANT)
    return _line_search(games, here, lower, step, None)


def _line_search(
    games: Games, here: Linearisation, stage: Stage, step: Tensor, lengths: Tensor | None
) -> tuple[Tensor, bool]:
    """Each game halves its own step. Also says whether none had to. Without `lengths`, it is a predictor."""
    shares, is_done = _inside_shares(games, here.pairs, stage, step), torch.zeros_like(step[:, 0], dtype=torch.bool)
    for halving in range(HALVINGS):
        trial = games.moved(here.pairs, shares * step)
        reached = here.length(here.solve(games.gradient(trial, stage)))
        if lengths is None:
            is_done |= (reached <= LOOSE) | (halving >= PREDICTOR_HALVINGS)
        else:
            is_done |= reached <= ((1 - shares[:, 0] / 4) * lengths).clamp_min(NOISY)
        if is_done.all():
            return trial, bool((shares == 1).all())
        shares = shares.where(is_done[:, None], shares / 2)
    return trial.where(is_done[:, None], here.pairs), False


def _inside_shares(games: Games, pairs: Tensor, stage: Stage, step: Tensor) -> Tensor:
    """1 where the whole step stays inside the sets, and elsewhere most of the way to their boundary."""

    def is_inside(shares: Tensor) -> Tensor:
        trials = pairs[:, None] + shares[..., None] * (step[:, None] @ games.basis)
        return games.barriers(trials, stage).isfinite().all(-1)

    whole = torch.ones_like(step[:, :1])
    if (fits := is_inside(whole)).all():
        return whole
    ladder, tops = LADDER ** torch.arange(1, RUNGS + 1).to(step), whole
    for _ in range(HALVINGS):
        longest = (tops * ladder * is_inside(tops * ladder)).amax(1, True)
        if ((longest > 0) | fits).all():
            break
        tops = tops.where(longest > 0, tops * ladder[-1])
    return whole.where(fits, FRACTION_TO_BOUNDARY * longest)
