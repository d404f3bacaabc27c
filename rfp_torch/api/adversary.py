"""`Adversary`: the maximiser of an ordinary training loop."""

from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor, distributed, nn

from samplers.core.errors import check_positive
from samplers.geometry.convex_set import ConvexSet, check_set
from samplers.sets.parameters import Parameters, module_and_gradient, weights_of

MIRROR_REACH = 0.3  # of the first step, in the logarithms of the weights
PROJECTED_REACH = 0.3  # of the first step, as a share of the set's width or of the way that a module has gone
MULTIPLIER_REACH = 1.0  # of the way that one has gone; with less, it lags and leaves its constraint broken
FIRST_DISTANCE = 0.1  # that stands for the way gone, on an unbounded set; for a module, times its weights' size


class Adversary(nn.Module):
    """Holds a point of `space` through a training loop, and moves it up the loss. Calling it gives the point.

    For the gradient g, and the last step's g₋, `step` takes the point z to

        z ∝ z exp(η g)                on a simplex, or a product of them
        project(z + η (2g − g₋))      on any other set

    η is `lr`, or else AdaGrad's D / √Σ‖g‖², where D follows the set's width, or on an unbounded set the distance gone
    so far (Ivgi, Hinder and Carmon, 2023). It starts at the centre, and multipliers at 0. `average` is the mean of the
    points that have been played. For `Parameters(module)`, calling it gives that module, whose weights it moves.

    Keep its parameters out of the model's optimiser. Under `torch.distributed` every rank must call `step`, which
    averages their gradients.

        adversary = Adversary(Simplex(groups))
        (adversary() @ group_losses(batch)).backward()
        optimiser.step(), optimiser.zero_grad(), adversary.step()
    """

    mean: Tensor
    last_gradient: Tensor
    root_of_squares: Tensor
    distance: Tensor
    origin: Tensor
    steps: Tensor

    def __init__(self, space: ConvexSet, lr: float | None = None) -> None:
        super().__init__()
        if not check_set("space", space).can("project"):
            raise ValueError(
                f"{space!r} has no projection; use a simpler set, and put the rest in the loss with a multiplier"
            )
        self.space, self.lr = space, None if lr is None else check_positive("lr", lr)
        self._played: Tensor | None = None
        start, free = space.center, space.unbounded_coordinates
        if isinstance(space, Parameters):
            self.module = module_and_gradient(space)[0]
            like, start = next(self.module.parameters()).detach(), weights_of(space, None)
        else:
            like, start = torch.zeros(()), start if free is None else space.project(start.where(~free, 0)[None])[0]
            self.weight = nn.Parameter(start.reshape(space.shape).to(like, copy=True))
        start = start.to(like.device, torch.promote_types(like.dtype, torch.float32), copy=True)
        for name, value in (("mean", start), ("origin", start.clone()), ("last_gradient", 0 * start)):
            self.register_buffer(name, value)
        for name in ("root_of_squares", "distance"):
            self.register_buffer(name, torch.zeros_like(start))
        self.register_buffer("steps", torch.zeros((), dtype=torch.long, device=start.device))

    def forward(self) -> Any:
        if isinstance(self.space, Parameters):
            return self.module
        self._played = self.weight.detach().clone()
        return self.weight.clone()

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """What `to` calls. Sums over many steps would stall in half precision, so they keep at least float32."""
        kept, self._played = dict(self.named_buffers(recurse=False)), None
        super()._apply(fn, recurse)
        for name, moved in list(self.named_buffers(recurse=False)):
            if moved.is_floating_point() and moved.itemsize < 4:
                setattr(self, name, kept[name].to(moved.device))
        return self

    @property
    def average(self) -> Tensor:
        """The mean of the points played so far, in the set's shape. In a convex game, this is what converges."""
        return self.mean.reshape(self.space.shape).clone()

    @torch.no_grad()
    def step(self) -> None:
        """Ascend by the gradient that `backward` has left, and clear it."""
        point, gradient = self._point_and_gradient()
        space = self.space.to(point.device)
        if space.can("entropic_step"):
            centred = space.along_hull(gradient[None])[0]
            rate = self._rate(centred.abs().max(), MIRROR_REACH)
            moved = space.entropic_step(point[None], rate * centred[None]).clamp_min(
                torch.finfo(self.weight.dtype).tiny
            )
        else:
            if (free := space.unbounded_coordinates) is not None and not isinstance(space, Parameters):
                # A slack constraint pushes its multiplier against 0, which must not slow it later.
                gradient = gradient.where(~free | (space.project((point + gradient)[None])[0] != point), 0)
            optimistic = 2 * gradient - self.last_gradient if self.steps else gradient
            moved = space.project((point + self._projected_rate(space, point, gradient) * optimistic)[None])
        self.steps += 1
        self.mean += ((point - self.mean) / self.steps).to(self.mean)
        self.last_gradient.copy_(gradient)
        if isinstance(self.space, Parameters):
            self.space.load(moved[0])
        else:
            self.weight.copy_(moved.reshape(space.shape))
        self.zero_grad()

    def _point_and_gradient(self) -> tuple[Tensor, Tensor]:
        """Flat, and in float64."""
        if isinstance(self.space, Parameters):
            point, gradient = weights_of(self.space, None), module_and_gradient(self.space)[1]
        else:
            point, gradient = self.weight, self.weight.grad
            played, self._played = self._played, None
            if played is not None and not torch.equal(played, point):
                raise ValueError(
                    "something has moved the adversary since it was called; leave its parameters out of the optimiser"
                )
        if gradient is None:
            raise ValueError("the adversary has no gradient; call `backward` on a loss that uses it, and then `step`")
        point, gradient = (each.flatten().to(self.mean.device, torch.float64, copy=True) for each in (point, gradient))
        if distributed.is_available() and distributed.is_initialized():
            distributed.all_reduce(gradient)
            gradient /= distributed.get_world_size()
        if not gradient.isfinite().all():
            self.zero_grad()
            raise ValueError(
                "the adversary's gradient is not finite, so it has not moved; mend the loss, or skip the batch"
            )
        return point, gradient

    def _rate(self, sizes: Tensor, reach: Any) -> Any:
        if self.lr is not None:
            return self.lr
        self.root_of_squares.copy_(self.root_of_squares.double().hypot(sizes))
        return torch.where(self.root_of_squares > 0, reach / self.root_of_squares.double(), 0)

    def _projected_rate(self, space: ConvexSet, point: Tensor, gradient: Tensor) -> Any:
        """Each multiplier has its own rate, since constraints come in their own units."""
        free, size = space.unbounded_coordinates, space.along_hull(gradient[None]).norm()
        if free is None:
            return self._rate(size, PROJECTED_REACH * space.typical_widths.norm())
        gone = (point - self.origin).abs()
        reach = torch.full_like(point, PROJECTED_REACH)
        if isinstance(self.space, Parameters):
            gone = gone.norm().clamp_min(FIRST_DISTANCE * float(self.origin.norm() or 1))
        else:
            gone, size = gone.clamp_min(FIRST_DISTANCE), gradient.abs().where(free, gradient[~free].norm())
            gone = gone.where(free, space.typical_widths[~free].norm())
            reach[free] = MULTIPLIER_REACH
        self.distance.copy_(self.distance.double().maximum(gone))
        return self._rate(size, reach * self.distance.double())

    def extra_repr(self) -> str:
        return f"{self.space!r}, lr={self.lr}"
