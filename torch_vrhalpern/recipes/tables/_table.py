"""From a sheet to a table that is ready for training, and the account of it that a run prints and keeps."""

import dataclasses
import functools
import hashlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._files.reading import Options
from ..._files.tables.dtypes import dtype_record
from ..._files.tables.fields import Field, FieldReader, Form, TextForm
from ..._files.tables.numbers import NumberForm
from ..._files.tables.sheet import Sheet
from ..._files.tables.times import TimeForm
from ..._files.text.strings import listed, tidied
from ..gan._config import GanConfig
from ._coding.schema import Schema
from ._coding.variables import Variable, variable_of
from ._columns.classifier import MOST_CATEGORIES, column_of, infer_kind
from ._columns.embedding import Embedding
from ._columns.kinds import Category, Kind
from ._rules.finding import MOST_NUMBERS, RuleFinder, counts_as_a_number
from ._rules.rules import Rule, in_order_of_use
from ._rules.user_rules import add_rules, asked_kinds, free_columns

Rows = list[np.ndarray]
"""One array of values for each column."""

FEWEST_ROWS = 10
_FORMS: dict[str, type[Form]] = {"number": NumberForm, "time": TimeForm, "text": TextForm}


@dataclasses.dataclass
class Table:
    """Attributes:
    fingerprint: a hash of the values, which does not depend on how they were saved.
    """

    source: str
    schema: Schema
    training: Rows
    held_out: Rows
    fingerprint: str
    notes: list[str]

    def record(self) -> dict[str, Any]:
        """As plain values, for a run to keep."""
        schema = self.schema
        return {
            "format": 1,
            "source": self.source,
            "fingerprint": self.fingerprint,
            "samples": len(self.training[0]),
            "test_samples": len(self.held_out[0]),
            "shape": [len(schema.columns)],
            "units": [0.0, 1.0],
            "class_names": self._class_names(),
            "kinds": [[column.name, self._about(number)] for number, column in enumerate(schema.columns)],
            "rules": [text for rule in schema.rules if (text := rule.describe(schema.columns))],
            "notes": self.notes,
        }

    def _class_names(self) -> list[str]:
        label = self.schema.label
        if label is None or not self.schema.has_classes(self.training):
            return []
        return self.schema.columns[label].shown(np.unique(self.training[label]))

    def _about(self, number: int) -> str:
        schema, column = self.schema, self.schema.columns[number]
        values = np.concatenate([self.training[number], self.held_out[number]])
        is_gap = np.isnan(values)
        remarks = [column.describe(values[~is_gap])]
        if is_gap.any() and not is_gap.all():
            remarks.append(f"{is_gap.sum():,} empty")
        if column.word == "number" and not schema.is_replaced(number):
            variable = schema.variables[schema.owners.index(number)]
            spikes = variable.levels[(variable.shares[variable.classes] >= 0.1) & ~variable.levels.isnan()]
            if len(spikes) and len(variable.knots):
                remarks.append(f"often {listed(column.shown(spikes))}")
            if variable.links:
                remarks.append(f"often equal to {listed((schema.names[schema.owners[n]] for n in variable.links), 2)}")
        return "; ".join(remarks)


