"""A block's weight matrices in their eigenbases.

Each is handled by `full_rank` or `low_rank`, whichever suits its bases.

A weight is seen as the matrix (first dimension, the rest). In either arithmetic a row without a gradient stays where
it is, as under Adam: the embedding of a word that was not seen.
"""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any

from torch import Tensor

from ..._runtime.vectors import Vector
from . import bases
from .full_rank import FullRank
from .low_rank import LowRank


class Rotated:
    """Gradients, or estimates of them, rotated into their bases. Use it outside autocast."""

    def __init__(self, tensors: Vector, states: list[dict[str, Any]]) -> None:
        self._tensors, self._states = tensors, states
        by_shape = defaultdict(list)
        for index, tensor in enumerate(tensors):
            by_shape[tensor.device, tensor.dtype, tensor.shape, states[index]["moment"].shape].append(index)
        self._batches: list[tuple[list[int], FullRank | LowRank]] = []
        by_table = defaultdict(list)
        for (device, dtype, _, table), indices in by_shape.items():
            if bases.has_full_side(states[indices[0]]):
                self._batches.append((indices, FullRank(self._matrices(indices))))
            else:
                by_table[device, dtype, table].append(indices)
        for stacks in by_table.values():
            indices = [index for stack in stacks for index in stack]
            self._batches.append((indices, LowRank(list(map(self._matrices, stacks)))))

    def squares(self) -> Vector:
        """Each matrix's squared rotated entries, in the shape of its second moments."""
        return self._in_order(batch.squares() for _, batch in self._batches)

    def divided(self, denominators: Vector, units: list[float]) -> Vector:
        """Each matrix divided by its table, times its unit, and rotated back."""
        results = self._in_order(
            batch.divided([denominators[i] for i in indices], [units[i] for i in indices])
            for indices, batch in self._batches
        )
        return [each if like.dim() == 2 else each.view_as(like) for each, like in zip(results, self._tensors)]

    def update_bases(self, denominators: Vector, age: int) -> None:
        """Update the bases from these gradients. The matrices take turns, which spreads the cost over the steps."""
        for indices, batch in self._batches:
            for number, index in enumerate(indices):
                state = self._states[index]
                if bases.sketch_due(age, delay=index):
                    batch.add_to_sketches(number, state["left_sketch"], state["right_sketch"], denominators[index])
                if bases.renewal_due(age, delay=index):
                    bases.renew(state)

    def _matrices(self, indices: list[int]) -> bases.Matrices:
        lefts, rights = ([self._states[index][name] for index in indices] for name in ("left_basis", "right_basis"))
        return bases.Matrices([self._tensors[index] for index in indices], lefts, rights)

    def _in_order(self, by_batch: Iterable[Vector]) -> list[Tensor]:
        ordered = list(self._tensors)
        for (indices, _), results in zip(self._batches, by_batch):
            for index, result in zip(indices, results):
                ordered[index] = result
        return ordered
