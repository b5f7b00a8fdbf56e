"""A table, as the trainer takes it."""

import dataclasses
import functools
import logging
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from matplotlib.figure import Figure
from torch import Tensor
from torch.utils.data import DataLoader

from ..._files.data import Data
from ..._files.samples import Samples
from ..._files.tables.opening import open_table
from ..._files.tables.sheet import Sheet
from ..._runtime import ranks
from ..._runtime.replay import seed_torch
from .._run import plots
from .._run.earlier import Earlier, found_again
from .._run.layers import check_parameters
from .._run.loading import check_applies, check_exists, options_of
from .._run.optimizers import has_default_rule
from .._run.own_files import REPORT
from .._run.plan import usable_device
from .._run.reports import seconds_for
from ..gan._config import GanConfig
from ..gan._subject import DEFAULT_RATES, Rates
from ..gan.pictures import _scores as vector_scores
from ..gan.pictures._copying import Nearness
from ._coding.schema import Schema
from ._columns.embedding import Embedding
from ._generator.drawing import draw_rows
from ._generator.game import RowGan
from ._generator.model import RowModel
from ._scoring.charts import columns_figure
from ._scoring.report import curves_of, report_html
from ._scoring.scores import Scorer, some_of
from ._table import Rows, prepare

PENALTY = 0.2
_MOST_EVALUATIONS = 1_200_000
_CLOSING_IN_PREVIEWS = 20
_log = logging.getLogger("torch_vrhalpern")


def default_evaluations(people: int) -> int:
    """The default budget. It is small for a small table, which a long run would memorise."""
    return min(_MOST_EVALUATIONS, max(20_000, 60 * people))


def sheet_for(config: Any) -> Sheet:
    check_exists(config.data)
    check_applies(config.data, "a table", options_of(config))
    return open_table(config.data, options_of(config))


