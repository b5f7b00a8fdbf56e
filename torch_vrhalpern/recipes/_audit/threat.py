"""What an attacker may do to a data set's samples: by how much, and to which inputs."""

from collections.abc import Sequence

from torch import Tensor

from ..._runtime import checks
from ...game._ball import fixed_mask
from .._data.reading import Column
from .._data.text.strings import listed

Columns = Sequence[Column] | None


def default_epsilon(norm: str) -> float:
    return 0.1 if norm == "linf" else 0.5


def usual_epsilon(norm: str, shape: Sequence[int]) -> float:
    is_colour = len(shape) == 3 and shape[0] >= 3
    return 8 / 255 if is_colour and norm == "linf" else default_epsilon(norm)


def _owners(columns: Columns) -> list[Column]:
    """For each input, the column that it comes from."""
    return [column for column in columns or () for _ in column.categories or [column.name]]


def input_names(columns: Columns) -> list[str]:
    return [
        column.name if category is None else f"{column.name}={category}"
        for column in columns or ()
        for category in column.categories or [None]  # type: ignore[list-item]
    ]


def categories_of(shape: Sequence[int], columns: Columns) -> Tensor:
    """Which inputs are one-hot. Moving them would give rows that cannot exist."""
    return fixed_mask([n for n, column in enumerate(_owners(columns)) if column.categories], shape)


def fixed_inputs(fixed: Sequence[int | str] | Tensor, shape: Sequence[int], columns: Columns) -> Tensor:
    """From the names of a table's columns, the numbers of inputs, or a mask."""
    if isinstance(fixed, str):
        fixed = [name.strip() for name in fixed.split(",")]
    if isinstance(fixed, Tensor):
        return fixed_mask(fixed, shape).clone()
    owners, numbers = [column.name for column in _owners(columns)], []
    for each in fixed:
        if each in owners:
            numbers += [number for number, owner in enumerate(owners) if owner == each]
        elif not isinstance(each, str):
            numbers.append(each)
        elif owners:
            checks.one_of("A fixed column", each, dict.fromkeys(owners))
        elif each.isdecimal():
            numbers.append(int(each))
        else:
            raise ValueError(f"fixed has {each!r}, and the data has no named columns. Give their numbers, from 0.")
    return fixed_mask(numbers, shape).clone()


def notes_on(fixed: Tensor, columns: Columns) -> list[str]:
    if not columns or not fixed.any():
        return []
    names = dict.fromkeys(column.name for column, is_fixed in zip(_owners(columns), fixed.tolist()) if is_fixed)
    return [f"The attack leaves these columns alone: {listed(names, 30)}."]


def fixed_in(fixed: Sequence[int | str] | Tensor | None, shape: Sequence[int], columns: Columns) -> Tensor:
    """The inputs that the user has fixed, and a table's categories."""
    return fixed_inputs(
        [] if fixed is None or (isinstance(fixed, str) and not fixed) else fixed, shape, columns
    ) | categories_of(shape, columns)
