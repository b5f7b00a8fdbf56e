"""Reading a sheet in the terms of a schema that exists already."""

import numpy as np

from .._data.reading import Options
from .._data.text.strings import places_among
from ._coding.schema import Schema
from ._columns.person import hashed_ids
from ._columns.personal import without_placeholders
from ._protection import further_number
from ._reading.fields import Field, FieldReader, TextForm, fields_beside
from ._reading.sheet import Sheet
from ._rows import Real


def real_rows_in(sheet: Sheet, schema: Schema, options: Options) -> Real:
    """Each column is read as the schema has it, and a category gets the schema's code."""
    found = [sheet.find("the model", column.name) for column in schema.columns]
    sheet.refuse_problems()
    numbers = [number for number in found if number is not None]
    reader, rows = FieldReader(sheet, numbers, options), []
    fields = [reader.read(number, type(column.form)) for column, number in zip(schema.columns, numbers)]
    fields = after_missing(fields, sheet, options.missing)
    beside = fields_beside(sheet, [n for n, name in enumerate(sheet.names) if name == schema.person], options)
    ids = next((hashed_ids(field) for field in beside if field.name == schema.person), np.arange(len(sheet.rows)))
    for column, (_, form, values) in zip(schema.columns, fields):
        if column.word == "personal" and isinstance(form, TextForm):
            values = without_placeholders(form, values)
        if column.is_made_anew or np.isnan(values).all():
            values = values * 0
        elif type(form) is not type(column.form):
            sheet.problems.append(f"the column {column.name!r} holds other things than the model's. Correct it.")
        elif isinstance(form, TextForm) and isinstance(column.form, TextForm):
            places = zip(places_among(column.form.names, form.names), form.names)
            known = [further_number(name) if place is None else place for place, name in places]
            values = np.array([*known, np.nan])[np.nan_to_num(values, nan=-1).astype(int)]
        rows.append(values)
    sheet.refuse_problems()
    return Real(rows, ids)


def after_missing(fields: list[Field], sheet: Sheet, choice: str | None) -> list[Field]:
    """Apply the setting `missing`. As for a classifier, it concerns only numbers and times."""
    with_gaps = [field for field in fields if not isinstance(field.form, TextForm) and np.isnan(field.values).any()]
    if choice == "drop" and with_gaps:
        is_dropped = np.logical_or.reduce([np.isnan(field.values) for field in with_gaps])
        sheet.drop_incomplete(is_dropped)
        return [field._replace(values=field.values[~is_dropped]) for field in fields]
    for name, _, values in with_gaps if choice == "fill" else ():
        if not (gaps := np.isnan(values)).all():
            values[gaps] = np.nanquantile(values, 0.5, method="lower")
            sheet.notes.append(f"Filled {gaps.sum():,} missing values in {name!r} with its median.")
    return fields
