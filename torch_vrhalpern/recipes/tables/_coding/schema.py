"""All that is known of a table apart from the networks: its columns, its rules, and the coding of what is learned."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ...._runtime.formats import Format, Stored
from ....training import CheckpointError
from .._arithmetic import to_digits
from .._columns.kinds import KINDS, Kind, Part
from .._reading.dtypes import series_of
from .._reading.fields import Field, form_from, form_record
from .._reading.sheet import Dialect
from .._reading.times import DAY
from .._rules.rules import RULES, Function, Rule
from .variables import RANKS, Variable


@dataclasses.dataclass
class Schema:
    """Rows are held as one array of float64 for each column, with NaN for missing values.

    Attributes:
        rules: in their order of use.
        owners: for each variable, the column of which it is a part.
        label, group: the columns that --label and --group name.
        person: the name of the column whose values show which rows belong to one person. It may have been ignored.
        is_protected: whether any column is.
    """

    columns: list[Kind]
    rules: list[Rule]
    dialect: Dialect
    label: int | None = None
    group: int | None = None
    person: str | None = None
    is_protected: bool = False
    variables: list[Variable] = dataclasses.field(default_factory=list)
    owners: list[int] = dataclasses.field(default_factory=list)

    @property
    def names(self) -> list[str]:
        return [column.name for column in self.columns]

    def is_replaced(self, column: int) -> bool:
        return any(rule.replaces and rule.target == column for rule in self.rules)

    def has_classes(self, values: Sequence[np.ndarray]) -> bool:
        """Whether there is a label, and it is no quantity."""
        if self.label is None:
            return False
        return not self.columns[self.label].is_ordered or len(pd.unique(values[self.label])) <= 100

    def levels(self, column: int) -> Tensor:
        """The values of a category."""
        results = [rule.results for rule in self.rules if isinstance(rule, Function) and rule.target == column]
        return (results or [self.variables[self.owners.index(column)].levels])[0].unique()

    def parts(self, values: Sequence[np.ndarray], column: int) -> list[Part]:
        """What there is to learn of a column in these rows."""
        tensors = [torch.from_numpy(each) for each in values]
        left = tensors[column]
        for rule in self.rules:
            if rule.target == column:
                left = rule.left_to_learn(left, tensors)
        return [Part(left.numpy(), True)] if self.is_replaced(column) else self.columns[column].parts(left.numpy())

    def encode(self, values: Sequence[np.ndarray]) -> Tensor:
        """Codes of shape (rows, 3, variables): the class, and the ranks at which the number's ties begin and end."""
        codes = np.empty((len(values[0]), 3, len(self.variables)), np.int16)
        parts = (part for column in range(len(self.columns)) for part in self.parts(values, column))
        linked: dict[int, np.ndarray] = {}
        wanted = {link for variable in self.variables for link in variable.links}
        for number, (variable, part) in enumerate(zip(self.variables, parts)):
            codes[:, 0, number] = variable.class_of(part.values, linked)
            codes[:, 1, number], codes[:, 2, number] = (
                (RANKS * each).round() for each in variable.ranks_of(part.values)
            )
            if number in wanted:
                linked[number] = part.values
        return torch.from_numpy(codes)

    def decode(self, classes: Tensor, ranks: Tensor, chance: Tensor, fixed: Mapping[int, float]) -> list[Tensor]:
        """From one entry for each row and variable. The `fixed` variables get those values."""
        learned: list[Tensor] = []
        parts: list[list[Tensor]] = [[] for _ in self.columns]
        for number, (variable, owner) in enumerate(zip(self.variables, self.owners)):
            part = variable.decode(classes[:, number], ranks[:, number], chance[:, number], learned)
            learned.append(torch.full_like(part, fixed[number]) if number in fixed else part)
            parts[owner].append(learned[-1])
        columns = [to_digits(column.joined(own), column.digits) for column, own in zip(self.columns, parts)]
        for rule in self.rules:
            rule.apply(columns)
        return columns

    def are_valid(self, values: Sequence[Tensor]) -> Tensor:
        """Whether each row keeps every range and every rule."""
        checks = [~((each < column.low) | (each > column.high)) for column, each in zip(self.columns, values)]
        return torch.stack([*checks, *(rule.holds(values) for rule in self.rules)]).all(0)

    def fields(self, values: Sequence[np.ndarray], seed: int) -> list[Field]:
        return [column.field(each, seed) for column, each in zip(self.columns, values)]

    def frame(self, fields: Sequence[Field]) -> pd.DataFrame:
        series = [series_of(field, column.dtype) for column, field in zip(self.columns, fields)]
        labels = [column.name if column.label is None else column.label for column in self.columns]
        return pd.concat(series, axis=1).set_axis(labels, axis=1)

    def state(self) -> dict[str, Any]:
        """As plain values and tensors."""
        columns = [vars(each) | {"kind": each.word, "form": form_record(each.form)} for each in self.columns]
        return vars(self) | {
            "format": CODING.version,
            "columns": columns,
            "rules": [vars(rule) | {"kind": type(rule).__name__.lower()} for rule in self.rules],
            "dialect": vars(self.dialect),
            "variables": list(map(vars, self.variables)),
        }

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> "Schema":
        def built(kinds: Mapping[str, Any], entry: Mapping[str, Any]) -> Any:
            return kinds[entry["kind"]](**{key: value for key, value in entry.items() if key != "kind"})

        state = CODING.upgraded(state)
        return cls(
            [built(KINDS, column | {"form": form_from(column["form"])}) for column in state["columns"]],
            [built(RULES, rule) for rule in state["rules"]],
            Dialect(**state["dialect"]),
            state["label"],
            state["group"],
            state["person"],
            state["is_protected"],
            [Variable(**variable) for variable in state["variables"]],
            state["owners"],
        )


def _to_2(state: Stored) -> Stored:
    def today(column: dict[str, Any]) -> dict[str, Any]:
        if column["kind"] == "time":
            column = column | {"is_split": bool(column["form"]["date"]) and column["high"] - column["low"] > 3 * DAY}
        return column

    return {**state, "columns": list(map(today, state["columns"])), "person": None, "is_protected": False}


def _to_3(state: Stored) -> Stored:
    return state | {"person": None if state["person"] is None else state["columns"][state["person"]]["name"]}


CODING = Format("table coding", [_to_2, _to_3], CheckpointError)
