"""One run of the table recipe with any optimizer, and the scores of any synthesiser's rows."""

import contextlib
import os
import time

import numpy as np
import pandas as pd
import threadpoolctl
from scipy.stats import mannwhitneyu

from benchmarks.tables import data
from torch_vrhalpern import NonFiniteError, fit
from torch_vrhalpern.recipes import GanConfig, OptimizerConfig
from torch_vrhalpern.recipes._data.data_settings import FRAME
from torch_vrhalpern.recipes._data.reading import Options
from torch_vrhalpern.recipes.gan._trainer import set_up
from torch_vrhalpern.recipes.tables._columns.embedding import Embedding
from torch_vrhalpern.recipes.tables._generator.drawing import draw_rows
from torch_vrhalpern.recipes.tables._reading.sheet import sheet_of_frame
from torch_vrhalpern.recipes.tables._real_rows import real_rows_in
from torch_vrhalpern.recipes.tables._scoring.risk import nearest
from torch_vrhalpern.recipes.tables._scoring.scores import Scorer
from torch_vrhalpern.recipes.tables._task import Tables, new_table


class TimeIsUp(Exception):
    pass


def task_of(table, training, **settings):
    config = GanConfig(data=FRAME, label=(data.TARGETS | data.SMALL)[table], **data.FLAGS.get(table, {}) | settings)
    return Tables(*new_table(config, sheet_of_frame(training, table)))


def trial(table, seed, optimizer=None, seconds=None, **settings):
    """With `seconds` of processor time, that is the budget. The seed also decides the split."""
    threadpoolctl.threadpool_limits(1)
    training, held_out = data.split(os.environ["TABLES"], table, seed)
    steps, start = 0, time.process_time()
    task = task_of(table, training, seed=seed, optimizer=OptimizerConfig(**optimizer or {}), **settings)
    game, optimizers, loader = set_up(task)

    def on_step(step):
        nonlocal steps
        steps = step
        task.after_step(game, step)
        if seconds and time.process_time() - start > seconds:
            raise TimeIsUp

    budget = 10**10 if seconds else task.plan.evaluations
    with contextlib.suppress(TimeIsUp, NonFiniteError):
        fit(game, optimizers, loader, None, max_evaluations=budget, on_step=on_step, progress=False)
    spent, schema = time.process_time() - start, task.table.schema
    task.scores(game)  # which finds the last model that does not copy
    handover = task.parts["handover"]
    kept = handover["earlier"].get(handover["kept_step"], list(game.average))
    rows = draw_rows(game.trained(kept), max(2000, len(training)))
    synthetic = schema.frame(schema.fields(rows, seed=0))
    if seed == 0 and not optimizer and not settings:
        synthetic.to_csv(data.samples_path(table, "ours"), index=False)
    facts = {"seconds": spent, "steps": steps, "refused": handover["leaks"], "kept_step": handover["kept_step"]}
    return scores_of(schema, training, held_out, synthetic, task.table.training) | facts


def scores_of(schema, training, held_out, synthetic=None, members=None):
    """Without synthetic rows, those of the real ones. The `members` are the rows that were truly trained on."""

    def real(frame):
        return real_rows_in(sheet_of_frame(frame, "the table"), schema, Options())

    scorer = Scorer(schema, members or real(training), real(held_out))
    if synthetic is None:
        return scorer.floor()
    scores = scorer.with_privacy(real(synthetic).rows)
    by_distance = membership_by_distance(schema, members or real(training), real(held_out), real(synthetic))
    return scores["averaged"] | {"leaks": scores["privacy"]["leaks"], "by_distance": by_distance}


def membership_by_distance(schema, members, strangers, synthetic):
    """The AUC of the usual, weaker test, which goes by the distance to the nearest synthetic row alone."""
    sides = [each.at(np.isin(each.people, np.unique(each.people)[:3000])) for each in (members, strangers)]
    embed = Embedding(schema.columns, list(map(np.concatenate, zip(*(each.rows for each in sides)))))
    drawn = embed(synthetic.rows)
    inside, outside = (pd.Series(nearest(embed(each.rows), drawn).sqrt()).groupby(each.people).mean() for each in sides)
    return float(mannwhitneyu(outside, inside).statistic / len(inside) / len(outside))