class Tables:
    """Args:
    saved: the metadata of the checkpoint from which the run continues.
    """

    def __init__(self, config: GanConfig, sheet: Sheet, saved: dict[str, Any] | None = None) -> None:
        if config.model != "mlp" or config.augment or config.image_size or config.flip or config.whiten:
            sheet.problems.append(
                "--model dcgan, --augment, --flip, --whiten and --image_size are for images. Leave them out."
            )
        self.table = table = prepare(sheet, config, options_of(config))
        if saved and "table" in saved and saved["data"]["fingerprint"] == table.fingerprint:
            stored = Schema.from_state(saved["table"])
            if stored.names == table.schema.names:  # the weights belong to that coding, whatever is found today
                table.schema = dataclasses.replace(stored, person=table.schema.person)
        table.schema = ranks.from_first(table.schema)
        rows, people = len(table.training.people), len(pd.unique(table.training.people))
        self.config = dataclasses.replace(
            config,
            evaluations=config.evaluations or default_evaluations(people if config._behaviour.counts_people else rows),
            r1_r2=PENALTY if config.r1_r2 is None else config.r1_r2,
        )
        self.record = table.record()
        self.metadata = {"table": table.schema.state()}
        # One full pass, at the end, measures the residual. More would take a tenth of the time.
        self.fit_options = {"residual_every": 2**31, "full_batch_size": 2048}

    @classmethod
    def read(cls, config: GanConfig, earlier: Earlier) -> "Tables":
        return cls(config, sheet_for(found_again(config, earlier.record)), earlier.metadata)

    @functools.cached_property
    def _scorer(self) -> Scorer:
        table = self.table
        return Scorer(table.schema, table.training, table.held_out)

    def build(self) -> tuple[RowGan, DataLoader]:
        config, schema = self.config, self.table.schema
        check_parameters(lambda: RowGan(dataclasses.replace(config, spectral_norm=False), schema))
        seed_torch(config.seed, [usable_device(config.device)])
        game, codes = RowGan(config, schema), Samples(schema.encode(self.table.learned))
        game.view.whiten(codes[:: 1 + len(codes) // 20_000])
        return game, codes.loader(batch_size=min(config.batch_size or 1, len(codes)), shuffle=True, drop_last=True)

    def rates(self, game: RowGan) -> Rates:
        return DEFAULT_RATES if has_default_rule(self.config) else Rates(2e-3, critics_share=0.8, pull=0.3)

    def quicker_precision(self, game: RowGan) -> str:
        return "float32"  # the critic must tell close numbers apart

    def _picture(self, synthetic: Rows, count: int) -> Figure:
        """A picture of the first columns."""
        return columns_figure(self.table.schema.columns, self._scorer.compared[:count], self._scorer.real, synthetic)

    def preview(self, game: RowGan, scored: bool) -> tuple[Tensor, dict[str, float]]:
        model = game.trained(list(game.average), roughly=True)
        with torch.no_grad():  # without redrawing, which early in a run may take long
            synthetic = [values.numpy() for values in model.draw(next(model.noise(seed=0))).values]
        scores = self._scorer.likeness(synthetic, roughly=True) if scored else {}
        return plots.as_tensor(self._picture(synthetic, 4)), scores

    def closing_seconds(self, game: RowGan) -> float:
        return _CLOSING_IN_PREVIEWS * seconds_for(lambda: self.preview(game, scored=True))

    def scores(self, game: RowGan) -> tuple[dict[str, Any], plots.ScoreCurve]:
        scorer, schema = self._scorer, self.table.schema
        self._synthetic, scores = scored(game.trained(list(game.average)), scorer)
        last = draw_rows(game.trained(roughly=True), scorer.count)
        scores["last"] = scorer.likeness(last)
        add_vector_scores(scores, schema, scorer.real, {"averaged": self._synthetic, "last": last})
        if "detector" in scores["averaged"]:
            return scores, plots.ScoreCurve("detector", "detector AUC", scores["floor"]["detector"], is_log=False)
        return scores, plots.ScoreCurve("column_error", "column error", None, is_log=False)

    def files(self, game: RowGan, scores: dict[str, Any], folder: Path) -> dict[str, bytes]:
        curves = curves_of(plots.logged(folder))
        report = report_html(self.table.schema, self.record, self._scorer, self._synthetic, scores, curves)
        return {"samples.png": plots.png(self._picture(self._synthetic, 12)), REPORT: report}


def scored(model: RowModel, scorer: Scorer) -> tuple[Rows, dict[str, Any]]:
    """Synthetic rows, and their scores. Signs of copying are logged."""
    synthetic = draw_rows(model, scorer.count)
    scores = scorer.with_privacy(synthetic)
    warnings = [scores["privacy"]["verdict"]] if scores["privacy"]["leaks"] else []
    for warning in warnings if ranks.rank() == 0 else ():
        _log.warning("Warning: %s", warning)
    target = None if scorer.target is None else model.schema.names[scorer.target]
    return synthetic, scores | {"predicted_column": target, "warnings": warnings}


def add_vector_scores(scores: dict[str, Any], schema: Schema, real: Rows, synthetic: dict[str, Rows]) -> None:
    """The scores that every GAN's metrics have, for the programs that read them. Here they are of embedded rows."""
    real, labels = some_of(real, 4000), None
    embed = Embedding(schema.columns, real)
    if schema.label is not None and schema.has_classes(real):
        labels = torch.from_numpy(np.unique(real[schema.label], return_inverse=True)[1])
    data = Data(Samples(embed(real)), labels)
    score, nearness = vector_scores.Scorer(data), Nearness(data)
    points = {name: embed([values[:4000] for values in rows]) for name, rows in synthetic.items()}
    for name, each in points.items():
        scores[name] |= score([each])
    scores["floor"] |= score.floor()
    scores["nearest_training_sample"] = nearness.scores(points["averaged"][: nearness.count])
    if score.knows_classes:
        scores["classes"] = data.classes
