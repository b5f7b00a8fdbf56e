"""A saved run on a table: its model, its rows as a file, and its scores."""

import dataclasses
from typing import IO, Any

import numpy as np
import torch

from ..._files.data_settings import DATA_SETTINGS
from ..._runtime import checks
from .._run import plots
from .._run.earlier import found_again
from .._run.loading import options_of
from ..gan._config import GanConfig
from ..gan.pictures._subject import picture_of
from ..tables._coding.schema import Schema
from ..tables._generator.drawing import MOST_CELLS
from ..tables._generator.game import RowGan
from ..tables._generator.model import RowModel
from ..tables._output import write_fields
from ..tables._table import Rows, real_rows_in
from .run import SavedRun

ENDINGS = (".csv", ".tsv", ".parquet", ".xlsx", ".npy", ".png")


def row_model_of(saved: SavedRun, averaged: bool = True) -> RowModel:
    assert isinstance(saved.config, GanConfig)
    with torch.random.fork_rng(devices=[]):
        game = RowGan(saved.config, Schema.from_state(saved.metadata["table"]))
    game.load_state_dict(saved.content["game"])
    return game.trained(list(game.average) if averaged else None)


def write_rows(file: IO[bytes], ending: str, model: RowModel, rows: Rows, seed: int) -> None:
    if ending not in (".npy", ".png"):
        write_fields(file, ending, model.schema, model.schema.fields(rows, seed))
    elif ending == ".npy":
        checks.at_most("count", len(rows[0]), MOST_CELLS // model.sample_shape[0])
        np.save(file, model.vectors([torch.from_numpy(each) for each in rows]).numpy())
    else:
        file.write(plots.png(picture_of(model.vectors([torch.from_numpy(each[:2000]) for each in rows]).float())))


def score_table(saved: SavedRun, source: str | None, settings: dict[str, Any]) -> dict[str, Any]:
    """Score on the run's held-out rows, or on another table. Copying is checked if the training data is found."""
    from ..tables._scoring.scores import Scorer
    from ..tables._subject import Tables, add_vector_scores, scored, sheet_for

    assert isinstance(saved.config, GanConfig) and saved.record is not None
    config, model = found_again(saved.config, saved.record), row_model_of(saved)
    if source is None:
        config = dataclasses.replace(config, **settings)
    try:
        table = Tables(config, sheet_for(config)).table
    except (ValueError, OSError):
        if source is None:
            raise
        table = None
    training = table.training if table is not None and table.fingerprint == saved.record["fingerprint"] else None
    if table is not None and training is not None:
        model.schema.person = table.schema.person  # which older runs did not look for
    if source is not None:
        own_settings: dict[str, Any] = dict.fromkeys(DATA_SETTINGS) | settings
        other = dataclasses.replace(config, data=source, **own_settings)
        held_out = real_rows_in(sheet_for(other), model.schema, options_of(other))
    elif table is not None and training is not None:
        held_out = table.held_out
    else:
        raise ValueError(f"{config.data} has changed since the run began. To score on it as it is, pass it as --data.")
    scorer = Scorer(model.schema, training, held_out)
    synthetic, scores = scored(model, scorer)
    add_vector_scores(scores, model.schema, scorer.real, {"averaged": synthetic})
    return scores
