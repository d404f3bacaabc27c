"""Hold autograd to finite differences, coordinate by coordinate, so that a large term cannot hide a missing one."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..functions.batched import Batched
from ..geometry.convex_set import ConvexSet

MOST_WAYS = 32  # past this, coordinates of like slopes are moved together
MOST_NUMBERS = 2**22
LENGTHS = (1.0, 0.03, 1e-3)  # a ripple can fail the test at one length; a wrong slope fails at all that show it
SHARE = 2e-3  # of the set's width, that a difference spans
COARSE_SHARE = 5e-2  # the same in float32 and below
FINE = 1e-10  # a roundoff between float64's and float32's
STENCIL = (-1.0, -0.5, 0.0, 0.5, 1.0)
MOST_CONFIRMED = 4  # suspect steps that are examined closely
SLACK = 1e-3  # of the slope itself


def check_gradients(
    function: Batched,
    spaces: Sequence[ConvexSet],
    points: Sequence[Tensor],
    ways: int = MOST_WAYS,
    only: int | None = None,
) -> None:
    """At one interior point, in each argument or `only` one. A function that fails goes on by its values alone."""
    if not function.differentiable:
        return
    args = [point[None] for point in points]
    value, gradients = function.value_and_grad(args, range(len(args)))
    for at, (space, (slope,)) in enumerate(zip(spaces, gradients)):
        if only not in (None, at) or not space.dimension or not (value.isfinite() & slope.isfinite().all()):
            continue
        steps = _steps(space, points[at], slope, SHARE if function.roundoff < FINE else COARSE_SHARE, ways)
        noise = 16 * (function.error(value) + function.roundoff * float(slope.abs() @ points[at].abs()))
        suspect, missed = torch.arange(len(steps), device=steps.device), steps.new_full((len(steps),), torch.inf)
        for length in LENGTHS:
            moves = length * steps[suspect]
            ends = function(*args[:at], points[at] + torch.cat([moves, -moves]), *args[at + 1 :])
            ahead, behind, expected = ends[: len(moves)] - value, value - ends[len(moves) :], moves @ slope
            # Along a line that bends one way, kinks included, the slope lies between the two differences.
            miss = (expected - (ahead + behind) / 2).abs() - (ahead - behind).abs() - SLACK * expected.abs()
            kept = (miss > noise) | (length * missed < 4 * noise)
            suspect, missed = suspect[kept], torch.minimum(missed, miss.clamp_min(noise) / length)[kept]
            if not len(suspect):
                break
        else:
            if (step := _unexplained(function, args, at, steps[suspect[:MOST_CONFIRMED]], noise)) is None:
                continue
            where = int((step / space.typical_widths).abs().argmax())
            name = function.role.arguments[at] if len(spaces) > 1 else "the point"
            return function.lose_gradients(
                f"autograd disagrees with its values along coordinate {where} of {name}; "
                "look for `.item()`, `.detach()`, `math` or NumPy inside it"
            )


def _unexplained(function: Batched, args: Sequence[Tensor], at: int, steps: Tensor, noise: float) -> Tensor | None:
    """Return a step along which the values rise at a rate that neither curvature nor rounding can explain.

    By the mean value theorem, each rise between two points of a stencil is a slope from between them. A missing term
    puts every rise outside the range of autograd's slopes, on one side. A jump or a kink does so to one rise at most.
    """
    for length in LENGTHS:
        moves = length * steps
        places = args[at] + (moves[:, None] * steps.new_tensor(STENCIL)[:, None]).flatten(0, 1)
        values, (gradients,) = function.value_and_grad([*args[:at], places, *args[at + 1 :]], [at])
        spacing = STENCIL[1] - STENCIL[0]
        slopes = (gradients.reshape(len(steps), len(STENCIL), -1) * moves[:, None]).sum(-1) * spacing
        rises, (least, most) = values.reshape(len(steps), -1).diff(), slopes.aminmax(dim=-1)
        allowed = most - least + noise * spacing
        is_wrong = (rises.amin(-1) > most + allowed) | (rises.amax(-1) < least - allowed)
        if is_wrong.any():
            return steps[is_wrong][0]
    return None


def _steps(space: ConvexSet, point: Tensor, slope: Tensor, share: float, most: int) -> Tensor:
    """Short moves that stay in the set both ways."""
    widths, count = space.typical_widths, min(space.size, most, max(MOST_NUMBERS // space.size, 2))
    order, places = (slope * widths).abs().argsort(), torch.arange(space.size, device=point.device)
    uneven = 0.6 + 0.4 * (2.4 * places.to(point)).cos()  # so that the errors within a group do not cancel
    ways = point.new_zeros(count, space.size)
    ways[places * count // space.size, order] = widths[order] * uneven
    ways = space.along_hull(ways)
    ways = ways[(ways / widths).abs().amax(-1) > 1e-6]
    room = space.ray_exit_step(point.expand(2 * len(ways), -1), torch.cat([ways, -ways]), 1).reshape(2, -1).amin(0)
    return ways * (room / 2).clamp_max(share)[:, None]
