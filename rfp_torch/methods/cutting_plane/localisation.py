"""Analytic-centre cutting planes (Goffin and Vial, 2002) on both players' models.

A saddle point lies where x's planes are at most s, y's at most t, and s + t ≤ 0. At the centre of that polytope, a
player who is outside its set gets a feasibility cut. If both are inside, the payoff gives each a plane, and those two
cut the centre off, since they sum to 0 there.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from torch import Tensor

from samplers.core.tensors import Array
from samplers.densities.convexity import MARGIN, segment_counterexample

from ...oracles.players import Cost
from ...responses.violations import refuse
from .centring import Block, Coupling, recentre
from .models import FOUND, Model
from .queries import Plane, first_step, plane_at
from .separation import Region


@dataclass(frozen=True)
class _Settings:
    """The knobs of the queries and of the models."""

    # The weight of the coupling row, for each other row. More would spend more steps on feasibility cuts.
    query_weight: float = 0.3
    # The same for a certificate, whose gap is then within an eighth of the best that the rows allow.
    proof_weight: float = 8.0
    rows_kept: float = 3.0  # for each dimension; half a row more for each is let gather before the lightest are dropped
    jitter: float = 0.1  # of Dikin's ellipsoid, since a centre may lie exactly on a kink
    pull_in: float = 0.25  # of the coupling's slack, that drawing a point into its set may change the cost by
    cut_error: float = 1 / 10  # of the distance by which its point is outside
    most_recalled: int = 4  # dropped rows that the centre breaks, which come back at one time
    most_missed: float = 1e3  # times the measured noise, that a contradiction may be put down to
    least_error: float = 1e-6  # of eps, which leaves the polytope an interior even for a constant payoff
    near_queries: int = 8  # whose spread stands for the region in which a plane must be good to steer by


SETTINGS = _Settings()
SCALES = 6  # at which a segment is searched for a counterexample


class Contradicted(Exception):
    """Planes or feasibility cuts disagree, and no three points show why: the noise is more than was measured.

    `noise` would explain it, if that is known.
    """

    def __init__(self, noise: float = 0.0) -> None:
        super().__init__()
        self.noise = noise


@dataclass(frozen=True)
class Progress:
    """Both models, the first player's cost at each query, and what shows a stall."""

    models: tuple[Model, ...]
    values: Array
    coupling: Coupling
    is_stuck: bool = False
    idle_queries: int = 0  # in a row, whose planes were too doubtful to cut
    steps: int = 0


@dataclass(frozen=True)
class Proof:
    """A pair in chart coordinates, and a lower bound on each player's cost against the other's part."""

    pair: tuple[Array, ...]
    bounds: tuple[float, ...]

    @property
    def gap(self) -> float:
        return -sum(self.bounds)


def proof_of(progress: Progress) -> Proof:
    """From the multipliers of a centre that is pressed toward the models' minima, or else from the present ones."""
    blocks = [model.block(whole_set=True) for model in progress.models]
    recentre(blocks, progress.coupling, SETTINGS.proof_weight * sum(len(block.b) for block in blocks))
    (x_bound, weights_of_y), (y_bound, weights_of_x) = (
        max((model.bound(duals) for duals in (block.duals, model.duals)), key=lambda each: each[0])
        for model, block in zip(progress.models, blocks)
    )
    x, y = (model.points[model.planes] for model in progress.models)
    return Proof(pair=(weights_of_x @ x, weights_of_y @ y), bounds=(x_bound, y_bound))


