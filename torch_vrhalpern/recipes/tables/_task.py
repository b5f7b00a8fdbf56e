"""A table, as the trainer takes it."""

import dataclasses
import functools
import logging
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from matplotlib.figure import Figure
from torch import Tensor
from torch.utils.data import DataLoader

from ..._runtime import ranks
from ..._runtime.replay import seed_torch
from .._data.data_settings import DataSource
from .._data.loading import check_applies, check_exists, options_of
from .._data.samples import Samples
from .._run import plots
from .._run.devices import usable_device
from .._run.layers import check_parameters
from .._run.own_files import REPORT
from .._run.plan import resolved
from .._run.reports import seconds_for
from .._run.request import Request
from .._run.saved import RunDescription
from ..gan._config import GanConfig, GanPlan
from ..gan._planning import PLAIN_DEFAULTS, networks_named, plan_with_rates
from ._generator.drawing import draw_rows
from ._generator.game import RowGan
from ._generator.model import RowModel
from ._reading.opening import open_table
from ._reading.sheet import Sheet
from ._resume import table_of
from ._rows import Rows
from ._scoring.charts import columns_figure
from ._scoring.report import curves_of, report_html
from ._scoring.scores import Scorer
from ._table import Table, prepare

_MOST_EVALUATIONS, _FEWEST_STEPS = 1_200_000, 64
_CLOSING_IN_PREVIEWS = 20
_EARLIER_MODELS = 5  # each of half as many steps as the next
_log = logging.getLogger("torch_vrhalpern")


def default_evaluations(people: np.ndarray, batch_size: int) -> int:
    """The default budget, from each training row's person. A long run would memorise a small table."""
    return min(_MOST_EVALUATIONS, max(_FEWEST_STEPS * min(batch_size, len(people)), 60 * len(pd.unique(people))))


def sheet_for(source: DataSource) -> Sheet:
    check_exists(source.data)
    check_applies(source.data, "a table", options_of(source))
    return open_table(source.data, options_of(source))


def new_table(config: GanConfig, sheet: Sheet) -> tuple[GanPlan, Table]:
    """The plan of a new run, and its table."""
    for_images = ("augment", "flip", "whiten", "image_size", "backbone", "warm_steps", "start_from", "features")
    if given := [name for name in for_images if getattr(config, name)] + ["model"] * (
        config.model not in (None, "mlp")
    ):
        sheet.problems.append(
            f"These settings are for images: {', '.join(f'--{name}' for name in given)}. Leave them out."
        )
    if config.score is False:
        sheet.problems.append("A table's scores hold its test for copying. Leave --score out.")
    settings = resolved(config, PLAIN_DEFAULTS | {"batch_size": 256, "r1_r2": 0.2, "latent": 32, "protect": True})
    plan = plan_with_rates(settings | {"networks": networks_named("table", settings)}, critic_lr_ratio=0.8)
    table = prepare(sheet, plan, options_of(plan))
    table.schema = ranks.from_first(table.schema)
    evaluations = config.evaluations or default_evaluations(table.training.people, plan.batch_size)
    return dataclasses.replace(plan, evaluations=evaluations), table


class Tables:
    """It keeps the averaged generator of some earlier steps, in case the last one copies."""

    def __init__(self, plan: GanPlan, table: Table, stored: RunDescription | None = None) -> None:
        self.plan, self.table, self.record = plan, table, table.record()
        self._earlier = {} if stored is None else dict(stored.handover["earlier"])
        self._handover = {"leaks": None, "kept_step": None, "earlier": self._earlier}
        self.parts = {"table": table.schema.state() if stored is None else stored.table, "handover": self._handover}
        self.anchor_pull = 1.0 if plan.optimizer.name == "vrhalpern-soap" else 0.3
        # One full pass, at the end, measures the residual. More would take a tenth of the time.
        self.fit_options = {"residual_every": 2**31, "full_batch_size": 2048}

    @classmethod
    def of(cls, request: Request[GanConfig], open_sheet: Callable[[], Sheet]) -> "Tables":
        plan, stored = request.resumed_plan(GanPlan), request.stored
        if plan is None or stored is None:
            return cls(*new_table(request.config, open_sheet()))
        return cls(plan, table_of(stored, request.source, open_sheet), stored)

    @functools.cached_property
    def _scorer(self) -> Scorer:
        table = self.table
        return Scorer(table.schema, table.training, table.held_out)

    def build(self) -> tuple[RowGan, DataLoader]:
        plan, schema = self.plan, self.table.schema
        check_parameters(lambda: RowGan(plan, schema))
        seed_torch(plan.seed, [usable_device(plan.device)])
        game, codes = RowGan(plan, schema), Samples(schema.encode(self.table.learned))
        game.view.whiten(codes[:: 1 + len(codes) // 20_000])
        return game, codes.loader(batch_size=min(plan.batch_size, len(codes)), shuffle=True, drop_last=True)

    def prepare(self, game: RowGan) -> None:
        pass

    def hand_over(self, game: RowGan) -> None:
        pass

    def after_step(self, game: RowGan, step: int) -> None:
        game.update_average(step)
        if self.plan.protect and step.bit_count() == 1:
            self._earlier[step] = [weight.detach().to("cpu", copy=True) for weight in game.average]
            self._earlier.pop(step >> _EARLIER_MODELS, None)

    def _kept(self, game: RowGan) -> tuple[Rows, dict[str, Any]]:
        """The rows and scores of the last model that does not copy, or if all do, of the very last."""
        last = scored(game.trained(list(game.average)), self._scorer)
        for step in sorted(self._earlier, reverse=True) if last[1]["privacy"]["leaks"] else ():
            synthetic, scores = scored(game.trained(self._earlier[step]), self._scorer)
            if not scores["privacy"]["leaks"]:
                self._handover["kept_step"] = scores["kept_step"] = step
                scores["privacy"]["verdict"] += f" This is the model of step {step:,}, as later ones copy."
                return synthetic, scores
        return last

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
        scorer = self._scorer
        self._synthetic, scores = self._kept(game)
        self._handover["leaks"] = scores["privacy"]["leaks"]
        warn_of_leaks(scores)
        scores["last"] = scorer.likeness(draw_rows(game.trained(roughly=True), scorer.count))
        if "detector" in scores["averaged"]:
            return scores, plots.ScoreCurve("detector", "detector AUC", scores["floor"]["detector"], is_log=False)
        return scores, plots.ScoreCurve("column_error", "column error", None, is_log=False)

    def files(self, game: RowGan, scores: dict[str, Any], folder: Path) -> dict[str, bytes]:
        curves = curves_of(plots.logged(folder))
        report = report_html(self.table.schema, self.record, self._scorer, self._synthetic, scores, curves)
        return {"samples.png": plots.png(self._picture(self._synthetic, 12)), REPORT: report}


def scored(model: RowModel, scorer: Scorer) -> tuple[Rows, dict[str, Any]]:
    """Synthetic rows, and their scores."""
    synthetic = draw_rows(model, scorer.count)
    scores = scorer.with_privacy(synthetic)
    warnings = [scores["privacy"]["verdict"]] if scores["privacy"]["leaks"] else []
    target = None if scorer.target is None else model.schema.names[scorer.target]
    return synthetic, scores | {"predicted_column": target, "warnings": warnings}


def warn_of_leaks(scores: dict[str, Any]) -> None:
    for warning in scores["warnings"] if ranks.rank() == 0 else ():
        _log.warning("Warning: %s", warning)
