"""The players of a game that is solved by training. Each holds a strategy as one row, in its own dtype and device."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from samplers.geometry.convex_set import ConvexSet

from ..results.modules import Template

# Power iterations of a spectral norm. With its usual single one, or none in eval mode, a reply learns to outrun it.
TRAINING_ITERATIONS = 2
MEASURING_ITERATIONS = 30


class Learner:
    """A player on a set of points. A row has `size` coordinates, and `start` is the first row."""

    def __init__(self, space: ConvexSet, dtype: torch.dtype) -> None:
        free = space.unbounded_coordinates
        center = space.center
        if free is not None and space.can("project"):  # a multiplier starts at 0
            center = space.project(center.where(~free.to(center.device), 0)[None])[0]
        self.space, self.size, self.start = space, space.size, center.to(dtype)

    def argument(self, row: Tensor, trains: bool) -> tuple[Any, Sequence[Tensor]]:
        """Return what the payoff takes for this row, and the tensors that its gradient is taken in."""
        point = row.detach().reshape(self.space.shape).clone().requires_grad_(trains)
        return point, [point]

    def update_buffers(self, row: Tensor) -> None:
        """Write to the row what the last call has changed, other than by a gradient."""

    def project(self, rows: Tensor) -> Tensor:
        space, points = self.space, rows.double()
        if space.can("project"):
            return space.project(points).to(rows)
        ways = space.along_hull(points - space.center)
        shares = space.ray_exit_step(space.center.expand_as(ways), ways, 12).clamp_max(1)
        return (space.center + ways * shares[:, None]).to(rows)


class ModuleLearner(Learner):
    """A player that is a module. One working copy takes on each row in turn, so the user's own is never called."""

    def __init__(self, space: ConvexSet, template: Template) -> None:
        self.space, self.size, self.template = space, template.size, template
        self.module = template.working_copy().to(space.center.device)
        self.weights = [weights.requires_grad_() for weights in template.weights_of(self.module)]
        if self.size != space.size:
            raise ValueError("a module whose parameters overlap in memory cannot be trained; tie them as one Parameter")
        self.start = template.state_of(self.module)
        self.start[: self.size] = space.center
        self._staging = torch.empty_like(self.start)
        parts = self._staging.split(template.sizes)
        self._parts = [part.view(like.shape) for part, like in zip(parts, self._state())]
        self._is_bounded = space.unbounded_coordinates is None
        self._spectral_norms = spectral_norms(self.module)
        for layer, _ in self._spectral_norms:
            layer.training = True

    def _state(self) -> list[Tensor]:
        return self.weights + self.template.buffers_of(self.module)

    def argument(self, row: Tensor, trains: bool) -> tuple[Any, Sequence[Tensor]]:
        self._staging.copy_(row)
        torch._foreach_copy_(self._state(), self._parts)
        for _, norm in self._spectral_norms:
            norm.n_power_iterations = TRAINING_ITERATIONS if trains else MEASURING_ITERATIONS
        return self.module, self.weights

    def named_state(self, row: Tensor) -> dict[str, Tensor]:
        """Split a row by the names of the module's tensors, for `functional_call`."""
        names, template = [*self.template.names, *self.template.buffer_names], self.template
        parts = zip(names, row.split(template.sizes), self._state())
        return {name: part.reshape(like.shape).to(like.dtype, copy=True) for name, part, like in parts}

    def update_buffers(self, row: Tensor) -> None:
        if len(row) > self.size:
            row[self.size :] = torch.cat([buffer.flatten().to(row) for buffer in self.template.buffers_of(self.module)])

    def project(self, rows: Tensor) -> Tensor:
        if not self._is_bounded:
            return rows
        return torch.cat([super().project(rows[:, : self.size]), rows[:, self.size :]], 1)


def spectral_norms(module: nn.Module) -> list[tuple[nn.Module, Any]]:
    """Find the spectral norms of both of torch's kinds, each with the layer whose mode decides whether it iterates."""
    return [
        (layer, norm)
        for layer in module.modules()
        for norm in (layer, *layer._forward_pre_hooks.values())
        if hasattr(norm, "n_power_iterations")
    ]
