"""The range of every layer on a batch of boxes, and from it each atom's lines.

A layer's range is the narrowest of what the forward pass gives, what is known from a larger box, and, for the entries
that it still matters to, a backward pass from that layer. A kink whose argument keeps its sign is linear already.
"""

import math
from collections.abc import Mapping

import torch
from torch import Tensor

from samplers.core.clock import tick
from samplers.graphs.atoms import Atom, PiecewiseLinear
from samplers.graphs.expressions import Expr, Range, Source

from .affine_forms import AffineForm, form_of_atom, form_of_box, form_of_layer
from .crown import BACKWARD_ROUNDING, Lines, Relaxation, arguments_at, entry_bounds, total
from .network import Network
from .receptive_fields import least_of_local_entries
from .relaxations import ROUNDING, relax

Interval = tuple[Tensor, Tensor]
MOST_FORWARD = 64  # dimensions, up to which the forward pass carries slopes
CACHED = 2**17  # numbers in one layer of a backward pass
LOCAL_SAVING = 16  # times as many entries at once, where their weights are sparse
UNBOUNDED = 1e200  # stands for an infinite intercept, so that a weight of zero can drop it
ALPHA_DECAY = 0.8  # of the step in α, when ranges are optimised


def carries_slopes(network: Network) -> bool:
    return network.variable.size <= MOST_FORWARD


def needs_backward(network: Network, u: Expr) -> bool:
    """Intervals are exact for the first layer, and affine forms as good as CROWN for the second."""
    return not network.layers[u].picks_kinks and network.layers[u].depth > (1 if carries_slopes(network) else 0)


