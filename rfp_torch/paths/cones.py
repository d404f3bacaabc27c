"""What is not smooth is a maximum over slopes, and each slope is one more bounded variable with its own barrier.

A cone holds one atom's slopes s and their multipliers. Newton's equations for them are eliminated in closed form, which
leaves ds = pull + C du for the atom's argument u. `mu` is the barrier's weight for each of the atom's results.
"""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import eigh

from samplers.core.tensors import Array
from samplers.graphs.atoms import Accumulate, Atom, Huber, Kink, Norm, Top, TopEigenvalue
from samplers.graphs.expressions import Expr
from samplers.graphs.matrices import as_dense

Parts = tuple[Array, ...]


class Wall(Atom):
    """u ≤ 0, as the maximum of λ · u over λ ≥ 0. A side of the box is `implied`, since bounds minimise over the box."""

    name, smooth = "wall", False

    def __init__(self, u: Expr, player: int, implied: bool = False) -> None:
        super().__init__(u)
        self.player, self.implied = player, implied

    def value(self, *us: Array) -> Array:
        return np.zeros(1)


class MatrixWall(Wall):
    """A symmetric matrix with no positive eigenvalue."""

    squared = TopEigenvalue.squared

    def __init__(self, u: Expr, player: int) -> None:
        super().__init__(u, player)
        self.side, self.width, self.size = math.isqrt(u.size), u.size, 1


class Cone:
    def __init__(self, atom: Any, parts: Parts) -> None:
        self.atom, self.parts = atom, parts

    @classmethod
    def centred(cls, atom: Any, u: Array, mu: Array) -> Cone:
        raise NotImplementedError

    @property
    def slope(self) -> Array:
        return self.parts[0]

    def products(self) -> tuple[Array, int]:
        """Each result's sum of slack × multiplier, and how many such pairs there are in all."""
        raise NotImplementedError

    def linearise(self, u: Array) -> None:
        """Work out C."""
        raise NotImplementedError

    def pull(self, mu: Array, guess: Parts | None) -> Array:
        """`guess` is a predicted step, whose second-order terms are taken off (Mehrotra)."""
        raise NotImplementedError

    def bend(self, add: Accumulate, jacobian: Expr, w: Array) -> None:
        raise NotImplementedError

    def steps(self, du: Array) -> Parts:
        raise NotImplementedError

    def urgency(self, steps: Parts) -> float:
        """One over the longest share of the step that stays inside."""
        return -min(float((step / part).min(initial=0)) for part, step in zip(self.parts, steps))

    def moved(self, steps: Parts, share: float) -> Cone:
        return type(self)(self.atom, tuple(part + share * step for part, step in zip(self.parts, steps)))

    def below(self, u: Array, value: Array) -> tuple[Array, Array]:
        """Slopes of a plane under the atom, and how far under it is at u."""
        return self.slope, value - self.atom.total(self.slope * u)


class Halflines(Cone):
    """Walls: a multiplier λ and a slack t, with λ t = μ and t + u = 0."""

    @classmethod
    def centred(cls, atom: Any, u: Array, mu: Array) -> Cone:
        slack = np.maximum(-u, 1e-100)
        return cls(atom, (mu / slack, slack))

    def products(self) -> tuple[Array, int]:
        return self.parts[0] * self.parts[1], self.atom.size

    def linearise(self, u: Array) -> None:
        self._c, self._miss = self.parts[0] / self.parts[1], u + self.parts[1]

    def pull(self, mu: Array, guess: Parts | None) -> Array:
        price, slack = self.parts
        self._pull = (mu - guess[0] * guess[1] if guess else mu) / slack - price + self._c * self._miss
        return self._pull

    def bend(self, add: Accumulate, jacobian: Expr, w: Array) -> None:
        add(w * self._c, jacobian)

    def steps(self, du: Array) -> Parts:
        return self._pull + self._c * du, -self._miss - du


def _shares(u: Array, mu: Array) -> Parts:
    """s, 1 − s, a and b, with a s = b (1 − s) = μ and b − a = u."""
    small = 2 * mu / (2 * mu + np.abs(u) + np.hypot(u, 2 * mu))
    s, r = np.where(u < 0, small, 1 - small), np.where(u < 0, 1 - small, small)
    return s, r, mu / s, mu / r


