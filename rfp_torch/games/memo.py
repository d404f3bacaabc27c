"""Remember a costly payoff's values and gradients, so that no pair is evaluated twice."""

from collections.abc import Callable, Sequence
from hashlib import blake2b

import torch
from torch import Tensor

from samplers.functions.batched import Batched


class Memo:
    def __init__(self, memory: float) -> None:
        self._memory = memory
        self._known: dict[bytes, tuple[Tensor, ...]] = {}

    def recall(
        self, function: Batched, x: Tensor, y: Tensor, wrt: Sequence[int], spend: Callable[[int], None]
    ) -> tuple[Tensor, list[Tensor]]:
        """Both gradients come with every value, since a point that is tabled is soon descended from."""
        rows = []
        for at in range(max(len(x), len(y))):
            pair = [points[at % len(points)][None] for points in (x, y)]
            key = blake2b(b"".join((point + 0.0).cpu().numpy().tobytes() for point in pair), digest_size=16).digest()
            if key not in self._known or (wrt and len(self._known[key]) == 1):
                spend(1)
                values, gradients = function.value_and_grad(pair, [0, 1] if function.differentiable or wrt else [])
                self._known[key] = (values, *gradients)
            rows.append(self._known[key])
        while len(self._known) > self._memory / (8 * (x.shape[1] + y.shape[1]) + 1000):
            del self._known[next(iter(self._known))]
        values, *gradients = (torch.cat([row[column] for row in rows]) for column in (0, *(at + 1 for at in wrt)))
        return values, gradients