class RelaxedBoxes(Relaxation):
    """`known` has ranges that hold on these boxes. A backward pass holds at most so many `numbers` in one layer, and
    for a single box takes so many `steps` in α."""

    def __init__(
        self,
        network: Network,
        low: Tensor,
        high: Tensor,
        numbers: float,
        known: Mapping[Expr, Interval] | None = None,
        steps: int = 0,
    ) -> None:
        super().__init__(network, low / 2 + high / 2, (high - low) / 2)
        self._numbers, self._known, self._steps = numbers, known or {}, steps
        self.ranges: dict[Expr, Interval] = {}
        self.forms: dict[Expr, AffineForm] = {}
        self._sources: dict[Source, AffineForm] = {
            network.variable: form_of_box(self.center, self.radius, carries_slopes(network))
        }
        self._magnitudes: dict[Source, Tensor] = {network.variable: torch.maximum(-low, high)[:, None]}
        for atom in network.atoms:
            tick()
            self._relax(atom, [self._range(atom, u) for u in atom.args])
        for u in network.layers.keys() - self.sizes.keys():
            self._measure(u)

    def _measure(self, u: Expr) -> None:
        layer = self.network.layers[u]
        self.sizes[u] = sum((M.unsigned(self._magnitudes[s]) for s, M in layer.terms.items()), layer.offset_size)

    def form(self, u: Expr) -> AffineForm:
        """An atom's own is worked out only if asked for, since the last layer's is the dearest."""
        if u not in self.forms:
            layer = self.network.layers[u]
            sources = {source: self._form_of(source) for source in layer.terms}
            self.forms[u] = form_of_layer(layer, sources, ROUNDING * self.sizes[u])
        return self.forms[u]

    def _form_of(self, source: Source) -> AffineForm:
        if source not in self._sources:
            assert isinstance(source, Atom)
            if carries_slopes(self.network):
                self._sources[source] = form_of_atom(source, self.lines[source], [self.forms[u] for u in source.args])
            else:
                self._sources[source] = self._interval_of(source)
        return self._sources[source]

    def _interval_of(self, atom: Atom) -> AffineForm:
        low, high = map(self.network.tensor, atom.range_on(*_in_numpy([self.ranges[u] for u in atom.args])))
        low, high = (end.clamp(-UNBOUNDED, UNBOUNDED) for end in (low, high))
        blur = ROUNDING * (self._magnitudes[atom] + (0 if isinstance(atom, PiecewiseLinear) else 1))
        return AffineForm(
            low / 2 + high / 2, None, (high - low) / 2 + blur + math.exp(-getattr(atom, "threshold", math.inf))
        )

    def _range(self, atom: Atom, u: Expr) -> Interval:
        self._measure(u)
        form = self.form(u)
        ends = form.center - form.radius, form.center + form.radius
        if (layer := self.network.layers[u]).picks_kinks:
            exact = form_of_layer(
                layer,
                {kink: self._interval_of(kink) for kink in layer.terms if isinstance(kink, Atom)},
                ROUNDING * self.sizes[u],
            )
            ends = _meet(ends, (exact.center - exact.radius, exact.center + exact.radius))
        if u in self._known:
            ends = _meet(ends, self._known[u])
        if not isinstance(atom, PiecewiseLinear):  # the ranges over the whole set keep a root or a logarithm defined
            least, most = map(self.network.tensor, u.range)
            least, most = least - ROUNDING * least.abs(), most + ROUNDING * most.abs()
            ends = ends[0].fmax(least).fmin(most), ends[1].fmin(most).fmax(least)
        if needs_backward(self.network, u):
            is_open = (ends[0] < 0) & (ends[1] > 0) if isinstance(atom, PiecewiseLinear) else ends[0] < ends[1]
            ends = self._by_backward_passes(u, *ends, is_open)
        self.ranges[u] = ends
        return ends

    def _by_backward_passes(self, u: Expr, low: Tensor, high: Tensor, is_open: Tensor) -> Interval:
        """Boxes with about as many open entries go together, in groups small enough to stay in the cache."""
        counts, order = is_open.sum(-1).amax(1).sort(descending=True)
        chosen = is_open.to(torch.uint8).argsort(dim=-1, descending=True, stable=True)
        per_entry, low, high, start = 2 * is_open.shape[1] * self.network.widest, low.clone(), high.clone(), 0
        while start < len(counts) and (count := int(counts[start])):
            boxes = order[start : start + max(CACHED // (count * per_entry), 1)]
            part, ends = self if len(counts) == 1 else self.of(boxes), (low[boxes], high[boxes])
            is_local = self.network.layers[u].is_local and is_open[..., 0].numel() == 1
            at_once = max(int(self._numbers / (len(boxes) * per_entry)), 1) * (LOCAL_SAVING if is_local else 1)
            for ids in chosen[boxes, :, :count].split(at_once, -1):
                least, most = (least_of_local_entries if is_local else self._least_of_entries)(part, u, ids).chunk(
                    2, -1
                )
                ends[0].scatter_(-1, ids, ends[0].gather(-1, ids).fmax(least))
                ends[1].scatter_(-1, ids, ends[1].gather(-1, ids).fmin(-most))
            (low[boxes], high[boxes]), start = ends, start + len(boxes)
        return low.minimum(high), high.maximum(low)

    def _least_of_entries(self, part: Relaxation, u: Expr, ids: Tensor) -> Tensor:
        best = entry_bounds(part, u, ids).least
        alphas = self.first_alphas()
        for step in range(self._steps):
            bound = entry_bounds(self, u, ids, alphas)
            best = best.fmax(bound.least)
            alphas = self.alpha_step(arguments_at(self, bound, -bound.slopes.sign())[0], alphas, ALPHA_DECAY**step)
        return best

    def first_alphas(self) -> dict[Atom, Tensor]:
        """CROWN's own choice."""
        return {atom: lines.lower[:, :, None] for atom, lines in self.lines.items() if lines.lower is not None}

    def alpha_step(
        self, arguments: Mapping[Atom, Tensor], alphas: Mapping[Atom, Tensor], rate: float
    ) -> dict[Atom, Tensor]:
        """Projected ascent on a bound. Its gradient in α has the sign of the kink's argument at the lowest corner."""
        stepped: dict[Atom, Tensor] = {}
        for atom, u in arguments.items():
            if isinstance(atom, PiecewiseLinear):
                low, high = self.ranges[atom.args[0]]
                reach = torch.where((low < 0) & (high > 0), 2 * rate * (atom.right - atom.left) / (high - low), 0)
                alpha = alphas.get(atom, self.lines[atom].slopes[0][:, :, None])
                stepped[atom] = torch.addcmul(alpha, u, reach[:, :, None]).clamp(atom.left, atom.right)
        return stepped

    def _relax(self, atom: Atom, ranges: list[Interval]) -> None:
        """Each line is moved out by what rounding can do to the terms that pass through it."""
        if isinstance(atom, PiecewiseLinear):
            self.lines[atom], self._magnitudes[atom] = kink_lines(atom, *ranges[0], self.sizes[atom.args[0]])
            return
        held = relax(atom, *_in_numpy(ranges))
        below, above = (self.network.tensor(side) for side in (held.below, held.above))
        slopes = [self.network.tensor(slope) + torch.zeros_like(ends[0]) for slope, ends in zip(held.slopes, ranges)]
        is_lost = ~sum((total(atom, slope) for slope in slopes), above - below).isfinite()
        slopes = [slope.nan_to_num(0, 0, 0) for slope in slopes]
        below, above = torch.where(is_lost, -UNBOUNDED, below), torch.where(is_lost, UNBOUNDED, above)
        intercept = torch.maximum(-below, above)
        magnitude, size = intercept, intercept
        for slope, (low, high), u in zip(slopes, ranges, atom.args):
            magnitude = magnitude + total(atom, torch.where(slope == 0, 0, slope.abs() * torch.maximum(-low, high)))
            size = size + total(atom, torch.where(slope == 0, 0, slope.abs() * self.sizes[u]))
        error = BACKWARD_ROUNDING * (magnitude + size)
        self.lines[atom], self._magnitudes[atom] = Lines(slopes, below - error, above + error), magnitude


def kink_lines(atom: PiecewiseLinear, low: Tensor, high: Tensor, size: Tensor) -> tuple[Lines, Tensor]:
    """The chord over [l, u] above, and below it the one of its own two lines that leaves the less area.

    For relu the chord's slope is u / (u − l). Also gives the most that the result can be in size.
    """
    under, over = low.clamp(max=0), high.clamp(min=0)
    share, rise = over / (over - under + 1e-300), atom.right - atom.left
    height, lower, steepest = -under * share, share.round(), max(-atom.left, atom.right, atom.left, -atom.right)
    error = (2 * BACKWARD_ROUNDING * steepest) * size
    if rise == 1 and not atom.left:  # relu itself, which spares some passes over large arrays
        return Lines((share,), -error, height + error, lower), over
    lines = Lines((atom.left + rise * share,), -error, rise * height + error, atom.left + rise * lower)
    return lines, steepest * torch.maximum(-under, over)


def _in_numpy(ranges: list[Interval]) -> list[Range]:
    return [(low.cpu().numpy(), high.cpu().numpy()) for low, high in ranges]


def _meet(first: Interval, second: Interval) -> Interval:
    low, high = first[0].fmax(second[0]), first[1].fmin(second[1])
    return low.minimum(high), high.maximum(low)
