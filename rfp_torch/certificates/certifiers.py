"""A certifier bounds the regrets of the profiles that a method proposes, and knows what its bounds assume."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from enum import Enum, auto
from typing import ClassVar

from torch import Tensor

from samplers.core.clock import OutOfCalls

from ..context import Context
from ..responses.response import Response
from ..results.bounds import Certificate
from ..results.regrets import Regrets
from ..results.strategy import Profile
from .certify import certify, cheap_response, measure
from .empirical import audit, growing_searches
from .graph import check_graph, subgradient_responses, try_vertices
from .planes import has_proof


class Request(Enum):
    """How closely a method wants its profile bounded."""

    NOTHING = auto()  # it has brought what bounds there are
    UNLESS_FAR = auto()  # the work may stop once the gap is seen to be above eps
    TIGHT = auto()


@dataclass(frozen=True)
class Certifier:
    """With `verifies`, only bounds that rest on the payoff's graph alone count."""

    assumes_convexity: ClassVar[bool]
    verifies: bool = False

    @property
    def is_empirical(self) -> bool:
        """Whether its bounds are only what searches found. A later search has seen more, and so overrules."""
        return not (self.assumes_convexity or self.verifies)

    def certificate(self, context: Context) -> Certificate:
        """Return the kind of bound that it will give."""
        return Certificate.PROVED if self.verifies else Certificate.EMPIRICAL

    def responses(self, context: Context, profile: Profile, request: Request) -> Sequence[Response]:
        raise NotImplementedError

    def first_responses(self, context: Context, profile: Profile) -> Iterator[Sequence[Response]]:
        """Bound a profile that has no bounds yet, cheapest first, in case time runs out on the way."""
        raise NotImplementedError


@dataclass(frozen=True)
class ByConvexity(Certifier):
    """Bounds from the graph, from tangent planes or from Gibbs sampling, which hold for a convex-concave payoff.

    Unless it `calls_payoff`, the method works from the graph or the matrix alone.
    """

    assumes_convexity = True
    calls_payoff: bool = True

    def certificate(self, context: Context) -> Certificate:
        has_planes = all(has_proof(space, context.structure.differentiable) for space in context.game.spaces)
        return Certificate.PROVED if self.verifies or has_planes or not self.calls_payoff else Certificate.STATISTICAL

    def responses(self, context: Context, profile: Profile, request: Request) -> Sequence[Response]:
        if request == Request.TIGHT:
            return measure(context, *profile)
        return certify(context, profile[0].points[0], profile[1].points[0], thorough=False)

    def first_responses(self, context: Context, profile: Profile) -> Iterator[Sequence[Response]]:
        if planes := subgradient_responses(context, *profile):
            yield planes
        if not planes or self.calls_payoff or context.structure.bilinear:
            yield [cheap_response(cost, strategy.points) for cost, strategy in zip(context.costs(*profile), profile)]


@dataclass(frozen=True)
class BySearch(Certifier):
    """The best responses that a search finds. If it `verifies`, the method brings the trees that bound them."""

    assumes_convexity = False

    def responses(self, context: Context, profile: Profile, request: Request) -> Sequence[Response]:
        return () if self.verifies else audit(context, profile)

    def first_responses(self, context: Context, profile: Profile) -> Iterator[Sequence[Response]]:
        if not self.verifies:
            yield from (responses for responses, _ in growing_searches(context, profile))


@dataclass(frozen=True)
class ByTraining(Certifier):
    """The best replies that training finds. The method brings them, since it also trains against them."""

    assumes_convexity = False

    def responses(self, context: Context, profile: Profile, request: Request) -> Sequence[Response]:
        return ()

    def first_responses(self, context: Context, profile: Profile) -> Iterator[Sequence[Response]]:
        return iter(())


def assumes_nothing(context: Context, regrets: Regrets) -> bool:
    """Say whether the bounds hold without any convexity that could only be tested."""
    structure = context.structure
    is_graphs = regrets.verified and (structure.is_convex_concave or context.verify)
    return bool(is_graphs or structure.declared or structure.bilinear or regrets.certificate == Certificate.EMPIRICAL)


def screen_convexity(context: Context) -> None:
    """Test each cost against random opponents, before any work. Raises `NotConvexConcave` if one fails."""
    for player in () if context.structure.is_convex_concave else context.players:
        for opponent in player.opponent_space.spread_points(context.convexity.opponents, context.generator):
            context.convexity.screen(player.cost(opponent))


def withstands(context: Context, profile: Profile, regrets: Regrets, replies: Sequence[Tensor] = ()) -> bool:
    """Try to beat the bounds, and say whether they stand. Empirical ones come from such an attempt already.

    Raises `Refuted` if the graph is not the payoff's, and `NotConvexConcave` if three points show a violation.
    """
    if regrets.certificate == Certificate.EMPIRICAL:
        return True
    with suppress(OutOfCalls):  # the graph has passed at other points
        check_graph(context, *profile, replies=replies)
        if regrets.verified or context.structure.bilinear:
            try_vertices(context, profile, regrets)
    return assumes_nothing(context, regrets) or all(
        context.convexity.challenge(cost, strategy.points[0], bound, searches=not context.structure.is_convex_concave)
        for cost, strategy, bound in zip(context.costs(*profile), profile, regrets.bounds)
    )
