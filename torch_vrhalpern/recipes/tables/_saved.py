"""A saved run on a table: its model, its rows as a file, and its scores."""

import dataclasses
from typing import IO, Any

import numpy as np
import torch

from ..._runtime import checks
from .._data.data_settings import DataSource
from .._data.loading import options_of
from .._run import plots
from .._run.networks import load_strictly
from .._run.resume import found_again
from .._run.saved import SavedRun
from ..gan._config import GanPlan
from ..gan.pictures._task import picture_of
from ._coding.schema import Schema
from ._generator.drawing import MOST_CELLS
from ._generator.game import RowGan
from ._generator.model import RowModel
from ._output import write_fields
from ._real_rows import real_rows_in
from ._resume import table_of
from ._rows import Rows

ENDINGS = (".csv", ".tsv", ".parquet", ".xlsx", ".npy", ".png")


def row_model_of(saved: SavedRun, averaged: bool = True) -> RowModel:
    assert saved.table is not None
    with torch.random.fork_rng(devices=[]):
        game = RowGan(saved.plan(GanPlan), Schema.from_state(saved.table))
    load_strictly(game, saved.content["game"], saved.path)
    kept = saved.handover["earlier"].get(saved.handover["kept_step"], list(game.average))
    return game.trained(kept if averaged else None)


def write_rows(file: IO[bytes], ending: str, model: RowModel, rows: Rows, seed: int) -> None:
    if ending not in (".npy", ".png"):
        write_fields(file, ending, model.schema, model.schema.fields(rows, seed))
    elif ending == ".npy":
        checks.at_most("count", len(rows[0]), MOST_CELLS // model.sample_shape[0])
        np.save(file, model.vectors([torch.from_numpy(each) for each in rows]).numpy())
    else:
        file.write(plots.png(picture_of(model.vectors([torch.from_numpy(each[:2000]) for each in rows]).float())))


def score_table(saved: SavedRun, other: str | None, settings: dict[str, Any]) -> dict[str, Any]:
    """Score on the run's held-out rows, or on another table. Copying is checked if the training data is found."""
    from ._scoring.scores import Scorer  # which `sample` has no need to load
    from ._task import scored, sheet_for, warn_of_leaks

    own, model = found_again(saved.plan(DataSource), saved.record), row_model_of(saved)
    if other is None:
        own = dataclasses.replace(own, **settings)
    try:
        table = table_of(saved, own, lambda: sheet_for(own))
        model.schema.person, training, held_out = table.schema.person, table.training, table.held_out
    except (ValueError, OSError):
        if other is None:
            raise
        training = None
    if other is not None:
        source = DataSource(data=other, **settings)
        held_out = real_rows_in(sheet_for(source), model.schema, options_of(source))
    _, scores = scored(model, Scorer(model.schema, training, held_out))
    warn_of_leaks(scores)
    return scores
