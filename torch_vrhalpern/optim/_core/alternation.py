"""Cutting a `Space` into the players' turns."""

import itertools
from typing import NamedTuple

from .space import Space


class Turn(NamedTuple):
    """The parameters that move together. `player` is None if that is all of them."""

    player: str | None
    span: slice
    is_last: bool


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
