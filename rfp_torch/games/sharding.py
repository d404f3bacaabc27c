"""Split each batch of payoff evaluations over the ranks of `torch.distributed`.

Every rank runs the same solve from the same seed, so only the results of evaluations cross the network.
"""

import math
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import timedelta

import torch
from torch import Tensor, distributed as dist

from samplers.functions.batched import Batched
from samplers.functions.conventions import rows_of

# A dead rank closes its sockets and is noticed at once; this bounds the wait for one that has frozen.
TIMEOUT = timedelta(minutes=5)
LEAST_ROWS = 4  # for each rank; below this the exchange costs more than it saves


def join(device: torch.device) -> None:
    if dist.is_available() and dist.is_initialized():
        return
    if "RANK" not in os.environ:
        raise ValueError("distributed=True needs ranks: start the script with `torchrun --nproc-per-node 2 FILE.py`")
    dist.init_process_group("nccl" if device.type == "cuda" else "gloo", timeout=TIMEOUT)


def is_leader() -> bool:
    return dist.get_rank() == 0


def largest(number: int, device: torch.device) -> int:
    """One number that all ranks agree on."""
    shared = torch.tensor(number, dtype=torch.int64, device=device)
    with _exchange():
        dist.all_reduce(shared, dist.ReduceOp.MAX)
    return int(shared)


@contextmanager
def _exchange() -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        raise ConnectionError(
            "another rank has died or stopped answering. Start the ranks again: with `checkpoint=`, the run resumes"
        ) from error


class Sharded(Batched):
    def _run(self, args: Sequence[Tensor], wrt: Sequence[int]) -> list[Tensor]:
        count, ranks = max(len(arg) for arg in args), dist.get_world_size()
        if count < LEAST_ROWS * ranks:
            return super()._run(args, wrt)
        share = math.ceil(count / ranks)
        starts = [min(rank * share, count - share) for rank in range(ranks)]  # the last overlaps, to keep sizes equal
        start = starts[dist.get_rank()]
        values, *gradients = super()._run(rows_of(args, start, start + share), wrt)
        mine = torch.cat([values[:, None], *gradients], -1)
        parts = [torch.empty_like(mine) for _ in starts]
        with _exchange():
            dist.all_gather(parts, mine)
        whole = mine.new_empty(count, mine.shape[1])
        for at, part in zip(starts, parts):
            whole[at : at + share] = part
        values, *gradients = whole.split([1, *(gradient.shape[1] for gradient in gradients)], -1)
        return [values[:, 0].contiguous(), *(gradient.contiguous() for gradient in gradients)]
