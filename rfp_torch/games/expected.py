"""Payoffs under uncertainty: an average over fixed draws."""

import math
import operator
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from samplers.core.errors import check_count
from samplers.core.tensors import as_tensor
from samplers.functions.promotion import Promotion
from samplers.functions.randomness import seeded_draws

from ..results.solution import Solution

BLOCK = 2**14  # draws on which an answer is checked at once
Draws = Tensor | dict[str, Tensor]


class ExpectedPayoff:
    """The average of f(x, y, draw) over fixed draws. A solution's bounds are for that average, not the expectation.

    `draws` is a tensor or a dict of tensors, with the draws along the first dimension; a Pyro `MCMC` that has run; or
    a Pyro model or guide with no arguments, which is run `count` times from `seed`. `f` gets one draw: a tensor, or a
    dict by site. `fresh`, in any of those forms, holds other draws on which each solution is checked; a model or guide
    supplies its own. The gradient of `rfp.value` flows through draws given as tensors, and not into a Pyro program.

        payoff = ExpectedPayoff(lambda x, y, draw: (x - draw["demand"]).abs() + x @ y, guide, count=200)
    """

    def __init__(
        self, f: Callable[..., Any], draws: Any, *, count: int = 256, fresh: Any = None, seed: int = 0
    ) -> None:
        if not callable(f):
            raise ValueError("f must be a function of x, y and one draw")
        self._f, self._count, self._seed = f, check_count("count", count, 2), check_count("seed", seed, 0)
        self.draws = _collect(draws, count, seed)
        fresh = draws if fresh is None and callable(draws) else fresh
        self._fresh = None if fresh is None else _collect(fresh, count, seed + 1)

    def __call__(self, x: Any, y: Any) -> Tensor:
        """The average, for one pair of points."""
        return self._each(x, y, self.draws).mean(0)

    def evaluate(self, solution: Solution, draws: Any = None) -> tuple[float, float]:
        """The solution's mean payoff and its standard error, on `draws` or else on the fresh ones.

        The error takes the draws as independent, so thin those of a slow MCMC run.
        """
        if draws is None and self._fresh is None:
            raise ValueError("there are no fresh draws; pass some here, or as `fresh` to ExpectedPayoff")
        chosen = self._fresh if draws is None else _collect(draws, self._count, self._seed + 1)
        assert chosen is not None
        return self._estimate(solution, chosen)

    def _estimate(self, solution: Solution, chosen: Draws) -> tuple[float, float]:
        x, y = solution.x_strategy, solution.y_strategy
        blocks = [
            _mapped(chosen, operator.itemgetter(slice(at, at + BLOCK))) for at in range(0, _length(chosen), BLOCK)
        ]
        with torch.no_grad(), Promotion():
            terms = [
                p * q * torch.cat([self._each_however(a, b, block).reshape(-1) for block in blocks]).to(p)
                for a, p in zip(x.points, x.weights)
                for b, q in zip(y.points, y.weights)
            ]
        values = torch.stack(terms).sum(0)
        return float(values.mean()), float(values.std()) / math.sqrt(len(values)) if len(values) > 1 else math.inf

    def _each_however(self, x: Tensor, y: Tensor, draws: Draws) -> Tensor:
        try:
            return self._each(x, y, draws)
        except (TypeError, RuntimeError):  # f is written for NumPy
            return self._each(x.cpu().numpy(), y.cpu().numpy(), draws)

    def _each(self, x: Any, y: Any, draws: Draws) -> Tensor:
        places = range(_length(draws))
        if not isinstance(x, Tensor):
            rows = [self._f(x, y, _mapped(_row(draws, at), lambda t: t.detach().cpu().numpy())) for at in places]
            return as_tensor("the payoff", rows, finite=False)
        draws = _mapped(draws, lambda t: t.to(x) if t.is_floating_point() else t.to(x.device))
        try:
            return torch.vmap(self._f, (None, None, 0))(x, y, draws)
        except (RuntimeError, ValueError):  # f branches on its values, or leaves torch
            return torch.stack([self._f(x, y, _row(draws, at)) for at in places])


