"""From a sheet to a table that is ready for training, and the account of it that a run prints and keeps."""

import dataclasses
import functools
import hashlib
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._data.reading import Options
from .._data.text.strings import listed, tidied
from ..gan._config import GanPlan
from . import _split
from ._coding.schema import Schema
from ._coding.variables import Variable, variable_of
from ._columns.classifier import MOST_CATEGORIES, Meaning, classify
from ._columns.embedding import Embedding
from ._columns.kinds import Kind, column_of
from ._columns.person import People, survey
from ._gate import Gate, gap_words
from ._output import try_writing
from ._people import people_in
from ._protection import Protection
from ._reading.dtypes import dtype_record
from ._reading.fields import Field, FieldReader, Form, TextForm, fields_beside
from ._reading.numbers import NumberForm
from ._reading.sheet import Sheet
from ._reading.times import TimeForm
from ._real_rows import after_missing
from ._rows import Real, Rows
from ._rules import lookups
from ._rules.finding import MOST_NUMBERS, RuleFinder, counts_as_a_number
from ._rules.rules import Function, Gaps, Rule, in_order_of_use
from ._rules.user_rules import add_rules, asked_kinds, named_columns

_FORMS: dict[str, type[Form]] = {"number": NumberForm, "time": TimeForm, "text": TextForm}


@dataclasses.dataclass
class Table:
    """A table that is ready for training.

    Attributes:
        learned: the training rows without their rare categories.
        fingerprint: a hash of the values, which does not depend on how they were saved.
        protections: what was done for privacy, as sentences.
    """

    source: str
    schema: Schema
    training: Real
    held_out: Real
    learned: Rows
    fingerprint: str
    notes: list[str]
    protections: list[str]

    def record(self) -> dict[str, Any]:
        """As plain values, for a run to keep."""
        schema = self.schema
        return {
            "source": self.source,
            "fingerprint": self.fingerprint,
            "samples": len(self.training.people),
            "test_samples": len(self.held_out.people),
            "shape": [len(schema.columns)],
            "units": [0.0, 1.0],
            "class_names": self._class_names(),
            "kinds": [[column.name, self._about(number)] for number, column in enumerate(schema.columns)],
            "rules": [text for rule in schema.rules if (text := rule.describe(schema.columns))],
            "protections": self.protections,
            "notes": self.notes,
        }

    def _class_names(self) -> list[str]:
        label = self.schema.label
        if label is None or not self.schema.has_classes(self.learned):
            return []
        column, values = self.schema.columns[label], np.unique(self.learned[label])
        return column.shown(values[~((values < column.low) | (values > column.high))])

    def _about(self, number: int) -> str:
        schema, column = self.schema, self.schema.columns[number]
        values = self.learned[number]
        is_gap = np.isnan(np.concatenate([values, self.held_out.rows[number]]))
        remarks = [column.describe(values[~np.isnan(values)])]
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