def prepare(sheet: Sheet, config: GanConfig, options: Options) -> Table:
    """Raises one ValueError that names every problem."""
    asked = asked_kinds(config.kinds, sheet)
    label, group = sheet.find("--label", config.label), sheet.find("--group", config.group)
    ignored = sheet.ignored(config.ignore)
    numbers = [number for number in range(len(sheet.names)) if number not in ignored or number in (label, group)]
    if not numbers:
        sheet.problems.append("every column is ignored. Leave one out of --ignore.")
        sheet.refuse_problems()
    if config.conditional and label is not None:
        asked[label] = "category"
    elif config.conditional and config.label in (None, "none"):
        sheet.problems.append("--conditional needs --label. Name that column, or leave both out and sample --where.")
    reader = FieldReader(sheet, numbers, options)
    fields = [reader.read(number, _FORMS.get(asked.get(number, ""))) for number in numbers]
    fields = _after_missing(fields, sheet, config.missing)
    columns, values = _columns(fields, numbers, asked, sheet)
    sheet.columns.clear()  # whose text takes more memory than all that follows
    label, group = (None if number is None else numbers.index(number) for number in (label, group))
    if label is not None and columns[label].is_made_anew:
        sheet.problems.append(f"the column {columns[label].name!r} holds no classes. Give --label another column.")
    rules = _rules(columns, values, sheet, config, label if config.conditional else None)
    if len(values[0]) < FEWEST_ROWS:
        sheet.problems.append(f"it has {len(values[0])} rows, which would only be copied. Give {FEWEST_ROWS} or more.")
    sheet.refuse_problems()

    is_held = _held_out(columns, values, config.holdout)
    fingerprint = _fingerprint(columns, values)
    held_out = [each[is_held] for each in values]
    del fields
    for number, each in enumerate(values):
        values[number] = each[~is_held]
    schema = Schema(columns, rules, sheet.dialect, label, group)
    _add_variables(schema, values, config.conditional)
    return Table(sheet.source, schema, values, held_out, fingerprint, sheet.notes)


def _after_missing(fields: list[Field], sheet: Sheet, choice: str | None) -> list[Field]:
    """As for a classifier, only numbers and times have gaps that count."""
    with_gaps = [field for field in fields if not isinstance(field.form, TextForm) and np.isnan(field.values).any()]
    if choice == "drop" and with_gaps:
        is_dropped = np.logical_or.reduce([np.isnan(field.values) for field in with_gaps])
        sheet.drop_incomplete(is_dropped)
        return [field._replace(values=field.values[~is_dropped]) for field in fields]
    for name, _, values in with_gaps if choice == "fill" else ():
        if not (gaps := np.isnan(values)).all():
            values[gaps] = np.nanquantile(values, 0.5, method="lower")
            sheet.notes.append(f"Filled {gaps.sum():,} gaps in {name!r} with its median.")
    return fields


def _columns(fields: list[Field], numbers: list[int], asked: dict[int, str], sheet: Sheet) -> tuple[list[Kind], Rows]:
    columns, values = [], []
    for field, number in zip(fields, numbers):
        others = [each.values for each in fields if each is not field and isinstance(each.form, NumberForm)]
        word = asked.get(number) or infer_kind(field, others[:30])
        if word in ("number", "time") and not isinstance(field.form, _FORMS[word]):
            sheet.problems.append(f"the column {field.name!r} holds no {word}s. Give it another kind in --kinds.")
        if word == "category" and (count := len(np.unique(field.values))) > MOST_CATEGORIES:
            sheet.problems.append(
                f"the column {field.name!r} has {count:,} values, over the limit of {MOST_CATEGORIES:,} categories. "
                "Make it an id in --kinds."
            )
        column, kept = column_of(field, word)
        if sheet.labels is not None:
            column.label = sheet.labels[number]
            column.dtype = dtype_record(sheet.columns[number], with_categories=not column.is_made_anew)
        columns.append(column)
        values.append(kept)
    if all(column.is_made_anew for column in columns):
        names = listed(column.name for column in columns)
        sheet.problems.append(
            f"it has only ids and free text ({names}), so there is nothing to learn. Check the separator, or name a "
            "category with --kinds."
        )
    return columns, values


def _rules(columns: list[Kind], values: Rows, sheet: Sheet, config: GanConfig, given: int | None) -> list[Rule]:
    """No rule may set the column that a conditional generator is `given`."""
    finder = RuleFinder(columns, values)
    add_rules(config.rules, finder, columns, sheet)
    if any(rule.target == given for rule in finder.rules):
        sheet.problems.append("a rule sets the column of --label. Leave out that rule, or --conditional.")
    free = free_columns(config.no_rules, [column.name for column in columns], sheet.problems)
    finder.find(free if given is None else [*free, given])
    if sum(map(counts_as_a_number, columns)) > MOST_NUMBERS:
        sheet.notes.append(f"Sums, products and orders were sought among the first {MOST_NUMBERS} columns of numbers.")
    return in_order_of_use(finder.rules) or []


