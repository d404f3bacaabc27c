"""`worst_case`: the reweighted loss of one training step."""

from functools import partial

from torch import Tensor

from samplers.core.gradients import constant_of
from samplers.core.tensors import as_tensor
from samplers.functions.watching import untraced
from samplers.geometry.convex_set import ConvexSet, check_set
from samplers.graphs.support import WANTS_FORMULAS, maximisers_of, traced_support
from samplers.graphs.tracing import is_tracing

from ..interior_point.support import supported

__tracebackhide__ = True  # so that a note on a trace names the line of the payoff that calls this


def worst_case(losses: Tensor, space: ConvexSet) -> Tensor:
    """max over q in `space` of q · losses, as a tensor whose gradient is the worst q. Leading dimensions are a batch.

    There is no solve: it takes a sort or a scalar search. The result has the losses' dtype and device. It works
    under `torch.func`, and a loss of −inf gets no weight if the set allows that. Inside a payoff it is read as
    convex, so a robust constraint can be verified. A set with no linear minimiser, such as a `Sublevel`, takes Newton
    steps in each call; one that is known only by a membership test is refused.

        worst_case(losses, CappedSimplex(len(losses), 1 / 16)).backward()   # the mean of the 16 largest
    """
    if not isinstance(losses, Tensor) or not losses.is_floating_point():
        losses = as_tensor("losses", losses, finite=False)
    shape = check_set("space", space).shape
    if len(shape) != 1 and losses.shape[losses.ndim - len(shape) :] == shape:
        losses = losses.reshape(*losses.shape[: losses.ndim - len(shape)], space.size)
    elif losses.shape[-1:] != shape:
        raise ValueError(
            f"the losses have shape {tuple(losses.shape)}, but {space!r} weighs {shape}; "
            "keep one for each row, with reduction='none', and make a set for each size of batch"
        )
    if WANTS_FORMULAS.get():
        if (formula := space.support_formula(losses)) is None:
            raise ValueError(f"the worst case over {space!r} has no second derivative here; make that set a player's")
        return formula
    if is_tracing():
        if (formula := space.support_formula(losses)) is not None:
            return formula
        with untraced():
            body = supported(space)
        if body:
            return traced_support(losses, body)
    if space.can("minimize_linear"):
        return space.differentiable_support(losses)
    return (constant_of(partial(_by_newton_steps, space), losses) * losses).sum(-1)


def _by_newton_steps(space: ConvexSet, losses: Tensor) -> Tensor:
    with untraced():
        if not (body := supported(space)):
            raise ValueError(f"{space!r} has no linear minimiser; use rfp.value(lambda x, q: q @ losses, ...) instead")
    return maximisers_of(losses, body)
