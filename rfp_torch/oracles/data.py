"""The caller's batches: a stream to train on, and held-out ones to measure on."""

import itertools
import time
from collections.abc import Iterable, Iterator, Sized
from numbers import Integral
from typing import Any, TypeGuard, cast

import torch
from torch import Tensor
from torch.utils import _pytree
from torch.utils.data import DataLoader, IterableDataset, RandomSampler, SequentialSampler

from samplers.core.clock import OutOfCalls
from samplers.core.tensors import make_generator
from samplers.functions.randomness import Seeded

HELD_OUT_ONE_IN = 5  # rows or batches, where the caller holds none out
MOST_HELD_OUT = 256  # batches
TABLED = 32  # training batches that payoff tables are evaluated on
SPLIT = "a fifth of `batches` was held out to measure the bounds on; give `held_out` to train on all of it"
UNSPLIT = "`batches` has a single batch, so the bounds are on the one that was trained on; give `held_out`"
BY_PLACE = "they were held out by their places, so if each pass is shuffled anew, their rows are trained on too"
SAMPLED = "the bounds are measured on a random {} of the held-out batches"
CUT = "the bounds are measured on only the first {} held-out batches; shuffle them if they come sorted"
SINGLE = "with one held-out batch, `standard_error` leaves out how batches differ"


class RunDry(OutOfCalls):
    """The batches have come to an end, and cannot be gone through again."""


def check_batches(name: str, batches: Any) -> None:
    if isinstance(batches, Tensor | str | dict) or not (
        isinstance(batches, Iterable) or hasattr(batches, "__getitem__")
    ):
        raise ValueError(
            f"{name} must be an iterable of batches, such as a DataLoader, not a {type(batches).__name__}; "
            "for one batch, give a list of it"
        )


