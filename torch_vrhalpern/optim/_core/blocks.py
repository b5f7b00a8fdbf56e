"""Splitting a `Space` into blocks of parameters that can be updated together."""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from ..._runtime.vectors import Group
from .space import Space


class Block(NamedTuple):
    """Neighbouring parameters of one group, whose `age`, the number of their updates, is equal."""

    group: Group
    span: slice
    age: int


def blocks_of(space: Space, within: slice | None = None, moving: Sequence[bool] | None = None) -> Iterator[Block]:
    """The blocks of a span of whole groups, or of all. `moving` says which parameters to include; by default all."""

    def kind(index: int) -> tuple[bool, int]:
        return moving is None or moving[index], space.states[index]["step"]

    for group, span in space.blocks if within is None else space.groups_in(within):
        for (moves, age), run in itertools.groupby(range(span.start, span.stop), kind):
            indices = list(run)
            if moves:
                yield Block(group, slice(indices[0], indices[-1] + 1), age)
