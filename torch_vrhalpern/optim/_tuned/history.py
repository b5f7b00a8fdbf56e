"""The last points at which F was evaluated in full, and the best point so far. They live in the parameters' state."""

from typing import Any, NamedTuple

from torch import Tensor

from ..._runtime.vectors import Group, Vector, copy_into, wide_copy, wide_dtype
from .._core.space import Space
from .._parts.mixing import Series, points_to_keep

TABLES = ("points", "gradients", "mappings")


class Exact(NamedTuple):
    """A point with its full gradient and its gradient mapping. Both lack the sign of a maximising group."""

    point: Vector
    gradient: Vector
    mapping: Vector


def _tables_of(group: Group) -> tuple[str, ...]:
    """Without a resolvent the mapping is the gradient."""
    return TABLES[:2] if group["prox"] is None else TABLES


def width_for(space: Space) -> int:
    """How many points the tables of these parameters may hold."""
    return points_to_keep(
        sum(
            len(_tables_of(group)) * param.numel() * wide_dtype(param).itemsize
            for group, block in space.blocks
            for param in space.params[block]
        )
    )


def new_state(param: Tensor, group: Group, width: int) -> dict[str, Any]:
    tables = {name: param.new_zeros(param.numel(), width, dtype=wide_dtype(param)) for name in _tables_of(group)}
    return tables | {"best": param.detach().clone(), "best_gradient": wide_copy(param).zero_()}


class History:
    """A ring of columns, of which `count` have been written."""

    def __init__(self, space: Space, count: int) -> None:
        self._space, self._count = space, count
        mappings = [state.get("mappings", state["gradients"]) for state in space.states]
        self._tables = space["points"], space["gradients"], mappings
        self._width = min(table.shape[1] for table in mappings)

    def latest(self) -> Exact:
        column, params = (self._count - 1) % self._width, self._space.params
        return Exact(*([t[:, column].reshape(p.shape) for t, p in zip(tables, params)] for tables in self._tables))

    def series(self, now: Exact) -> list[Series]:
        """Of the points, the gradients and the mappings."""
        used = min(self._count, self._width)
        return [Series(vector, [table[:, :used] for table in tables]) for vector, tables in zip(now, self._tables)]

    def write(self, now: Exact) -> None:
        column = self._count % self._width
        for vector, tables in zip(now, self._tables):
            copy_into([table[:, column] for table in tables], [tensor.reshape(-1) for tensor in vector])