def _held_out(columns: Sequence[Kind], values: Rows, share: float | None) -> np.ndarray:
    """Which rows are only for the scores. One row of each category stays in training."""
    rows = len(values[0])
    if share is None:
        count = 0 if rows < 400 else min(10_000, max(100, rows // 10))
    else:
        count = min(round(share * rows), rows - FEWEST_ROWS)
    order, is_needed = np.random.default_rng(0).permutation(rows), np.zeros(rows, bool)
    for column, each in zip(columns, values):
        if isinstance(column, Category):
            is_needed[np.unique(each[order], return_index=True)[1]] = True
    is_held = np.zeros(rows, bool)
    is_held[order[~is_needed][::-1][:count]] = True
    return is_held


def _fingerprint(columns: Sequence[Kind], values: Rows) -> str:
    digest = hashlib.sha256()
    for column, each in zip(columns, values):
        digest.update(repr([tidied(name) for name in (column.name, *getattr(column.form, "names", ()))]).encode())
        digest.update(np.nan_to_num(each, nan=np.inf, posinf=np.inf).astype("<f8").tobytes())
    return digest.hexdigest()[:32]


def _add_variables(schema: Schema, training: Rows, is_conditional: bool) -> None:
    repeatable: dict[int, tuple[Variable, np.ndarray]] = {}
    for number, column in enumerate(schema.columns):
        is_given = is_conditional and number == schema.label
        profiles = None if is_given else functools.partial(_profiles, schema, training, number)
        is_plain = column.word == "number" and not any(rule.target == number for rule in schema.rules)
        for part in schema.parts(training, number):
            variable = variable_of(part, repeatable if is_plain else {}, profiles)
            if is_plain and len(variable.knots) > 100:
                repeatable[len(schema.variables)] = variable, part.values
            schema.variables.append(variable)
            schema.owners.append(number)


def _profiles(schema: Schema, training: Rows, column: int, levels: np.ndarray) -> np.ndarray:
    """For each level of a column, the mean of its rows' other columns."""
    every = 1 + len(levels) // 100_000
    others = [np.zeros_like(each[::every]) if n == column else each[::every] for n, each in enumerate(training)]
    points = Embedding(schema.columns, others)(others).numpy()
    sums = np.zeros((levels.max() + 1, points.shape[1]))
    np.add.at(sums, levels[::every], points)
    return sums / np.bincount(levels[::every], minlength=len(sums)).clip(min=1)[:, None]


def rows_in(sheet: Sheet, schema: Schema, options: Options) -> Rows:
    """Another table's values in a schema's terms. Categories that it does not know get further numbers."""
    numbers = [sheet.find("the model", column.name) for column in schema.columns]
    sheet.refuse_problems()
    reader, rows = FieldReader(sheet, [n for n in numbers if n is not None], options), []
    for column, number in zip(schema.columns, numbers):
        assert number is not None
        _, form, values = reader.read(number, type(column.form))
        if column.is_made_anew or np.isnan(values).all():
            values = values * 0
        elif type(form) is not type(column.form):
            sheet.problems.append(f"the column {column.name!r} holds other things than the model's. Correct it.")
        elif isinstance(form, TextForm) and isinstance(column.form, TextForm):
            codes = {tidied(name): code for code, name in enumerate(column.form.names)}
            known = [codes.setdefault(tidied(name), len(codes)) for name in form.names]
            values = np.array([*known, np.nan])[np.nan_to_num(values, nan=-1).astype(int)]
        rows.append(values)
    sheet.refuse_problems()
    return rows
