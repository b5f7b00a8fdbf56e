"""Rows as files, and the trial before training which shows that they can be written."""

import dataclasses
import io
from collections.abc import Sequence
from typing import IO

import torch

from .._data.data_settings import FRAME
from ._coding.schema import Schema
from ._reading import writing
from ._reading.fields import Field
from ._reading.sheet import Sheet

_TRIED = 300  # rows, which is more than a variable has classes


def write_fields(file: IO[bytes], ending: str, schema: Schema, fields: Sequence[Field]) -> None:
    if ending == ".csv":
        writing.write_csv(file, fields, schema.dialect)
    elif ending == ".tsv":
        writing.write_csv(file, fields, dataclasses.replace(schema.dialect, delimiter="\t"))
    elif ending == ".parquet":
        schema.frame(fields).rename(columns=str).to_parquet(file, index=False)
    else:
        writing.write_workbook(file, schema.frame(fields))


def try_writing(schema: Schema, sheet: Sheet) -> None:
    """Decode every class and both ends of every number, as a DataFrame, as CSV, and in the format of the input.

    What fails is added to the sheet's problems.
    """
    endings = [".csv"]
    if sheet.is_workbook or (sheet.labels is not None and sheet.source != FRAME):
        endings.append(".xlsx" if sheet.is_workbook else ".parquet")
    counts = torch.tensor([len(variable.shares) for variable in schema.variables])
    ranks = torch.linspace(0, 1, _TRIED, dtype=torch.float64)[:, None].expand(-1, len(counts))
    values = schema.decode(torch.arange(_TRIED)[:, None] % counts, ranks, ranks, {})
    for column, each in zip(schema.columns, values):
        alone = dataclasses.replace(schema, columns=[column])
        try:
            fields = alone.fields([each[~((each < column.low) | (each > column.high))].numpy()], seed=0)
            alone.frame(fields)
            for ending in endings:
                write_fields(io.BytesIO(), ending, alone, fields)
        except (ValueError, TypeError, ArithmeticError, NotImplementedError) as error:
            sheet.problems.append(
                f"the column {column.name!r} could not be written back as it came ({str(error)[:100]}). Turn it into "
                "text or numbers, or skip it with --ignore."
            )
