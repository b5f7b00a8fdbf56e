"""A stored run's own table, in the coding that the run has stored."""

import dataclasses
from collections.abc import Callable
from typing import Any

from .._data.data_settings import DataSource
from .._data.loading import options_of
from .._run.resume import data_changed, is_its_data
from .._run.saved import RunDescription
from .._run.upgrades import UNKNOWN_HASH
from ..gan._config import GanPlan
from . import _split
from ._coding.schema import Schema
from ._people import people_in
from ._protection import with_known_categories
from ._reading.sheet import Sheet
from ._real_rows import real_rows_in
from ._table import Table, prepare


def table_of(run: RunDescription, source: DataSource, open_sheet: Callable[[], Sheet]) -> Table:
    """Preparing the table again gives its fingerprint, and the very stand-ins that rare values had in training.

    Where that no longer leads to the stored columns, the cells are read by those.
    """
    assert run.table is not None
    schema, options, sheet = Schema.from_state(run.table), options_of(source), open_sheet()
    try:
        again = prepare(sheet, dataclasses.replace(run.plan(GanPlan), missing=source.missing), options)
    except ValueError:
        if not is_its_data(run, source, None):
            raise
        again = None
    if again is not None and _hides_more(again, schema, run.record):  # so that the fingerprints cannot be compared
        run = RunDescription(run.recipe, run.settings, run.record | {"source_hash": UNKNOWN_HASH})
    if again is not None and not is_its_data(run, source, again.fingerprint):
        raise data_changed(run, source)
    if again is not None and _coding(again.schema, len(again.held_out.people)) == _coding(
        schema, run.record["test_samples"]
    ):
        return dataclasses.replace(again, schema=schema)

    sheet = open_sheet()
    rows = real_rows_in(sheet, schema, options)
    is_held = _split.held_out_as_before(people_in(rows.people), run.record["test_samples"])
    if again is not None and schema.person is None and again.schema.person is not None:  # for the measures of privacy
        schema = dataclasses.replace(schema, person=again.schema.person)
        rows = real_rows_in(open_sheet(), schema, options)
    training, fingerprint = rows.at(~is_held), run.record["fingerprint"] if again is None else again.fingerprint
    learned = with_known_categories(schema.columns, training.rows)
    protections = run.record["protections"]
    return Table(sheet.source, schema, training, rows.at(is_held), learned, fingerprint, sheet.notes, protections)


def _coding(schema: Schema, held_out: int) -> Any:
    """All that decides which values the rows have, and which of them are learned."""
    columns = [(c.name, c.word, c.low, c.high, getattr(c.form, "names", None)) for c in schema.columns]
    return columns, schema.person, held_out


def _hides_more(again: Table, stored: Schema, record: dict[str, Any]) -> bool:
    """Whether a table of the same size now has a personal column or an id that the run learned."""
    rows = len(again.training.people) + len(again.held_out.people)
    is_alike = record["source_hash"] is None and rows == record["samples"] + record["test_samples"]
    return is_alike and any(
        new.is_made_anew > old.is_made_anew for new, old in zip(again.schema.columns, stored.columns)
    )
