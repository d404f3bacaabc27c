"""`worst_case`: the reweighted loss of one training step."""

from torch import Tensor

from samplers.core.tensors import as_tensor
from samplers.geometry.convex_set import ConvexSet, check_set
from samplers.graphs.tracing import is_tracing


def worst_case(losses: Tensor, space: ConvexSet) -> Tensor:
    """max over q in `space` of q · losses, as a tensor whose gradient is the worst q. Leading dimensions are a batch.

    There is no solve: it takes a sort or a scalar search. The result has the losses' dtype and device. It works
    under `torch.func`, and a loss of −inf gets no weight if the set allows that. Inside a payoff it is read as
    convex, for a box, a ball, an ellipsoid or a plain or capped simplex; so a robust constraint can be verified.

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
    if not space.can("minimize_linear"):
        raise ValueError(f"{space!r} has no linear minimiser; use rfp.value(lambda x, q: q @ losses, ...) instead")
    formula = space.support_formula(losses) if is_tracing() else None
    return space.differentiable_support(losses) if formula is None else formula