def prepare(sheet: Sheet, plan: GanPlan, options: Options) -> Table:
    """Raises one ValueError that names every problem."""
    fields, numbers, asked, label, group, reader = _read(sheet, plan, options)
    names = [field.name for field in fields]
    exposed = named_columns("--unprotected", plan.unprotected, names, sheet.problems)
    is_protected = [bool(plan.protect) and number not in exposed for number in range(len(fields))]
    beside = fields_beside(sheet, sorted(set(range(len(sheet.names))) - set(numbers)), options)
    meanings, found = survey(sheet, [*fields, *beside], asked, [*is_protected, *[False] * len(beside)], options)
    ids, people = found.ids[0], people_in(found.ids[0])
    is_held = _split.held_out_people(people, plan.holdout)
    gates = _gates(
        found, ~is_held, is_protected, {n for n in asked if meanings[n].entity and meanings[n].kind == "category"}
    )
    words = [gap_words(gate, *reader.gap_words[n]) if n in reader.gap_words else {} for gate, n in zip(gates, numbers)]
    columns, values = _columns(fields, numbers, meanings, gates, words, sheet)
    del fields, beside, reader
    sheet.columns.clear()  # whose text takes more memory than all that follows
    if label is not None and columns[label].is_made_anew and (plan.conditional or not meanings[label].entity):
        remedy = "Name it in --unprotected, or give" if meanings[label].entity else "Give"
        sheet.problems.append(
            f"the column {names[label]!r} holds no classes that may be shown. {remedy} --label another column."
        )
    label, group = (None if number is None or columns[number].is_made_anew else number for number in (label, group))
    if len(ids) < _split.FEWEST_ROWS:
        sheet.problems.append(f"it has {len(ids)} rows, which would only be copied. Give {_split.FEWEST_ROWS} or more.")

    fingerprint, protection = _fingerprint(columns, values), Protection(gates, ~is_held)
    protection.find_rare(columns, values)
    rules = _rules(RuleFinder(columns, values, people), columns, sheet, plan, label if plan.conditional else None)
    sheet.refuse_problems()
    learned = protection.learned(columns, values)
    rules = _protected_rules(rules, columns, learned, protection, sheet.notes)
    schema = Schema(columns, rules, sheet.dialect, label, group, next(iter(found.names), None), any(is_protected))
    _add_variables(schema, learned, protection, plan.conditional)
    try_writing(schema, sheet)
    sheet.refuse_problems()
    held_out = Real(values, ids).at(is_held)
    training = [values[n][~is_held] if n in protection.rare else each for n, each in enumerate(learned)]
    protections = protection.account(columns, found)
    return Table(
        sheet.source, schema, Real(training, ids[~is_held]), held_out, learned, fingerprint, sheet.notes, protections
    )


class _Reading(NamedTuple):
    """The fields that were read from a sheet.

    Attributes:
        numbers: of the fields' columns in the sheet. The other attributes count among the fields.
        asked: the kinds that the user has given.
    """

    fields: list[Field]
    numbers: list[int]
    asked: dict[int, str]
    label: int | None
    group: int | None
    reader: FieldReader


def _read(sheet: Sheet, plan: GanPlan, options: Options) -> _Reading:
    asked = asked_kinds(plan.kinds, sheet)
    label, group = sheet.find("--label", plan.label), sheet.find("--group", plan.group)
    ignored = sheet.ignored(plan.ignore)
    numbers = [number for number in range(len(sheet.names)) if number not in ignored or number in (label, group)]
    if not numbers:
        sheet.problems.append("every column is ignored. Leave one out of --ignore.")
        sheet.refuse_problems()
    if plan.conditional and plan.label in (None, "none"):
        sheet.problems.append("--conditional needs --label. Name that column, or leave both out and sample --where.")
    reader = FieldReader(sheet, numbers, options)
    fields = [reader.read(number, _FORMS.get(asked.get(number, ""))) for number in numbers]
    if plan.conditional and label is not None:
        is_personal = plan.protect and classify([fields[numbers.index(label)]], {}, [True])[0].entity
        asked |= {} if is_personal and label not in asked else {label: "category"}
    rows = sheet.rows
    kinds = {place: asked[number] for place, number in enumerate(numbers) if number in asked}
    label, group = (None if number is None else numbers.index(number) for number in (label, group))
    fields = after_missing(fields, sheet, plan.missing)
    is_kept = np.isin(rows, sheet.rows)
    reader.gap_words = {n: (cells, codes[is_kept]) for n, (cells, codes) in reader.gap_words.items()}
    return _Reading(fields, numbers, kinds, label, group, reader)


def _gates(found: People, is_training: np.ndarray, is_protected: list[bool], overruled: set[int]) -> list[Gate | None]:
    """A personal column whose kind the user has `overruled` would be all rare if its people were counted."""
    by_people, by_rows = found.gate(is_training), Gate([np.arange(len(is_training))], is_training)
    return [(by_rows if n in overruled else by_people) if is_so else None for n, is_so in enumerate(is_protected)]