class Intervals(Cone):
    """Kinks: a share s in [0, 1] of the way from the left slope to the right one. Only those in range have one."""

    def __init__(self, atom: Any, parts: Parts) -> None:
        super().__init__(atom, parts)
        self._live, self._rise = atom.live, atom.right - atom.left

    @classmethod
    def centred(cls, atom: Any, u: Array, mu: Array) -> Cone:
        return cls(atom, _shares(u[atom.live], mu[atom.live] / (atom.right - atom.left)))

    def _filled(self, live: Array, rest: Any = 0.0) -> Array:
        if isinstance(self._live, slice):
            return live
        whole = np.zeros(self.atom.size) + rest
        whole[self._live] = live
        return whole

    @cached_property
    def slope(self) -> Array:
        return self.atom.left + self._rise * self._filled(np.minimum(self.parts[0], 1), self.atom.args[0].range[0] >= 0)

    def products(self) -> tuple[Array, int]:
        s, r, a, b = self.parts
        return self._filled(self._rise * (a * s + b * r)), 2 * len(s)

    def linearise(self, u: Array) -> None:
        s, r, a, b = self.parts
        self._c, self._u = 1 / (a / s + b / r), u[self._live]

    def _aim(self, mu: Array, guess: Parts | None) -> Array:
        s, r, _, _ = self.parts
        self._aims = ((mu - guess[0] * guess[2]) / s, (mu - guess[1] * guess[3]) / r) if guess else (mu / s, mu / r)
        return self._u + self._aims[0] - self._aims[1]

    def pull(self, mu: Array, guess: Parts | None) -> Array:
        self._pull = self._c * self._aim(mu[self._live] / self._rise, guess)
        return self._filled(self._rise * self._pull)

    def bend(self, add: Accumulate, jacobian: Expr, w: Array) -> None:
        add(w * self._filled(self._rise * self._c), jacobian)

    def _with(self, ds: Array) -> Parts:
        s, r, a, b = self.parts
        return ds, -ds, self._aims[0] - a - a / s * ds, self._aims[1] - b + b / r * ds

    def steps(self, du: Array) -> Parts:
        return self._with(self._pull + self._c * du[self._live])


class Rounded(Intervals):
    """Huber's loss: a kink whose slope s also costs s² / 2."""

    @classmethod
    def centred(cls, atom: Any, u: Array, mu: Array) -> Cone:
        s, r, _, _ = _shares(u, mu / 2 + 0.5)
        return cls(atom, (s, r, mu / 2 / s, mu / 2 / r))

    def linearise(self, u: Array) -> None:
        super().linearise(u - self.slope)
        self._c = 1 / (1 / self._c + self._rise)

    def below(self, u: Array, value: Array) -> tuple[Array, Array]:
        s = _signed(self.atom, self.slope)
        return s, value - s * (u - s / 2)


def _signed(atom: Atom, slope: Array) -> Array:
    """An argument that curves needs a slope of its own sign."""
    low, high = atom.args[0].range
    return slope.clip(np.where(low >= 0, 0, -1), np.where(high <= 0, 0, 1))