def _mapped(draws: Draws, change: Callable[[Tensor], Any]) -> Any:
    return change(draws) if isinstance(draws, Tensor) else {name: change(part) for name, part in draws.items()}


def _row(draws: Draws, at: int) -> Draws:
    return _mapped(draws, lambda part: part[at])


def _length(draws: Draws) -> int:
    return len(draws if isinstance(draws, Tensor) else next(iter(draws.values())))


def _are_equal(first: Draws, second: Draws) -> bool:
    parts = ([draws] if isinstance(draws, Tensor) else draws.values() for draws in (first, second))
    return all(map(torch.equal, *parts))


def _collect(source: Any, count: int, seed: int) -> Draws:
    if isinstance(source, DataLoader | Dataset):
        raise ValueError(
            "the draws are fixed, so give the rows as one tensor or a dict of tensors, such as "
            "torch.cat([batch[0] for batch in loader]). To train on minibatches, use rfp.Adversary"
        )
    if hasattr(source, "get_samples") and not callable(source):
        source = source.get_samples()
    elif callable(source):
        with torch.no_grad():
            runs = seeded_draws(partial(_run_once, source), count, seed, _are_equal)
        source = (
            torch.stack(runs)
            if isinstance(runs[0], Tensor)
            else {k: torch.stack([r[k] for r in runs]) for k in runs[0]}
        )

    def fixed(name: str, values: Any) -> Tensor:
        checked = as_tensor(name, values)
        if isinstance(values, Tensor) and values.requires_grad:
            return values
        return (
            values.detach().cpu().clone() if isinstance(values, Tensor) and not values.is_floating_point() else checked
        )

    named = source if isinstance(source, Mapping) else {"draws": source}
    tensors = {name: fixed(name, values) for name, values in named.items()}
    lengths = {tensor.shape[:1] for tensor in tensors.values()}
    if len(lengths) != 1 or lengths & {(), (0,)}:
        raise ValueError("draws must hold at least one draw, and equally many for each site, along the first dimension")
    return tensors if isinstance(source, Mapping) else tensors["draws"]


def _run_once(program: Callable[[], Any]) -> Any:
    """The values at a program's sites, or what it returns if it has none."""
    from pyro import poutine  # slow to import

    trace = poutine.trace(program).get_trace()
    sites = {
        name: site["value"]
        for name, site in trace.nodes.items()
        if site["type"] == "sample"
        and not (site["infer"] or {}).get("is_auxiliary")
        and not poutine.util.site_is_subsample(site)
    }
    result = sites or trace.nodes["_RETURN"]["value"]

    def tensor(value: Any) -> Tensor:
        return value if isinstance(value, Tensor) else as_tensor("a draw", value)

    return {name: tensor(value) for name, value in result.items()} if isinstance(result, Mapping) else tensor(result)


def scope_note(payoff: ExpectedPayoff, solution: Solution) -> str:
    scope = f"the bounds are for the average over {_length(payoff.draws)} fixed draws"
    if payoff._fresh is None:
        error = payoff._estimate(solution, payoff.draws)[1]
        return f"{scope}, whose standard error is {error:.2g}; give `fresh` draws to check the answer on others"
    mean, error = payoff.evaluate(solution)
    return f"{scope}; on {_length(payoff._fresh)} fresh draws the payoff is {mean:.6g}, standard error {error:.2g}"


def row_count(payoff: ExpectedPayoff) -> int:
    return _length(payoff.draws)


def share_of(payoff: ExpectedPayoff, rows: slice, x: Any, y: Any) -> Tensor:
    """What those rows add to the average."""
    return payoff._each(x, y, _mapped(payoff.draws, lambda part: part[rows])).sum(0) / row_count(payoff)