class Data:
    """Gives each call of the payoff its batch, on the device. No held-out batch is ever trained on.

    Loaders shuffle by the `seed`. The held-out batches are kept, as many
    as fit in `memory` bytes and are read in so many `seconds`.
    """

    def __init__(
        self, batches: Any, held_out: Any, device: torch.device, seed: int, memory: float, seconds: float
    ) -> None:
        self._deadline = time.perf_counter() + seconds
        self._device, self._random, self._memory, self._skips = device, Seeded(seed), memory, False
        self.notes: list[str] = []
        name = "batches" if held_out is None else "held_out"
        if held_out is None:
            batches, held_out = self._split(batches)
        self.held_out = self._kept(held_out)
        if not self.held_out:
            raise ValueError(f"`{name}` is empty; it must give at least one batch")
        self._stream, self._tabled = self._epochs(batches), list[Any]()

    def _split(self, batches: Any) -> tuple[Any, Iterable[Any]]:
        """Split a shuffling loader by its rows, since its batches change with each epoch, and all else by batches."""
        self.notes.append(SPLIT)
        if _draws_rows(batches) and len(rows := self._rows_of(batches)) >= HELD_OUT_ONE_IN:
            held = [rows[at] for at in _shuffled(len(rows))[: len(rows) // HELD_OUT_ONE_IN]]
            trained = _Rest(batches.sampler, set(map(_key, held)))
            return _loader_of(batches, trained, True), _loader_of(batches, held)
        if _length(batches) == 1:
            self.notes[-1] = UNSPLIT
            return batches, batches
        if isinstance(batches, Iterator):  # it gives each batch once, so the first few can be set aside
            return batches, itertools.islice(batches, TABLED)
        self._skips = True
        if isinstance(batches, list | tuple):
            return batches, batches[::HELD_OUT_ONE_IN]
        self.notes.append(BY_PLACE)
        return batches, itertools.islice(batches, 0, None, HELD_OUT_ONE_IN)

    def _rows_of(self, loader: DataLoader[Any]) -> list[Any]:
        """List the rows of one pass, with their repeats, so that a weighted sampler's weights are kept."""
        count = len(cast(Sized, loader.dataset))
        if type(loader.sampler) in (RandomSampler, SequentialSampler):
            return list(range(count))
        with self._random:
            return list(itertools.islice(loader.sampler, count))

    def _kept(self, batches: Iterable[Any]) -> list[Any]:
        """Keep as many as fit, in a random order where that can be had, since data often comes sorted by class."""
        if isinstance(batches, list | tuple):
            batches = [batches[at] for at in _shuffled(len(batches))]
        elif _draws_rows(batches) and type(batches.sampler) is SequentialSampler:
            batches = _loader_of(batches, _shuffled(len(batches.dataset)))
        grouping = getattr(batches, "batch_sampler", None)
        rows = grouping.rows if isinstance(grouping, _Batches) else getattr(batches, "sampler", batches)
        is_shuffled = isinstance(rows, list | RandomSampler)
        kept, size = list[Any](), 0
        with self._random:
            for batch in batches:
                is_full = size > self._memory or time.perf_counter() > self._deadline
                if len(kept) == MOST_HELD_OUT or (is_full and len(kept) > 1):
                    self.notes.append((SAMPLED if is_shuffled else CUT).format(len(kept)))
                    break
                kept.append(batch)
                size += sum(leaf.nbytes for leaf in _pytree.tree_leaves(batch) if isinstance(leaf, Tensor))
        self.notes += [SINGLE] if len(kept) == 1 else []
        return list(map(self._placed, kept))

    def _epochs(self, batches: Any) -> Iterator[Any]:
        has_given = False
        while True:
            count = 0
            for count, batch in enumerate(batches, 1):
                if not (self._skips and count % HELD_OUT_ONE_IN == 1):
                    has_given = True
                    yield batch
            if not has_given and count == 1:  # an iterable of no known length has turned out to have one batch
                self._skips, self.notes = False, [UNSPLIT]
            elif not count:
                if not has_given:
                    raise ValueError(
                        "`batches` is empty, or can be gone through only once; give a DataLoader or a list, "
                        "which can be gone through again"
                    )
                return

    def next_batch(self) -> Any:
        with self._random:
            batch = next(self._stream, RunDry)
        if batch is RunDry:
            self.notes.append("`batches` ran dry; give a DataLoader or a list, which can be gone through again")
            raise RunDry
        return self._placed(batch)

    def tabled(self, draw: int) -> Any:
        """Return the training batch that goes with a draw of a payoff table."""
        while len(self._tabled) <= draw % min(TABLED, len(self.held_out) * HELD_OUT_ONE_IN):
            self._tabled.append(self.next_batch())
        return self._tabled[draw % min(TABLED, len(self.held_out) * HELD_OUT_ONE_IN)]

    def _placed(self, batch: Any) -> Any:
        if self._device.type == "cpu":
            return batch
        if hasattr(batch, "to"):  # a tensor, or a tokeniser's output
            return batch.to(self._device)
        return _pytree.tree_map_only(Tensor, lambda tensor: tensor.to(self._device), batch)


def _length(batches: Any) -> int | None:
    try:
        return len(batches)
    except TypeError:  # a loader of a stream
        return None


def _shuffled(count: int) -> list[int]:
    cpu = torch.device("cpu")
    return torch.randperm(count, generator=make_generator(0, cpu), device=cpu).tolist()


def _draws_rows(batches: Any) -> TypeGuard[Any]:
    """Say whether this is a loader that can be made again, with another sampler of its rows."""
    is_batched = type(batches) is DataLoader and batches.batch_size is not None
    return is_batched and isinstance(batches.dataset, Sized) and not isinstance(batches.dataset, IterableDataset)


def _key(row: Any) -> Any:
    return int(row) if isinstance(row, Integral) else repr(row)


class _Rest:
    """The rows that a sampler draws, but for those that are held out."""

    def __init__(self, sampler: Iterable[Any], held: set[Any]) -> None:
        self._sampler, self._held = sampler, held

    def __iter__(self) -> Iterator[Any]:
        return (row for row in self._sampler if _key(row) not in self._held)


class _Batches:
    """Groups rows as a loader would. Only a pass that has no other batch gives a last one that is to be dropped."""

    def __init__(self, rows: Iterable[Any], size: int, drop_last: bool) -> None:
        # A last batch of one row would stop a batch norm, though the caller's own loader may have had none such.
        self.rows, self._size, self._least = rows, size, size if drop_last else min(size, 2)

    def __iter__(self) -> Iterator[list[Any]]:
        rows, is_first = iter(self.rows), True
        while batch := list(itertools.islice(rows, self._size)):
            if is_first or len(batch) >= self._least:
                yield batch
            is_first = False


def _loader_of(loader: DataLoader[Any], rows: Iterable[Any], trains: bool = False) -> DataLoader[Any]:
    assert loader.batch_size
    return DataLoader(
        loader.dataset,
        batch_sampler=_Batches(rows, loader.batch_size, loader.drop_last),
        num_workers=loader.num_workers,
        collate_fn=loader.collate_fn,
        pin_memory=loader.pin_memory,
        worker_init_fn=loader.worker_init_fn,
        persistent_workers=loader.persistent_workers and trains,
    )