class Shares(Intervals):
    """A maximum, or a sum of the largest k: shares in [0, 1] that sum to k."""

    def __init__(self, atom: Any, parts: Parts) -> None:
        Cone.__init__(self, atom, parts)
        self._live = slice(None)

    @classmethod
    def centred(cls, atom: Any, u: Array, mu: Array) -> Cone:
        groups, mu = atom.grouped(u), mu[:, None]
        groups = groups - np.sort(groups)[:, [-atom.count]]
        low, high = groups.min(1, keepdims=True) - atom.width * mu, groups.max(1, keepdims=True) + atom.width * mu
        for _ in range(24):  # the level at which the shares sum to k
            level = (low + high) / 2
            over = _shares(groups - level, mu)[0].sum(1, keepdims=True) > atom.count
            low, high = np.where(over, level, low), np.where(over, high, level)
        return cls(atom, tuple(part.ravel() for part in _shares(groups - level, mu)))

    @cached_property
    def slope(self) -> Array:
        return np.minimum(self.parts[0], 1)

    def products(self) -> tuple[Array, int]:
        s, r, a, b = self.parts
        return self.atom.total(a * s + b * r), 2 * len(s)

    def linearise(self, u: Array) -> None:
        super().linearise(u)
        atom = self.atom
        # Everything is measured from the entry with the largest c, which would otherwise cancel against itself.
        self._pivots = atom.spread(atom.grouped(self._c).argmax(1) + atom.width * np.arange(atom.size))
        self._sums = atom.total(self._c)

    def _centred(self, q: Array, short: Any = 0.0) -> Array:
        q = q - q[self._pivots]
        return self._c * (q - self.atom.spread((self.atom.total(self._c * q) - short) / self._sums))

    def pull(self, mu: Array, guess: Parts | None) -> Array:
        self._pull = self._centred(
            self._aim(self.atom.spread(mu), guess), self.atom.count - self.atom.total(self.parts[0])
        )
        return self._pull

    def bend(self, add: Accumulate, jacobian: Expr, w: Array) -> None:
        relative = jacobian - jacobian.take(self._pivots)
        add(self.atom.spread(w) * self._c, relative)
        add(-w / self._sums, self.atom.chained(self._c, relative))

    def steps(self, du: Array) -> Parts:
        return self._with(self._pull + self._centred(du))

    def below(self, u: Array, value: Array) -> tuple[Array, Array]:
        atom = self.atom
        excess = atom.spread(atom.total(self.slope) - atom.count)
        room = np.where(excess > 0, self.slope, 1 - self.slope)
        s = self.slope - excess * room / atom.spread(atom.total(room))
        return s, value - atom.total(s * u)


class Balls(Cone):
    """A norm: slopes s in the unit ball, and (τ, v) with ‖v‖ ≤ τ and v = u, under Nesterov and Todd's scaling."""

    @classmethod
    def centred(cls, atom: Any, u: Array, mu: Array) -> Cone:
        length = atom.value(u)
        top = (np.maximum(mu, 1e-12 * length) + np.hypot(mu, 2 * length)) / 2
        return cls(atom, (u / atom.spread(top), top, u))

    def products(self) -> tuple[Array, int]:
        s, top, v = self.parts
        return top - self.atom.total(s * v), self.atom.size

    def linearise(self, u: Array) -> None:
        atom, (s, top, v) = self.atom, self.parts
        length, steep = atom.value(v), atom.value(s)
        self._det = (top - length) * (top + length)
        p, q = np.sqrt(self._det), np.sqrt((1 - steep) * (1 + steep))
        gamma = np.sqrt((1 + self.products()[0] / (p * q)) / 2)
        self._w0, self._w = (
            (1 / q + top / p) / (2 * gamma),
            -(s / atom.spread(q) + v / atom.spread(p)) / atom.spread(2 * gamma),
        )
        self._scale, self._corner, self._miss = p / q, 2 * self._w0**2 - 1, u - v

    def _curved(self, du: Array) -> Array:
        atom = self.atom
        return (du - self._w * atom.spread(2 * atom.total(self._w * du) / self._corner)) / atom.spread(self._scale)

    def pull(self, mu: Array, guess: Parts | None) -> Array:
        atom, (s, top, v) = self.atom, self.parts
        self._short = mu * top / self._det - 1
        along = self._w * atom.spread(2 * self._w0 * self._short / self._corner)
        self._pull = v * atom.spread(mu / self._det) - s + along + self._curved(self._miss)
        return self._pull

    def bend(self, add: Accumulate, jacobian: Expr, w: Array) -> None:
        add(self.atom.spread(w / self._scale), jacobian)
        add(-2 * w / (self._scale * self._corner), self.atom.chained(self._w, jacobian))

    def steps(self, du: Array) -> Parts:
        dv = du + self._miss
        rise = (self._scale * self._short - 2 * self._w0 * self.atom.total(self._w * dv)) / self._corner
        return self._pull + self._curved(du), rise, dv

    def urgency(self, steps: Parts) -> float:
        (s, top, v), (ds, rise, dv), total = self.parts, steps, self.atom.total

        def first_root(height: Any, growth: Any, z: Array, dz: Array) -> float:
            a, b, c = height**2 - total(z * z), height * growth - total(z * dz), growth**2 - total(dz * dz)
            return float(((np.sqrt(np.maximum(b * b - a * c, 0)) - b) / a).max())

        return max(first_root(1.0, 0.0, s, ds), first_root(top, rise, v, dv), 0.0)

    def below(self, u: Array, value: Array) -> tuple[Array, Array]:
        s = _signed(self.atom, self.slope)
        s = s / self.atom.spread(np.maximum(self.atom.value(s), 1))
        return s, value - self.atom.total(s * u)


