"""Drawing rows that keep every range and rule, and that have the values which were asked for."""

import logging
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ...._runtime import checks
from ..._data.text.strings import listed, tidied
from .._arithmetic import are_equal, to_digits
from .._columns.kinds import Kind
from .._reading.fields import TextForm
from .._reading.sheet import column_number
from .._rows import Rows
from .._rules.rules import Sum
from .model import PIECE, RowModel

MOST_CELLS = 2**28
_USUAL = 0.02  # the share of rows that fit, from which the others are simply thrown away
_SEARCH = 250  # pieces, in which rarer rows are sought
_MOVES = 40
_NEAR = 0.01  # in rank: a row with such a number is given the one that was asked for
_log = logging.getLogger("torch_vrhalpern")


@torch.no_grad()
def draw_rows(model: RowModel, count: int, seed: int = 0, where: Mapping[Any, Any] | None = None) -> Rows:
    checks.count("count", count)
    checks.count("seed", seed, least=0)
    checks.at_most("count", count, MOST_CELLS // len(model.schema.columns))
    conditions, generator = _Conditions(model, where or {}), torch.Generator().manual_seed(seed + 1)
    rows, size = torch.empty(len(model.schema.columns), count, dtype=torch.float64), 0
    for number, noise in enumerate(model.noise(seed)):
        values, weights = conditions.weighed(noise)
        if number == 0 and weights.mean() < _USUAL:
            return list(_rare_rows(model, conditions, count, seed, generator).numpy())
        kept = values[:, torch.rand(PIECE, generator=generator) < weights][:, : count - size]
        rows[:, size : size + kept.shape[1]] = kept
        size += kept.shape[1]
        if size == count:
            break
    return list(rows.numpy())


def _rare_rows(model: RowModel, conditions: "_Conditions", count: int, seed: int, generator: torch.Generator) -> Tensor:
    """Sample rare rows: resample the noise vectors that meet the conditions, and diversify them by Metropolis steps."""
    found, weights = torch.empty(0, model.latent_size), torch.empty(0, dtype=torch.float64)
    for _, noise in zip(range(_SEARCH), model.noise(seed)):
        found, weights = torch.cat([found, noise]), torch.cat([weights, conditions.weighed(noise)[1]])
        matters = weights > 1e-4 * weights.max()
        found, weights = found[matters], weights[matters]
        if len(weights) and weights.sum() >= 200 * weights.max():
            break
    if len(weights) == 0:
        raise ValueError(conditions.refusal(_SEARCH * PIECE))
    pieces: list[Tensor] = []
    size = min(PIECE, max(256, count))
    while sum(piece.shape[1] for piece in pieces) < count:
        noise = found[torch.multinomial(weights, size, replacement=True, generator=generator)]
        values, current = conditions.weighed(noise)
        for move in range(_MOVES):
            # Each entry is turned toward fresh noise or left alone, which keeps it standard normal.
            angles = (torch.rand(noise.shape, generator=generator) < 0.3) * math.pi / 2 ** (1 + move % 4)
            proposal = noise * angles.cos() + torch.randn(noise.shape, generator=generator) * angles.sin()
            new_values, new = conditions.weighed(proposal)
            is_taken = torch.rand(size, generator=generator) * current < new
            noise[is_taken], current[is_taken] = proposal[is_taken], new[is_taken]
            values[:, is_taken] = new_values[:, is_taken]
        pieces.append(values[:, current > 0])
        if len(pieces) == 1 and len(noise.unique(dim=0)) < 0.9 * size:
            _log.warning("Warning: so few rows fit that many of these are the same. Ask for less.")
    return torch.cat(pieces, 1)[:, :count]


class _Conditions:
    """The conditions of `where`. A requested class is forced, and the row is weighted by that class's probability."""

    def __init__(self, model: RowModel, where: Mapping[Any, Any]) -> None:
        if not isinstance(where, Mapping):
            raise TypeError(f"where is a {type(where).__name__}. Give a dict of values by column.")
        self._model, self._where, schema = model, where, model.schema
        self._forced = torch.full((len(schema.variables),), -1)
        self._wanted: dict[int, float] = {}
        self._fixed: dict[int, float] = {}
        self._ranks: dict[int, tuple[float, float]] = {}
        for name, given in where.items():
            try:
                number = column_number(schema.names, str(name), "where")
            except ValueError as error:
                raise ValueError(f"The table has {error}") from None
            try:
                self._wanted[number] = value = _value_in(schema.columns[number], given)
                if not schema.is_replaced(number):
                    self._force(number, value)
            except ValueError as error:
                hint = " Rare and extreme values are learned only in columns that are --unprotected."
                raise ValueError(f"{error}{hint if schema.is_protected else ''}") from None

    def _force(self, column: int, value: float) -> None:
        schema = self._model.schema
        variables = [number for number, owner in enumerate(schema.owners) if owner == column]
        values = [part.values[0] for part in schema.columns[column].parts(np.array([value]))]
        for number, part in zip(variables, values[:1] if math.isnan(value) else values):
            variable = schema.variables[number]
            is_level = bool(are_equal(variable.levels, torch.tensor(part)).any())
            if not is_level and math.isnan(part):  # a rule makes its missing values
                continue
            if not is_level and variable.own is None:
                raise ValueError(
                    _unknown(schema.columns[column], schema.columns[column].shown([value])[0], variable.levels)
                )
            self._forced[number], self._fixed[number] = int(variable.class_of(np.array([part]), {})[0]), float(part)
            if not is_level:
                low, high = variable.ranks_of(np.array([part]))
                self._ranks[number] = low[0] - _NEAR, high[0] + _NEAR

    def weighed(self, noise: Tensor) -> tuple[Tensor, Tensor]:
        """The values, with one row for each column, and each sample's weight from 0 to 1."""
        model, is_forced = self._model, self._forced >= 0
        values, probabilities, ranks = model.draw(noise, self._forced, self._fixed)
        if model.network.given is not None:
            is_forced[model.network.given] = False  # whose chance is the same in every row
        weights = probabilities[:, (model.network.first + self._forced)[is_forced]].double().prod(1)
        for rule in model.schema.rules:
            if isinstance(rule, Sum) and rule.target in self._wanted:
                self._close_sum(rule, values)
        fits = model.schema.are_valid(values)
        for number, (low, high) in self._ranks.items():
            fits &= (low <= ranks[:, number]) & (ranks[:, number] <= high)
        for column, value in self._wanted.items():
            fits &= are_equal(values[column], values[column].new_tensor(value))
        return torch.stack(values), weights * fits

    def _close_sum(self, rule: Sum, values: list[Tensor]) -> None:
        """Hardly any sum is exactly the one asked for. Where it is near, its largest free term makes up the rest."""
        columns, wanted = self._model.schema.columns, self._wanted[rule.target]
        free = [term for term in zip(rule.sources, rule.weights) if term[0] not in self._wanted]
        if free:
            source, weight = max(free, key=lambda term: columns[term[0]].high - columns[term[0]].low)
            rest = (wanted - values[rule.target]) / weight
            is_near = rest.abs() <= _NEAR * (columns[source].high - columns[source].low)
            values[source] = to_digits(values[source] + rest.where(is_near, 0.0), columns[source].digits)
            values[rule.target] = values[rule.target].where(~is_near, wanted)

    def refusal(self, tried: int) -> str:
        if not self._where:
            return f"None of {tried:,} rows keeps all rules and ranges. Train for longer, or pass --no_rules."
        asked = " and ".join(f"{name}={value}" for name, value in self._where.items())
        return f"None of {tried:,} rows has {asked}. The model finds that impossible, or too rare. Ask for less."


def _value_in(column: Kind, given: Any) -> float:
    if column.is_made_anew:
        raise ValueError(f"The column {column.name!r} is invented for each row, so it cannot be asked for.")
    if not pd.api.types.is_scalar(given) and not isinstance(given, pd.Interval):
        raise ValueError(f"where gives {column.name!r} a {type(given).__name__}. Give one value, and sample for each.")
    if pd.isna(given) or (isinstance(given, str) and tidied(given) in ("", column.form.gap)):
        if not column.has_gaps:
            raise ValueError(f"The column {column.name!r} is never empty in the data. Ask for a value.")
        return math.nan
    try:
        value = column.form.value_of(given)
    except (ValueError, TypeError):
        if isinstance(column.form, TextForm):
            raise ValueError(_unknown(column, str(given), range(len(column.form.names)))) from None
        value = math.nan
    if not column.low <= value <= column.high or (column.digits is not None and round(value, column.digits) != value):
        low, high = column.shown([column.low, column.high])
        raise ValueError(f"The column {column.name!r} cannot be {given!r}. Give a value like {low}, and up to {high}.")
    return value


def _unknown(column: Kind, given: str, levels: Any) -> str:
    known = column.shown(levels)
    return f"The column {column.name!r} has no {given!r}.{checks.suggestion(given, known)} It has {listed(known, 30)}."