class Localisation:
    """The work of one round, from a `Progress` to the next. `cost_of` gives a side's cost against the other's point."""

    def __init__(self, regions: Sequence[Region], cost_of: Callable[[int, Tensor], Cost], eps: float, start: Progress):
        self._regions, self._cost_of, self._eps, self._start = regions, cost_of, eps, start
        self._models, self._blocks = list(start.models), [model.block() for model in start.models]
        self._values, self._coupling, self._steps = start.values, start.coupling, start.steps
        self.is_stuck, self._idle = start.is_stuck, start.idle_queries
        for block in self._blocks if len(start.values) and not start.is_stuck else ():
            block.refactor()

    @property
    def progress(self) -> Progress:
        models = tuple(model.at_centre_of(block) for model, block in zip(self._models, self._blocks))
        return Progress(models, self._values, self._coupling, self.is_stuck, self._idle, self._steps)

    @property
    def new_queries(self) -> int:
        return len(self._values) - len(self._start.values)

    def begin(self, pair: Sequence[Array]) -> None:
        """The first planes, with room above them for any change of the cost."""
        self._query([self._drawn_in(side, u) for side, u in enumerate(pair)])
        spread = sum(np.abs(each.rows[-1, :-1]) @ each.chart.reach + each.errors[-1] for each in self._models)
        for side, model in enumerate(self._models):
            self._models[side] = replace(
                model,
                active=np.r_[model.active, len(model.limits) - 1],
                centre=np.r_[model.centre[:-1], -model.limits[-1]],
                slacks=np.r_[model.slacks, spread],
                duals=np.r_[model.duals, 1 / spread],
            )
        self._blocks, self._coupling = [model.block() for model in self._models], Coupling(spread, 1 / spread)
        self._recentre()

    def step(self) -> None:
        """Bring back rows that the centre breaks; or else find feasibility cuts; or else query the payoff."""
        self._steps += 1
        recalled = [self._recall(side) for side in (0, 1)]
        if not any(recalled):
            pair = [self._place(side) for side in (0, 1)]
            if pair[0] is not None and pair[1] is not None:
                self._query([pair[0], pair[1]])
                depth = sum(model.rows[-1] @ block.point - model.limits[-1] for model, block in self._sides())
                self._idle = 0 if depth > 0 else self._idle + 1
                for side, model in enumerate(self._models):
                    self._activate(side, np.array([len(model.limits) - 1]))
        self._recentre()

    def _sides(self) -> list[tuple[Model, Block]]:
        return list(zip(self._models, self._blocks))

    def _recentre(self) -> None:
        found = recentre(
            self._blocks, self._coupling, SETTINGS.query_weight * sum(len(block.b) for block in self._blocks)
        )
        self._coupling, self.is_stuck = found or self._coupling, found is None
        for side, (model, block) in enumerate(self._sides() if found else ()):
            if len(block.b) > (SETTINGS.rows_kept + 0.5) * len(block.point) + 12:
                kept = block.keep_weightiest(int(SETTINGS.rows_kept * len(block.point)) + 8)
                self._models[side] = replace(model, active=model.active[kept])

    def _activate(self, side: int, places: Array) -> None:
        model = self._models[side]
        self._blocks[side].add(model.rows[places], model.limits[places])
        self._models[side] = replace(model, active=np.r_[model.active, places])

    def _recall(self, side: int) -> bool:
        model, block = self._models[side], self._blocks[side]
        excess = model.rows @ block.point - model.limits
        excess[model.active] = 0
        broken = np.flatnonzero(excess > 0)
        if len(broken):
            self._activate(side, broken[np.argsort(-excess[broken])[: SETTINGS.most_recalled]])
        return bool(len(broken))

    # The sets.

    def _place(self, side: int) -> Array | None:
        """Where to query, with room for the stencil. None if the centre is well outside, and has been walled off."""
        region, model, block = self._regions[side], self._models[side], self._blocks[side]
        if not (count := len(model.chart.reach)):
            return block.point[:-1]
        white = region.normals(count + 1)
        u = (block.point + SETTINGS.jitter * block.along_ellipsoid(white / np.linalg.norm(white)))[:-1]
        # u / γ is in the set for the least of these gauges γ that holds: the first leaves room for the stencil, and by
        # the others the cost moves by at most SETTINGS.pull_in of the coupling's slack, at the last plane's slope.
        last = model.planes[-1]
        price = abs(model.rows[last, :-1] @ u) + self._coupling.slack
        sizes = np.array(
            [1 - 2 * model.step, *(1 + SETTINGS.pull_in * self._coupling.slack / price * np.array([0.25, 1]))]
        )
        inside = region.holds(u / sizes[:, None])
        if inside.any():
            return u * sizes[0] / sizes[inside.argmax()]
        gauge = region.gauge(u, sizes[-1], 2 + np.abs(u).sum(), (sizes[-1] - 1) / 2)
        if region.space.can("faces") or not self._walled_off(side, u, gauge):
            return u * sizes[0] / gauge[1]
        return None

    def _drawn_in(self, side: int, u: Array) -> Array:
        """A first point, a little way from the given one, which may be on a kink or on the boundary."""
        region = self._regions[side]
        return (1 - 4e-3) * u + 1e-3 * np.tanh(region.normals(len(u))) / max(len(u), 1)

    def _walled_off(self, side: int, u: Array, gauge: tuple[float, float]) -> bool:
        region, model = self._regions[side], self._models[side]
        found = np.flatnonzero(model.queries == FOUND)
        guess = model.rows[found[(model.rows[found, :-1] @ u).argmax()], :-1] if len(found) else 0 * u
        cut = region.best_cut(u, gauge, SETTINGS.cut_error * min(gauge[0] - 1, 1), guess)
        if not cut or cut.normal @ self._blocks[side].point[:-1] <= cut.limit:
            return False
        # Each point that is known to be in the set must be within each feasibility cut.
        beyond_new = model.points @ cut.normal - cut.limit
        beyond_old = model.rows[found, :-1] @ cut.touch - model.limits[found]
        suspects = np.r_[model.points[beyond_new > 1e-9], model.points[found[beyond_old > 1e-9]]]
        if len(suspects):
            region.refuse_dent(suspects[:7], np.tile(cut.touch, (len(suspects[:7]), 1)))
            raise Contradicted
        row, limit = np.r_[cut.normal, 0][None], np.array([cut.limit])
        self._models[side] = model.with_rows(row, limit, 0 * limit, cut.touch[None], np.array([FOUND]))
        self._activate(side, np.array([len(model.limits)]))
        return True

    # The payoff.

    def _query(self, pair: Sequence[Array]) -> None:
        planes = {side: self._plane(side, pair) for side in (0, 1) if len(pair[side])}
        for side in {0, 1} - set(planes):
            planes[side] = Plane(-planes[1 - side].value, pair[side], planes[1 - side].noise)
        for side, model in enumerate(self._models):
            self._models[side] = _with_plane(model, planes[side], pair[side], len(self._values), self._eps)
        self._values = np.r_[self._values, planes[0].value]
        self._cross_check(list(planes.values()))

    def _plane(self, side: int, pair: Sequence[Array]) -> Plane:
        region, u, model = self._regions[side], pair[side], self._models[side]
        cost = self._cost_of(side, self._regions[1 - side].points(pair[1 - side]))
        step = model.step or first_step(region, cost.oracle.noise(0.0), self._eps)
        plane = plane_at(region, cost, u, step, self._eps)
        if plane is None:  # it lies between a point of the set and the tip of an axis
            tips = region.chart.tips
            region.refuse_dent(np.tile(u, (len(tips), 1)), tips)
            raise Contradicted
        if plane.slope_error < 0:
            other = region.normals(len(u)).clip(-1, 1) / len(u)
            refuse(cost, segment_counterexample(cost, region.points(u), region.points(other), SCALES))
            raise Contradicted(plane.noise - plane.slope_error * step / (4 * len(u)))
        return plane

    def _cross_check(self, planes: Sequence[Plane]) -> None:
        """The new query l against each k: x's plane k at xₗ is at most F(xₗ, yₖ), and so at most y's plane l at yₖ."""
        noise = max(plane.noise for plane in planes)
        for side, (own, other) in enumerate([self._models, self._models[::-1]]):
            places, theirs = own.planes, other.points[other.planes]
            below = own.rows[places, :-1] @ own.points[-1] - (own.limits + own.errors)[places]
            excess = below + theirs @ other.rows[-1, :-1] - other.limits[-1] - other.errors[-1]
            if excess.max() > MARGIN * noise:
                at = int(excess.argmax())
                self._refuse_segment(side, own.points[places[at]], own.points[-1], theirs[at])
                self._refuse_segment(1 - side, other.points[-1], theirs[at], own.points[-1])
                # Secants magnify noise by 4 n / step. Far more than was measured is no noise.
                gain = sum(4 * len(plane.slopes) / plane.next_step for plane in planes if plane.slope_error)
                needed = noise + excess.max() / gain if gain else math.inf
                raise Contradicted(needed if needed < SETTINGS.most_missed * noise else 0.0)

    def _refuse_segment(self, side: int, a: Array, b: Array, opponent: Array) -> None:
        if len(a):
            region, cost = self._regions[side], self._cost_of(side, self._regions[1 - side].points(opponent))
            refuse(cost, segment_counterexample(cost, region.points(a), region.points(b), SCALES))


def _with_plane(model: Model, plane: Plane, u: Array, query: int, eps: float) -> Model:
    """For steering, the plane is lowered only by its error near the last few queries."""
    whole = (model.chart.reach - np.abs(u)).max(initial=0)
    recent = model.points[model.planes[-SETTINGS.near_queries :]]
    near = min(4 * np.abs(recent - u).max(initial=0), whole) if len(recent) == SETTINGS.near_queries else whole
    limit = plane.slopes @ u - plane.value + plane.noise + plane.slope_error * near + SETTINGS.least_error * eps
    errors = np.array([plane.slope_error * (whole - near)])
    model = model.with_rows(np.r_[plane.slopes, -1][None], np.array([limit]), errors, u[None], np.array([query]))
    return replace(model, step=plane.next_step)