class Spectra(Cone):
    """A largest eigenvalue: a density matrix S, and Z = τ I − U, with S Z = μ I (Helmberg, Kojima and Monteiro)."""

    @classmethod
    def centred(cls, atom: Any, u: Array, mu: Array) -> Cone:
        values, vectors = np.linalg.eigh(atom.squared(u))
        gaps = values[-1] - values + max(mu[0] * atom.side**0.5, 1e-12 * np.abs(values).max())
        S, Z = ((vectors * d @ vectors.T).ravel() for d in (1 / gaps / (1 / gaps).sum(), gaps))
        return cls(atom, (S, Z, values[:1] + gaps[:1]))

    def products(self) -> tuple[Array, int]:
        return self.atom.total(self.parts[0] * self.parts[1]), self.atom.side

    def linearise(self, u: Array) -> None:
        self._S, Z = (self.atom.squared(part) for part in self.parts[:2])
        inverse = np.linalg.inv(Z)
        self._eye, self._inverse = np.eye(len(Z)), (inverse + inverse.T) / 2
        self._miss, self._k = self.atom.squared(u) + Z - self.parts[2] * self._eye, self._through(self._eye)

    def _through(self, D: Array) -> Array:
        product = self._inverse @ D @ self._S
        return (product + product.T) / 2

    def _traced(self, D: Array, short: float = 0.0) -> tuple[Array, float]:
        rise = (np.trace(D) - short) / np.trace(self._k)
        return (D - rise * self._k).ravel(), rise

    def pull(self, mu: Array, guess: Parts | None) -> Array:
        second = self._inverse @ self.atom.squared(guess[1]) @ self.atom.squared(guess[0]) if guess else 0 * self._eye
        aim = mu * self._inverse - second
        self._pull, self._lift = self._traced(
            (aim + aim.T) / 2 - self._S + self._through(self._miss), 1 - np.trace(self._S)
        )
        return self._pull

    def bend(self, add: Accumulate, jacobian: Expr, w: Array) -> None:
        values, vectors = np.linalg.eigh(self._inverse)
        sizes, axes = np.linalg.eigh(self._S)
        left, right = vectors * np.sqrt(values.clip(0)), axes * np.sqrt(sizes.clip(0))
        # C is a projection between two copies of this root, which keeps it semidefinite under rounding.
        identity, terms = self._trace_direction((left.T @ right).ravel()), {}
        for source, M in jacobian.terms.items():
            rooted = (left.T @ self.atom.squared(as_dense(M).T) @ right).reshape(source.size, -1)
            terms[source] = (rooted - np.outer(rooted @ identity, identity)).T
        add(self.atom.spread(w), Expr(terms, jacobian.const))

    def _trace_direction(self, rooted: Array) -> Array:
        return rooted / np.linalg.norm(rooted)

    def steps(self, du: Array) -> Parts:
        ds, rise = self._traced(self._through(self.atom.squared(du)))
        rise += self._lift
        return self._pull + ds, (rise * self._eye - self._miss).ravel() - du, np.array([rise])

    def urgency(self, steps: Parts) -> float:
        pairs = ((self.atom.squared(step), self.atom.squared(part)) for part, step in zip(self.parts[:2], steps))
        return max(0.0, *(-eigh(step, part, eigvals_only=True)[0] for step, part in pairs))

    def below(self, u: Array, value: Array) -> tuple[Array, Array]:
        s = self.slope / np.trace(self.atom.squared(self.slope))
        return s, value - s @ u


class Semidefinite(Spectra):
    """The same with τ held at 0, and so with a free trace."""

    @classmethod
    def centred(cls, atom: Any, u: Array, mu: Array) -> Cone:
        return cls(atom, (mu * np.linalg.inv(atom.squared(-u)).ravel(), -u, np.zeros(1)))

    def _traced(self, D: Array, short: float = 0.0) -> tuple[Array, float]:
        return D.ravel(), 0.0

    def _trace_direction(self, rooted: Array) -> Array:
        return 0 * rooted


CONES: dict[type, type[Cone]] = {
    Wall: Halflines,
    MatrixWall: Semidefinite,
    Kink: Intervals,
    Huber: Rounded,
    Top: Shares,
    Norm: Balls,
    TopEigenvalue: Spectra,
}
