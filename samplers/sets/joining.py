"""Many sets as one, for a batch of problems."""

from collections.abc import Sequence

import torch

from ..geometry.convex_set import ConvexSet
from .box import Box
from .copies import Copies
from .product import Product


def joined_sets(spaces: Sequence[ConvexSet]) -> ConvexSet:
    if all(space is spaces[0] for space in spaces):
        return Copies(spaces[0], len(spaces))
    if all(type(space) is Box for space in spaces):
        return Box(*(torch.cat(ends) for ends in zip(*(space.extent for space in spaces if space.extent))))
    return Product(*spaces)