def _columns(
    fields: list[Field],
    numbers: list[int],
    meanings: list[Meaning],
    gates: list[Gate | None],
    words: list[dict[str, float]],
    sheet: Sheet,
) -> tuple[list[Kind], Rows]:
    columns, values = [], []
    for field, number, (word, entity), gate, gaps in zip(fields, numbers, meanings, gates, words):
        if word in ("number", "time") and not isinstance(field.form, _FORMS[word]):
            sheet.problems.append(f"the column {field.name!r} holds no {word}s. Give it another kind in --kinds.")
            word = "category"
        elif word == "category" and (count := len(np.unique(field.values))) > MOST_CATEGORIES:
            sheet.problems.append(
                f"the column {field.name!r} has {count:,} values, over the limit of {MOST_CATEGORIES:,} categories. "
                "Make it an id in --kinds."
            )
        column, kept = column_of(field, word, entity, gate)
        if gaps and type(column.form) is type(field.form):
            column.form.gap = next(iter(gaps))
            column.gap_words = gaps if len(gaps) > 1 and not column.is_made_anew else {}
        if sheet.labels is not None:
            column.label = sheet.labels[number]
            column.dtype = dtype_record(sheet.columns[number], with_categories=not column.is_made_anew)
        columns.append(column)
        values.append(kept)
    if all(column.is_made_anew for column in columns):
        names = listed(column.name for column in columns)
        sheet.problems.append(
            f"it has only ids, personal columns and free text ({names}), so there is nothing to learn. Check the "
            "separator, or name a category with --kinds."
        )
    return columns, values


def _rules(finder: RuleFinder, columns: list[Kind], sheet: Sheet, plan: GanPlan, given: int | None) -> list[Rule]:
    """No rule may set the column that a conditional generator is `given`."""
    add_rules(plan.rules, finder, columns, sheet)
    if any(rule.target == given for rule in finder.rules):
        sheet.problems.append("a rule sets the column of --label. Leave out that rule, or --conditional.")
    free = named_columns("--no_rules", plan.no_rules, [column.name for column in columns], sheet.problems)
    finder.find(free if given is None else [*free, given])
    if sum(map(counts_as_a_number, columns)) > MOST_NUMBERS:
        sheet.notes.append(f"Sums, products and orders were sought among the first {MOST_NUMBERS} columns of numbers.")
    return in_order_of_use(finder.rules) or []


def _protected_rules(
    rules: list[Rule], columns: list[Kind], learned: Rows, protection: Protection, notes: list[str]
) -> list[Rule]:
    """The rules, without any rare values of the data that they hold."""
    kept: list[Rule] = []
    for rule in rules:
        people, of_target = protection.of_training(rule.sources[0]), protection.of_training(rule.target)
        if people is None and columns[rule.target].is_ordered:
            people = of_target
        safe: Rule | None = rule
        if isinstance(rule, Function) and people is not None:
            safe = lookups.protected(rule, columns, learned, people)
        elif isinstance(rule, Function) and of_target is not None:
            safe = lookups.function_of(columns, learned, rule.target, rule.sources[0])
        elif isinstance(rule, Gaps) and people is not None:
            safe = lookups.protected_gaps(rule, learned, people)
        if safe is None:
            names = f"{columns[rule.target].name} follows from {columns[rule.sources[0]].name}"
            notes.append(
                f"No rule keeps that {names}, as it would copy rare values. To keep it, pass both as --unprotected."
            )
        else:
            kept.append(safe)
    return kept


def _fingerprint(columns: Sequence[Kind], values: Rows) -> str:
    digest = hashlib.sha256()
    for column, each in zip(columns, values):
        digest.update(repr([tidied(name) for name in (column.name, *getattr(column.form, "names", ()))]).encode())
        digest.update(np.nan_to_num(each, nan=np.inf, posinf=np.inf).astype("<f8").tobytes())
    return digest.hexdigest()[:32]


def _add_variables(schema: Schema, training: Rows, protection: Protection, is_conditional: bool) -> None:
    repeatable: dict[int, tuple[Variable, np.ndarray]] = {}
    for number, column in enumerate(schema.columns):
        is_given = is_conditional and number == schema.label
        profiles = None if is_given else functools.partial(_profiles, schema, training, number)
        is_plain = column.word == "number" and not any(rule.target == number for rule in schema.rules)
        for part in schema.parts(training, number):
            variable = variable_of(part, repeatable if is_plain else {}, profiles, protection.of_training(number))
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
