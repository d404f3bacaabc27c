"""Coordinates in which a set is round: a plane's error is its slope error times the set's reach, so that must be small.

Most sets' own bases will do. For the rest, feasibility cuts are found where Dikin's ellipsoid of the outer polytope
sticks out of the set, and that ellipsoid's axes give the next chart, as in the shallow-cut method.
"""

from dataclasses import replace

import numpy as np
import torch

from samplers.core.errors import UnboundedSetError
from samplers.core.tensors import Array
from samplers.geometry.linear import LinearProgramError, LinearSystem

from ...oracles.players import Player
from .centring import Block, recentre
from .separation import Chart, Region

ROUND_ENOUGH = 2.0  # times the root of the dimension plus two, for the reach
LOOSE_ENOUGH = 6.0  # times the dimension plus two itself, where rounding is expensive
FEW = 12  # dimensions, in which rounding is cheap
GUESSED_REACH = 1e7  # of a set that states no extent
MOST_CHARTS = 6
CUTS = 12  # for each dimension, toward one chart
JITTER = 0.05  # of the ellipsoid, since an axis may point straight at a corner
CUT_ERROR = 0.002
ROOM = 0.999  # of the measured distance to the boundary, which keeps each axis's tip inside
DENT_CHORDS = 32


def region_of(player: Player) -> Region:
    space = player.space
    origin = space.center.cpu().numpy()
    if not space.dimension:
        return Region(player, Chart.of_point(origin))
    first = _fitted(player, origin, space.basis.cpu().numpy(), space.basis_pseudoinverse.cpu().numpy())
    region = Region(player, first)
    if not space.can("faces") and not space.can("barrier"):
        _screen(region)
        region = region.with_measured_noise()
    size = space.dimension + 2
    enough = ROUND_ENOUGH * size**0.5 if space.dimension <= FEW else LOOSE_ENOUGH * size
    for _ in range(MOST_CHARTS):
        if region.chart.reach.max() <= enough or not (rounder := _rounder(region)):
            break
        region = rounder
    chart = region.chart
    farthest = np.abs((chart.origin - origin) @ first.inverse) + chart.reach @ np.abs(chart.axes @ first.inverse)
    if space.extent is None and (farthest >= first.reach).any():
        raise UnboundedSetError(f"no bound on {space!r} was found; give it an `extent`, the corners of a box around it")
    return region


def _rooms(player: Player, origin: Array, axes: Array) -> Array:
    """How far the set goes along each axis, and against it."""
    ways = torch.from_numpy(np.r_[axes, -axes]).to(player.space.center)
    steps = player.space.ray_exit_step(torch.from_numpy(origin).to(ways).expand_as(ways), ways, 3)
    return steps.cpu().numpy().reshape(2, -1)


def _fitted(player: Player, origin: Array, axes: Array, inverse: Array) -> Chart:
    """With the axes as long as the set allows, and the reach of its extent."""
    room, extent = ROOM * _rooms(player, origin, axes).min(0), player.space.extent
    reach = np.full(len(axes), GUESSED_REACH)
    if extent is not None:
        reach = np.maximum(*(np.abs(corner.cpu().numpy() - origin) for corner in extent)) @ np.abs(inverse) / room
    return Chart(origin, axes * room[:, None], inverse / room, reach * (1 + 1e-5))


def _screen(region: Region) -> None:
    """Chords between points of the boundary must lie in the set."""
    chart = region.chart
    ways = region.normals(DENT_CHORDS, len(chart.reach))
    ways = ways * np.abs(ways) ** (np.arange(DENT_CHORDS) % 2 * 4)[:, None]  # every other one leans toward an axis
    ends = ways * _rooms(region.player, chart.origin, ways @ chart.axes)[0][:, None]
    region.refuse_dent(np.r_[ends, ends], np.r_[np.roll(ends, 1, 0), np.roll(ends, 2, 0)])


def _rounder(region: Region) -> Region | None:
    """None if no better chart was found."""
    chart, (A, b) = region.chart, region.known_cuts()
    outer = Block(A, b, np.zeros(A.shape[1]), b.copy(), 1 / b)
    for _ in range(CUTS * (len(chart.reach) + 2)):
        if not recentre([outer]) or region.space.can("faces") or not _cut_a_tip(region, outer):
            break
    _, lengths, directions = np.linalg.svd(outer.A / outer.slacks[:, None], full_matrices=False)
    turn, back = directions / lengths[:, None], directions.T * lengths
    # Most of the way to the centre of the polytope, if that is in the set, and then toward the middles of the chords.
    shift, axes = outer.point * 0.9 * region.holds(outer.point[None])[0], turn @ chart.axes
    for _ in range(3):
        ahead, behind = _rooms(region.player, chart.origin + shift @ chart.axes, axes)
        shift = shift + (ahead - behind) @ turn / (2 * len(turn))
    fitted = _fitted(region.player, chart.origin + shift @ chart.axes, axes, chart.inverse @ back)
    try:
        reach = _reach(outer.A @ (fitted.axes @ chart.inverse).T, outer.b - outer.A @ shift)
    except (LinearProgramError, UnboundedSetError):
        return None
    reach = reach if region.space.extent is None else np.minimum(reach, fitted.reach)
    return (
        replace(region, chart=replace(fitted, reach=reach, noise=chart.noise))
        if reach.sum() < 0.9 * chart.reach.sum()
        else None
    )


def _cut_a_tip(region: Region, outer: Block) -> bool:
    """Say whether a cut was found for the polytope's centre, or for a point halfway along an axis of its ellipsoid."""
    axes = np.linalg.svd(outer.along_ellipsoid(np.eye(len(outer.point))).T)
    halves = axes.S[:, None] * axes.Vh / 2
    tips = outer.point + np.r_[0 * halves[:1], halves, -halves]
    tips = tips + JITTER * region.normals(len(tips), len(halves)) @ halves / len(halves) ** 0.5
    tips = tips[~region.holds(tips)]
    if not len(tips):
        return False
    low, high = region.gauges(
        tips, np.ones(len(tips)), 2 + np.abs(tips).sum(1), np.ones(len(tips)), np.ones(len(tips)) / 8
    )
    for at in np.argsort(-low)[:3]:
        best = region.best_cut(tips[at], (low[at], high[at]), CUT_ERROR, 0 * tips[at])
        if best and best.normal @ tips[at] > best.limit:
            outer.add(best.normal[None], np.array([best.limit]))
            return True
    return False


def _reach(A: Array, b: Array) -> Array:
    """Of A u ≤ b along each axis, with room for the LPs' tolerance."""
    far = np.full(A.shape[1], np.inf)
    system, eye = LinearSystem.box(-far, far).with_rows(A, b), np.eye(A.shape[1])
    ends = np.array([[system.minimize(sign * row).point @ row for row in eye] for sign in (1, -1)])
    return 1.01 * np.abs(ends).max(0) + 1e-6 * np.abs(ends).max()
