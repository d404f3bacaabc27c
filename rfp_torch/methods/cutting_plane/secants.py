"""A plane below a convex function, from n + 2 of its values.

For signs σ, any subgradient g at z has, by convexity,

    σᵢ gᵢ ≤ uᵢ = (f(z + h σᵢ eᵢ) − f(z)) / h,     Σ σᵢ gᵢ ≥ (f(z) − f(z − h σ / n)) · n / h.

So u overstates the slopes by amounts that are not negative, and sum to at most the difference δ of those two sides. The
plane with slopes σ ∘ u is then never over δ · max of σ ∘ (w − z) above the tangent at z. A kink within the stencil
makes δ large.
"""

from dataclasses import dataclass

import numpy as np

from samplers.core.tensors import Array


@dataclass(frozen=True)
class Enclosure:
    """The slopes σ ∘ u, and δ."""

    slopes: Array
    slope_error: float


def outward(u: Array) -> Array:
    """The signs along which the set ends soonest, so that the error is least."""
    return np.where(u < 0, -1.0, 1.0)


def stencil(signs: Array, step: float) -> Array:
    """The n + 1 moves from z. All lie within the cross-polytope of radius `step`."""
    return step * np.concatenate([np.diag(signs), [-signs / len(signs)]])


def enclosed(least_at_centre: float, most_around: Array, signs: Array, step: float) -> Enclosure:
    """From a lower bound on f(z), and upper bounds on f at the stencil. A negative δ contradicts convexity."""
    rises = (most_around - least_at_centre) / step
    return Enclosure(signs * rises[:-1], float(rises[:-1].sum() + len(signs) * rises[-1]))
