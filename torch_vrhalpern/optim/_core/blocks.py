"""Splitting a `Space` into blocks of parameters that can be updated together."""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from ..._runtime.vectors import Group
from .space import Space


class Block(NamedTuple):
    """Neighbouring parameters of one group and one metric, whose `age`, the number of their updates, is equal."""

    group: Group
    span: slice
    age: int
    is_rotated: bool


def blocks_of(space: Space, within: slice | None = None, moving: Sequence[bool] | None = None) -> Iterator[Block]:
    """The blocks of a span of whole groups, or of all. `moving` says which parameters to include; by default all."""

    def kind(index: int) -> tuple[bool, int, bool]:
        state = space.states[index]
        return moving is None or moving[index], state["step"], "left_basis" in state

    for group, span in space.blocks if within is None else space.groups_in(within):
        for (moves, age, is_rotated), run in itertools.groupby(range(span.start, span.stop), kind):
            indices = list(run)
            if moves:
                yield Block(group, slice(indices[0], indices[-1] + 1), age, is_rotated)
