"""A block's weight matrices in their eigenbases.

Each is handled by `full_rank` or `low_rank`, whichever suits its bases. A weight is seen as the matrix (first
dimension, the rest).
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import Any

import torch
from torch import Tensor

from ..._runtime.vectors import Vector
from . import bases
from .bases import Bases, stacked, unstacked
from .full_rank import FullRank
from .low_rank import LowRank


class Rotated:
    """Gradients, or estimates of them, rotated into their bases. Use it outside autocast."""

    def __init__(self, tensors: Vector, states: list[dict[str, Any]]) -> None:
        self._tensors, self._states, self._was_divided = tensors, states, False
        by_shape = defaultdict(list)
        for index, tensor in enumerate(tensors):
            by_shape[tensor.device, tensor.dtype, tensor.shape, states[index]["moment"].shape].append(index)
        self._batches: list[tuple[list[list[int]], FullRank | LowRank]] = []  # with the indices of each shape
        by_table = defaultdict(list)
        for (device, dtype, _, table), indices in by_shape.items():
            if bases.has_full_side(states[indices[0]]):
                self._batches.append(([indices], FullRank(self._matrices(indices))))
            else:
                by_table[device, dtype, table].append(indices)
        self._batches += [(stacks, LowRank(list(map(self._matrices, stacks)))) for stacks in by_table.values()]

    def squares(self) -> Vector:
        """Each matrix's squared rotated entries, in the shape of its second moments."""
        return self._in_order(batch.squares() for _, batch in self._batches)

    def divided(self, denominators: Vector) -> Vector:
        """Each matrix divided by its table, and rotated back.

        An entry that was zero stays so, as under Adam: a pruned weight, or the embedding of a word that was not seen.
        """
        self._was_divided = True
        results = self._in_order(
            batch.divided([denominators[i] for stack in stacks for i in stack]) for stacks, batch in self._batches
        )
        results = [each if like.dim() == 2 else each.view_as(like) for each, like in zip(results, self._tensors)]
        is_nonzero = torch._foreach_sign(self._tensors)
        torch._foreach_abs_(is_nonzero)
        torch._foreach_mul_(results, is_nonzero)
        return results

    def updates(self, moments: Vector, denominators: Vector, age: int) -> Iterator[tuple[Tensor, Tensor]]:
        """Each stored sketch or basis that these gradients change, with its new value.

        A renewal also replaces its matrices' entries in `moments`.
        """
        for stacks, batch in self._batches:
            for number, indices in enumerate(stacks):
                delay, states = bases.delay_of(self._tensors[indices[0]].shape), [self._states[i] for i in indices]
                if not bases.sketch_due(age, delay):
                    continue
                sums = batch.sketches(number, None if self._was_divided else [denominators[i] for i in indices])
                names: tuple[str, ...] = Bases._fields[2:4]
                new = [each.add_(stacked([state[name] for state in states])) for name, each in zip(names, sums)]
                if bases.renewal_due(age, delay):
                    names = Bases._fields[:4]
                    old = [
                        stacked([state[name] for state in states]).reshape(like.shape) for name, like in zip(names, new)
                    ]
                    table = stacked([moments[i] for i in indices])
                    *new, table = bases.renewed(
                        Bases(old[0], old[1], new[0], new[1], table.reshape(*new[0].shape[:-2], *table.shape[-2:]))
                    )
                    for index, moment in zip(indices, unstacked(table)):
                        moments[index] = moment
                for name, values in zip(names, new):
                    yield from zip((state[name] for state in states), unstacked(values))

    def _matrices(self, indices: list[int]) -> bases.Matrices:
        lefts, rights = ([self._states[index][name] for index in indices] for name in ("left_basis", "right_basis"))
        return bases.Matrices([self._tensors[index] for index in indices], lefts, rights)

    def _in_order(self, by_batch: Iterable[Vector]) -> list[Tensor]:
        ordered = list(self._tensors)
        for (stacks, _), results in zip(self._batches, by_batch):
            for index, result in zip((index for stack in stacks for index in stack), results):
                ordered[index] = result
        return ordered
