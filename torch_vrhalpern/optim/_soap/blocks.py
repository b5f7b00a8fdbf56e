"""Which tensors of a step are updated together. That saves calls, and changes no tensor's step."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from ..._runtime.vectors import Group
from .._core.host_sync import HostSync
from . import roles

_ENTRIES = 2**22  # in a block, or a sixteenth of all if that is more: its temporaries take several times as many
_OPTIONS = ("role", "eps", "weight_decay", "lr_share", "vector_share", "optimism", "settle", "total_steps", "maximize")


class Block(NamedTuple):
    """Tensors with equal options and one metric, whose `age`, the number of their updates, is equal.

    Attributes:
        group: the first one's.
        indices: their numbers in the space.
    """

    group: Group
    indices: list[int]
    age: int
    is_rotated: bool


def _options_of(group: Group) -> tuple[Any, ...]:
    others = float(group["lr"]), roles.momentum_of(group), float(group["betas"][1]), group["anchor_pull"]
    return *map(group.__getitem__, _OPTIONS), *others, id(group["prox"]), group.get("player")


def blocks_of(sync: HostSync, within: slice | None = None, moving: Sequence[bool] | None = None) -> Iterator[Block]:
    """The blocks of a span of whole groups, or of all. `moving` says which tensors to include; by default all.

    A tensor that has had only gradients of zero has not begun to train, and is left out.
    """
    space = sync.space
    first_groups: dict[tuple[Any, ...], Group] = {}
    alike = defaultdict(list)
    for group, span in space.blocks if within is None else space.groups_in(within):
        first, may_wait = first_groups.setdefault(_options_of(group), group), group["role"] != roles.DUAL
        for index in range(span.start, span.stop):
            state = space.states[index]
            is_waiting = may_wait and not state["step"] and not sync.gradient_norms[index]
            if not is_waiting and (moving is None or moving[index]):
                alike[id(first), state["step"], "left_basis" in state].append(index)
    groups, sizes = {id(group): group for group in first_groups.values()}, [param.numel() for param in space.params]
    most = max(_ENTRIES, sum(sizes) // 16)
    for (key, age, is_rotated), indices in alike.items():
        piece, entries = list[int](), 0
        for index in sorted(indices, key=sizes.__getitem__):  # so that tensors of one shape stay together
            if piece and entries + sizes[index] > most:
                yield Block(groups[key], piece, age, is_rotated)
                piece, entries = [], 0
            piece.append(index)
            entries += sizes[index]
        yield Block(groups[key], piece, age, is_rotated)
