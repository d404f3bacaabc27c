"""`equilibrium`: a game as a differentiable layer."""

import time
from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from typing import Any, Unpack

import torch
from torch import Tensor

from samplers.core.clock import OutOfTime, until
from samplers.core.errors import PayoffError, check_positive
from samplers.core.tensors import is_transformed, own_autograd
from samplers.functions.conventions import refusing_to_learn
from samplers.functions.promotion import Promotion
from samplers.functions.watching import Watch
from samplers.geometry.convex_set import ConvexSet, check_set
from samplers.sets.box import Box

from ..games.batch import columns_of
from ..games.game import Game, as_game, on_points
from ..implicit.games import Games
from ..implicit.layer import check_replies, check_unique, tied
from ..implicit.path import LAST_PROGRESS, MOST_STEPS, follow
from ..planning.options import LayerOptions, Options

FINEST_PROGRESS = 1e-12


def equilibrium(
    payoff: Callable[..., Any] | Game,
    X: Any = None,
    Y: Any = None,
    data: Any = None,
    *,
    beta: float | None = None,
    **options: Unpack[LayerOptions],
) -> tuple[Tensor, Tensor]:
    """The saddle point (x, y) of a convex-concave payoff, as tensors whose gradients reach its tensors and `data`.

    With `data`, there is a game `payoff(x, y, row)` for each row, as in `solve_many`, and the answers are stacked. With
    `beta`, it is the saddle point of F + (barrier of X − barrier of Y) / β, the mode of the densities exp(∓βF): unique,
    and with useful gradients where the exact ones are zero. The sets need barriers, and the payoff second derivatives
    but for its kinks. The results have the dtype and device of the tensors that the payoff reads.

    An answer that is mixed, not unique or not found raises `PayoffError`. Second derivatives and `torch.func` raise.
    Of `solve`'s options it takes `seed`, `device`, `max_seconds`, `max_rounds` (Newton steps) and `eps`, though it
    always solves to about 1e-9 of the payoff's range. Convexity is tested, and not verified.

        x, y = equilibrium(lambda x, y, A: x @ A @ y, Simplex(3), Simplex(3), matrices, beta=20)
        cross_entropy(x.log(), observed_plays).backward()
    """
    if is_transformed():
        raise ValueError("equilibrium does not work under torch.func; give a batch as `data`, and use `backward`")
    started, checked = time.perf_counter(), _checked(options)
    floor = 0.0 if beta is None else 1 / check_positive("beta", beta)
    columns: Sequence[Tensor]
    columns, assembled = ((), None) if data is None else columns_of(data)
    if columns and not len(columns[0]):
        raise ValueError("data must have at least one row, for one game")

    def row_of(parts: Sequence[Tensor]) -> list[Any]:
        return [assembled(parts)] if assembled else []

    payoff, X, Y = _payoff_and_sets(payoff, X, Y, has_data=data is not None)
    rows = list(zip(*columns)) if columns else [()]
    spaces = [
        [check_set(name, sets(*row_of(row))) for row in rows] if callable(sets) else [check_set(name, sets)] * len(rows)
        for name, sets in zip("XY", (X, Y))
    ]

    def of_points(x: Tensor, y: Tensor, *parts: Tensor) -> Any:
        return on_points(Game(lambda x, y: payoff(x, y, *row_of(parts)), spaces[0][0], spaces[1][0]))(x, y)

    with refusing_to_learn("payoff"):
        read = _tensors_read(of_points, [sets[0] for sets in spaces], rows[0])
    (dtype, home), wants_graph = _dtype_and_device(read), torch.is_grad_enabled()
    with own_autograd():
        placed = {space: space.to(torch.device(checked.device or home)) for sets in spaces for space in set(sets)}
        columns = [_widened(part) for part in columns]
        promotes = any(tensor.dtype != torch.float64 or tensor.is_inference() for tensor in read)
        try:
            with until(started + checked.seconds), torch.no_grad():
                games = Games(of_points, [[placed[space] for space in sets] for sets in spaces], columns, promotes)
                pairs, end, step = _solved(games, floor, checked)
        except OutOfTime:
            raise PayoffError("the game did not converge within max_seconds; raise it") from None
        if wants_graph and end:
            with torch.enable_grad():
                pairs = tied(games, end, step)
    x, y = (
        points.reshape((len(rows), *sets[0].shape) if columns else sets[0].shape)
        for points, sets in zip(pairs.to(home, dtype).split(games.sizes, -1), spaces)
    )
    return x, y


def _payoff_and_sets(payoff: Any, X: Any, Y: Any, has_data: bool) -> tuple[Callable[..., Any], Any, Any]:
    """With data, a set may be a function of the row, so the three are no `Game` yet."""
    if not isinstance(payoff, Game):
        Y = Box([0.0], [0.0]) if Y is None else Y
        if has_data:
            return payoff, X, Y
    game = as_game(payoff, X, Y)
    return game.payoff, game.X, game.Y


def _dtype_and_device(read: Sequence[Tensor]) -> tuple[torch.dtype, torch.device]:
    """Of the results: the widest dtype of these tensors, and an accelerator if any is on one."""
    dtype = reduce(torch.promote_types, [tensor.dtype for tensor in read] or [torch.float64])
    return dtype, next((tensor.device for tensor in read if not tensor.is_cpu), torch.device("cpu"))


def _solved(games: Games, floor: float, options: Options) -> tuple[Tensor, Any, Tensor]:
    if not len(games.signs):
        return games.centers, None, games.centers
    # The gap on the path is about μ for each face, and a coordinate has up to two.
    last = min(LAST_PROGRESS, options.eps / float(games.scales.max()) / (2 * sum(games.sizes)))
    end, step = follow(games, floor, max(last, FINEST_PROGRESS), options.max_rounds or MOST_STEPS)
    pairs = games.moved(end.pairs, step)
    check_unique(games, end)
    check_replies(games, pairs, end.stage, options.seed or 0)
    return pairs, end, step


def _checked(options: Mapping[str, Any]) -> Options:
    checked, usual = Options.of("equilibrium", options), Options()
    for name in options:
        if name not in LayerOptions.__annotations__ and getattr(checked, name) is not getattr(usual, name):
            raise ValueError(f"equilibrium takes no {name}; leave it out, or use rfp.solve on the same game")
    if checked.method not in ("auto", "central"):
        raise ValueError("equilibrium follows the central path; leave out `method`")
    return checked


def _widened(part: Tensor) -> Tensor:
    part = part.clone() if part.is_inference() else part
    with torch.enable_grad():
        return part.double() if part.is_floating_point() else part


def _tensors_read(payoff: Callable[..., Any], spaces: Sequence[ConvexSet], row: Sequence[Tensor]) -> list[Tensor]:
    """Those of floating point that the payoff or its sets bring, from one call."""
    points = [space.center.reshape(space.shape).clone() for space in spaces]
    try:
        with Promotion(), Watch(*points) as watch:
            value = payoff(*points, *row)
    except (TypeError, RuntimeError, IndexError) as error:
        raise PayoffError(f"the payoff cannot be called on points of its sets' shapes: {error}") from error
    if not isinstance(value, Tensor) or value.numel() != 1:
        raise PayoffError("the payoff must return one number as a torch tensor, so that autograd can follow it")
    return [*watch.read, *(tensor for space in spaces for tensor in space.learned_tensors())]
