"""Half-spaces that hold a set, from its faces, its barrier, or only its membership test.

The gauge γ(u) = inf {t : u / t is in the set} is convex, and a search over t finds it. Any subgradient g of it has
g · w ≤ 1 on the whole set, so its secants give a feasibility cut (Lee, Sidford and Vempala, 2018).
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from samplers.core.tensors import ROUNDOFF, Array, normal
from samplers.geometry.convex_set import ConvexSet

from ...oracles.players import Player
from ...responses.noise import line_places, noise_in
from ...responses.violations import NotConvexConcave
from ...results.bounds import Violation
from .secants import enclosed, stencil

# Each call has a fixed cost too, so a few brackets are cut into many sections: so many points for each dimension.
BATCH_SHARE = 0.5
LEAST_BATCH = 3
SHORTER_STENCILS = (0.05, 0.002)
LONGER_STENCILS = (10.0, 300.0, 1e4)
TOLERATED = 4.0  # times the error that was asked of a cut
NOISE_SPACINGS = np.array([1e-8, 3e-6, 1e-3])  # the gauge's slope is about 1, so these cover float32 and most solvers
NOISE_TOLERANCE = 1e-3  # of each spacing, to which the gauge is found
LONGEST_STEP = 0.1
BARRIER_SLACK = 1e-10  # of the gauge, at which a barrier's gradient is taken for the normal
FIRM = 1e-3  # of the way to the origin, by which a counterexample's points clear any rounding of the test


@dataclass(frozen=True)
class Chart:
    """point = origin + u @ axes. The set holds every ±eᵢ, and lies within |u| ≤ reach.

    `noise` is that of its gauge, beyond the rounding of the points themselves.
    """

    origin: Array
    axes: Array
    inverse: Array
    reach: Array
    noise: float = 0.0

    @classmethod
    def of_point(cls, point: Array) -> Chart:
        return cls(point, np.zeros((0, len(point))), np.zeros((len(point), 0)), np.zeros(0))

    @property
    def tips(self) -> Array:
        """Every eᵢ, and then every −eᵢ."""
        eye = np.eye(len(self.reach))
        return np.r_[eye, -eye]

    def blur(self, u: Array) -> Array:
        """How far rounding the point moves each coordinate."""
        return ROUNDOFF * (np.abs(self.origin) + np.abs(u @ self.axes)) @ np.abs(self.inverse)


@dataclass(frozen=True)
class FeasibilityCut:
    """normal · u ≤ limit on the whole set, found at the point `touch` of its boundary."""

    normal: Array
    limit: float
    touch: Array


@dataclass(frozen=True)
class Region:
    """A player's set, seen through a chart."""

    player: Player
    chart: Chart

    @property
    def space(self) -> ConvexSet:
        return self.player.space

    def points(self, u: Array) -> Tensor:
        return torch.from_numpy(self.chart.origin + u @ self.chart.axes).to(self.player.oracle.game.device)

    def holds(self, rows: Array) -> Array:
        return self.space.inside(self.points(rows)).cpu().numpy()

    def normals(self, *shape: int) -> Array:
        return normal(self.space.center, self.player.sampling.generator, *shape).cpu().numpy()

    def known_cuts(self) -> tuple[Array, Array]:
        """The chart's box, and the set's faces if it has any."""
        reach = self.chart.reach
        A, b = np.zeros((0, len(self.chart.origin))), np.zeros(0)
        if len(reach) and self.space.can("faces"):
            A, b = (part.cpu().numpy() for part in self.space.faces())
        return np.r_[self.chart.tips, A @ self.chart.axes.T], np.r_[reach, reach, b - A @ self.chart.origin]

    def gauges(self, rows: Array, low: Array, high: Array, guess: Array, tolerance: Array) -> tuple[Array, Array]:
        """Narrow brackets on γ to the tolerance, by halving asinh((t − guess) / tolerance): a good guess is quick."""
        low, high, batch = low.copy(), high.copy(), max(BATCH_SHARE * rows.shape[1], LEAST_BATCH)
        while len(at := np.flatnonzero(high - low > np.maximum(tolerance, 4 * ROUNDOFF * high))):
            sections = 1 + max(int(batch / len(at)), 1)
            shares = np.arange(1, sections) / sections
            scale, middle = np.maximum(tolerance[at], 4 * ROUNDOFF * low[at])[:, None] / 2, guess[at, None]
            first, last = (np.arcsinh((end[at, None] - middle) / scale) for end in (low, high))
            tries = middle + scale * np.sinh(first + shares * (last - first))
            is_within = (low[at, None] < tries) & (tries < high[at, None])
            tries = np.where(is_within, tries, low[at, None] + shares * (high - low)[at, None])
            inside = self.holds((rows[at, None] / tries[..., None]).reshape(-1, rows.shape[1])).reshape(tries.shape)
            high[at] = np.minimum(high[at], np.where(inside, tries, np.inf).min(1))
            low[at] = np.maximum(low[at], np.where(inside | (tries > high[at, None]), 0, tries).max(1))
        return low, high

    def gauge(self, u: Array, low: float, high: float, tolerance: float) -> tuple[float, float]:
        found = self.gauges(u[None], np.array([low]), np.array([high]), np.array([low]), np.array([tolerance]))
        return float(found[0][0]), float(found[1][0])

    def with_measured_noise(self) -> Region:
        """A test that works in float32, or by a solver, has a blurred boundary."""
        start, way = (row / np.abs(row).sum() for row in self.normals(2, len(self.chart.reach)))
        start = start / self.gauge(start, 1e-3 / self.chart.reach.sum(), 1.0, 1e-9 / self.chart.reach.sum())[1]
        places = line_places(NOISE_SPACINGS)
        tolerances, room = NOISE_TOLERANCE * NOISE_SPACINGS.repeat(len(places) // len(NOISE_SPACINGS)), places + 1e-4
        gauges = self.gauges(start + places[:, None] * way, 1 - room, 1 + room, 1 + 0 * room, tolerances)[1]
        each = [noise_in(row) for row in gauges.reshape(len(NOISE_SPACINGS), -1)]
        noise = np.where(each > 4 * NOISE_TOLERANCE * NOISE_SPACINGS, each, 0).max()
        return replace(self, chart=replace(self.chart, noise=float(noise)))

    def best_cut(self, u: Array, gauge: tuple[float, float], allowed: float, guess: Array) -> FeasibilityCut | None:
        """An error far above `allowed` is from a corner within the stencil; or from noise, if that is short."""
        best, (step, noise) = self.cut(u, gauge, allowed, guess), self._step_and_noise(u / gauge[1], allowed)
        for longer in SHORTER_STENCILS if step * SHORTER_STENCILS[0] > math.sqrt(noise) else LONGER_STENCILS:
            if best and best.limit - 1 <= TOLERATED * allowed:
                break
            other = self.cut(u, gauge, allowed, best.normal if best else guess, longer)
            if best and not (other and other.limit < best.limit):
                break
            best = other
        return best

    def cut(
        self, u: Array, gauge: tuple[float, float], allowed: float, guess: Array, longer: float = 1.0
    ) -> FeasibilityCut | None:
        """For a point whose gauge is in this bracket, with an error of about `allowed`. `guess` is a likely normal.

        None if the secants contradict each other.
        """
        if self.space.can("barrier") and (cut := self._by_barrier(u, gauge)):
            return cut
        count, reach = len(u), float(self.chart.reach.max())
        step, noise = self._step_and_noise(u / gauge[1], allowed)
        step = min(longer * step, LONGEST_STEP)
        tolerance = max(step * allowed / (3 * count * reach), noise)
        low, high = self.gauge(u, *gauge, tolerance * gauge[0] / 4)
        touch, least, signs = u / high, low / high, np.where(self.normals(count) > 0, 1.0, -1.0)
        moves, ones = stencil(signs, step), np.ones(count + 1)
        tolerances = np.r_[tolerance * ones[1:], tolerance / 4]
        lows, highs = self.gauges(
            touch + moves, (least - step) * ones, (1 + step) * ones, 1 + moves @ guess, tolerances
        )
        found = enclosed(least - noise, highs + noise, signs, step)
        return (
            FeasibilityCut(found.slopes, 1 + found.slope_error * reach, touch)
            if found.slope_error >= 0 and (lows <= highs).all()
            else None
        )

    def _step_and_noise(self, touch: Array, allowed: float) -> tuple[float, float]:
        """The step at which a round set's curvature gives half the error, unless noise needs a longer one."""
        noise = self.chart.noise + 2 * (ROUNDOFF + self.chart.blur(touch).max())
        return max(allowed / (2 * len(touch) * self.chart.reach.max()), 2 * math.sqrt(noise)), noise

    def _by_barrier(self, u: Array, gauge: tuple[float, float]) -> FeasibilityCut | None:
        """∇φ(p) · (z − p) ≤ facets, for p and z in the set."""
        touch = u / self.gauge(u, *gauge, BARRIER_SLACK * gauge[0])[1] * (1 - BARRIER_SLACK)
        value, gradient = self.space.barrier(self.points(touch[None]))
        slopes = self.chart.axes @ gradient[0].cpu().numpy()
        size = float(slopes @ touch)
        if not (value.isfinite() and 0 < size < math.inf):
            return None
        return FeasibilityCut(
            slopes / size, 1 + self.space.facets / size + BARRIER_SLACK * self.chart.reach.sum(), touch
        )

    def refuse_dent(self, starts: Array, ends: Array) -> None:
        """Raise `NotConvexConcave` if a point between two of the set is outside it."""
        shares = np.r_[0.5, 0.3, 0.7, 0.1, 0.9, 0.02, 0.98][: 7 if len(starts) < 8 else 1, None, None]
        a, b = (np.tile((1 - FIRM) * rows, (len(shares), 1)) for rows in (starts, ends))
        between = ((1 - FIRM) * (starts + shares * (ends - starts))).reshape(a.shape)
        for at in np.flatnonzero(~self.holds(between))[:4]:
            if self.holds(np.array([a[at], b[at]])).all():
                points = [self.points(rows[at]).reshape(self.space.shape) for rows in (a, b, between)]
                other = self.player.opponent_space
                opponent = other.center.reshape(other.shape)
                raise NotConvexConcave(
                    Violation("xy"[self.player.index], points[0], points[1], points[2], opponent, 0.0, of_set=True)
                )
