"""Two ways to cut a `Space`: into the players' turns, and into blocks that one update can serve."""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from ..._runtime.vectors import Group
from .space import Space


class Turn(NamedTuple):
    """The parameters that move together. `player` is None if that is all of them."""

    player: str | None
    span: slice
    is_last: bool


class Block(NamedTuple):
    """Neighbouring parameters of one group and one metric, whose `age`, the number of their updates, is equal."""

    group: Group
    span: slice
    age: int
    is_rotated: bool


def single_turn(space: Space) -> Turn:
    return Turn(None, slice(0, len(space.params)), is_last=True)


def turns_of(space: Space) -> list[Turn]:
    """One turn for each player, if every group names its player and each player's groups are neighbours."""
    turns = []
    for player, entries in itertools.groupby(space.blocks, lambda entry: entry[0].get("player")):
        spans = [span for _, span in entries]
        stop = spans[-1].stop
        turns.append(Turn(player, slice(spans[0].start, stop), is_last=stop == len(space.params)))
    players = {turn.player for turn in turns}
    if len(turns) < 2 or None in players or len(players) < len(turns):
        return [single_turn(space)]
    return turns


def groups_in(space: Space, turn: Turn) -> list[tuple[Group, slice]]:
    return [(group, span) for group, span in space.blocks if turn.span.start <= span.start < turn.span.stop]


def blocks_of(space: Space, turn: Turn | None = None, moving: Sequence[bool] | None = None) -> Iterator[Block]:
    """The blocks of one turn, or of the whole space. `moving` says which parameters to include; by default all."""

    def kind(index: int) -> tuple[bool, int, bool]:
        state = space.states[index]
        return moving is None or moving[index], state["step"], "left_basis" in state

    for group, span in space.blocks if turn is None else groups_in(space, turn):
        for (moves, age, is_rotated), run in itertools.groupby(range(span.start, span.stop), kind):
            indices = list(run)
            if moves:
                yield Block(group, slice(indices[0], indices[-1] + 1), age, is_rotated)
