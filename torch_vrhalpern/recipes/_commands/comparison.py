"""Our optimizer and Adam on the same data, recipe and budget."""

import csv
import dataclasses
import io
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter
from PIL import Image

from ..._runtime import checks
from ...training import _folder
from .._run import plots
from .._run.config import SHARED_DEFAULTS, OptimizerConfig
from .._run.own_files import OwnFiles
from .._run.saved import SavedRun
from ..gan._config import GanConfig, GanPlan
from ..gan._task import TABLE_SCORES, shown_scores
from ..robust._config import RobustConfig, is_by_group
from .training import train_gan, train_robust

TABLE, PICTURE = "comparison.csv", "comparison.png"
Columns = dict[str, dict[str, float]]
"""Who -> score -> value."""


def compare(
    config: GanConfig | RobustConfig,
    folder: Path,
    adam_lr: float | None,
    overwrite: bool,
    own: Callable[[], dict[str, Any]] = dict,
) -> Columns:
    """Train in the subfolders ours and adam, and write the table and the picture beside them.

    `own` gives the trainer's arguments for the user's networks and data, afresh for each run.
    """
    if isinstance(config, RobustConfig) and is_by_group(config.group, config.model):
        raise ValueError("Training for the worst group has a constraint, which Adam cannot keep. Use `train`.")
    if adam_lr is not None:
        checks.positive("adam_lr", adam_lr, 1e-3)
    is_gan = isinstance(config, GanConfig)
    trainer: Callable[..., dict[str, Any]] = train_gan if is_gan else train_robust
    with _folder.locked(folder):
        files = OwnFiles(folder, (TABLE, PICTURE), holds_a_run=False)
        if not overwrite and (files.paths or any(_folder.holds_a_run(folder / name) for name in ("ours", "adam"))):
            raise FileExistsError(f"{folder} already holds a comparison. Choose another folder, or pass --overwrite.")
        columns: Columns = {}
        for name in "ours", "adam":
            arguments = own()
            each = config if name == "ours" else _with_adam(config, folder / "ours", adam_lr, arguments)
            print(
                f"\nTraining with {each.optimizer.name or SHARED_DEFAULTS['optimizer.name']} in {folder / name}.",
                flush=True,
            )
            start = time.perf_counter()
            metrics = trainer(each, folder / name, overwrite=overwrite, **arguments)
            if "failed" in metrics:
                raise ValueError(f"The run in {folder / name} lacks scores to compare: {metrics['failed']}. Mend that.")
            columns[name] = _column(metrics) | {"seconds": round(time.perf_counter() - start, 1)}
        if is_gan:
            columns["real data"] = shown_scores(metrics, "floor")
        files.write(TABLE, _table(columns))
        files.write(PICTURE, _picture(folder, columns, "samples.png" if is_gan else "attacks.png"))
    return columns


def _with_adam(
    config: GanConfig | RobustConfig, our_run: Path, lr: float | None, own: dict[str, Any]
) -> GanConfig | RobustConfig:
    """The same recipe, with settings that were best or nearly so for Adam in the benchmark most like the data."""
    if isinstance(config, RobustConfig):
        tuned_lr = 1e-3 if "model" in own else 4e-3
        return dataclasses.replace(config, optimizer=OptimizerConfig("adam", lr or tuned_lr))
    saved = SavedRun(our_run)
    ours, record = saved.plan(GanPlan), saved.record
    if "generator" in own:  # as in the zoo
        tuned_lr, critics_share, beta1 = 4e-3, 0.5, 0.0
    elif ours.model == "projected":
        tuned_lr, critics_share, beta1 = 1.5e-3, 1 / 32, 0.0
    elif ours.is_whitened or "critic" in own:
        tuned_lr, critics_share, beta1 = 2e-3, 1.0, 0.0
        if config.r1_r2 is None:  # Adam has no anchor to hold its critic back
            config = dataclasses.replace(config, r1_r2=0.8)
    elif saved.is_table:
        tuned_lr, critics_share, beta1 = 4e-3, 0.5, 0.0
    elif len(record["shape"]) == 1:
        tuned_lr, critics_share, beta1 = 1e-3, 1.0, 0.5
    elif ours.model == "dcgan":
        tuned_lr, critics_share, beta1 = 4e-3, 0.5, 0.0
    elif record["samples"] < 5000:
        tuned_lr, critics_share, beta1 = 4e-3, 1.0, 0.0
        if config.r1_r2 is None:
            config = dataclasses.replace(config, r1_r2=0.125)
    else:
        tuned_lr, critics_share, beta1 = 2e-3, 2.0, 0.0
    optimizer = OptimizerConfig("alternating-adam", lr or tuned_lr, beta1)
    return dataclasses.replace(config, optimizer=optimizer, critic_lr_ratio=config.critic_lr_ratio or critics_share)


def _column(metrics: dict[str, Any]) -> dict[str, float]:
    if "averaged" not in metrics:
        return {name: metrics[name] for name in ("robust_accuracy", "clean_accuracy", "sample_evaluations")}
    return shown_scores(metrics, "averaged") | {"sample_evaluations": metrics["sample_evaluations"]}


def _table(columns: Columns) -> str:
    writer = csv.writer(text := io.StringIO())
    writer.writerow(["score", *columns])
    writer.writerows([score, *(column.get(score, "") for column in columns.values())] for score in columns["ours"])
    return text.getvalue()


def _picture(folder: Path, columns: Columns, pictures: str) -> bytes:
    score, is_gan = next(iter(columns["ours"])), "real data" in columns
    is_square = is_gan and score not in TABLE_SCORES
    figure = Figure(figsize=(12.5, 4.3) if is_square else (13, 8 if is_gan else 5.6), layout="constrained")
    mosaic: Any = [["curves", "ours", "adam"]] if is_square else [["curves", "ours"], ["curves", "adam"]]
    panels = figure.subplot_mosaic(mosaic)
    for name, title in ("ours", "Ours"), ("adam", "Adam"):
        panels["curves"].plot(*plots.logged(folder / name)(f"score/{score}"), ".-", label=title)
        with Image.open(folder / name / pictures) as picture:
            panels[name].imshow(picture)
        panels[name].set_title(f"{title}: {score.replace('_', ' ')} {columns[name][score]:.3g}")
        panels[name].set_axis_off()
    if is_gan and columns["real data"].get(score):
        panels["curves"].axhline(columns["real data"][score], color="grey", linestyle="--", label="real data")
    label = f"{score.replace('_', ' ')} ({'lower' if is_gan else 'higher'} is better)"
    panels["curves"].set(xlabel="steps", ylabel=label, yscale="log" if is_gan and score != "detector" else "linear")
    panels["curves"].xaxis.set_major_formatter(EngFormatter(sep=""))
    panels["curves"].grid(alpha=0.3)
    panels["curves"].legend()
    return plots.png(figure)
