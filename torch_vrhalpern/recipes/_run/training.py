"""Calling `fit` as a plan says: its budget or minutes, its fade, and its reports."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

from torch.optim import Optimizer
from torch.utils.data import DataLoader

from ..._files.data_settings import DATASET
from ...game import GameModule
from ...training import FitResult, fit
from . import config_file
from .budget import Fading, Timing
from .folder import RunFolder
from .own_files import CONFIG
from .plan import Plan, Request
from .reports import REPORTS, Reporter, Reports


def train(
    request: Request,
    plan: Plan,
    folder: RunFolder,
    game: GameModule,
    optimizers: list[Optimizer],
    loader: DataLoader,
    reports: Reports | None = None,
    at_half_time: Callable[[], None] | None = None,
    **options: Any,
) -> FitResult:
    """`options` are those of `fit`. A solver, which is given a `tol`, keeps its step to the end.

    `at_half_time` is called before each step that fades.
    """
    config, record, is_solver = plan.config, plan.record, "tol" in options
    settings = config_file.flatten(config)
    most, length = (config.epochs or math.inf) * record["samples"], config.evaluations
    fades = config._fades and not is_solver
    fading, timing = Fading([] if is_solver else optimizers), None
    if config.minutes is not None and config.minutes != config.sized_for:
        timing = Timing(config.minutes, request.began, fades, is_new=config.sized_for is None)

    def budget(steps: int, evaluations: int) -> int:
        nonlocal length
        if timing is not None and not timing.is_decided:
            length = timing.budget(evaluations, most)
            if not timing.is_decided:
                fading.lift()
                return length
            sized = dataclasses.replace(config, evaluations=length, sized_for=config.minutes)
            settings.update(config_file.flatten(sized))  # which each checkpoint keeps
            folder.write(CONFIG, config_file.dump(sized))
        if fades:
            end = min(length, math.inf if config.minutes else most)
            fading.prepare(steps, evaluations, end)
            if at_half_time is not None and 2 * evaluations >= end:
                at_half_time()
        else:
            fading.lift()
        return length

    if reports is not None and folder.writes:
        steps = min(config.evaluations, most) / min(config.batch_size, record["samples"])
        reporter = Reporter(reports, request.began, max(20, math.ceil(steps / REPORTS)), timing)
        options |= {"on_report": reporter, "report_every": 1}
    if (config.minutes is not None or config.data == DATASET) and not is_solver:
        options["residual_every"] = 0  # a full pass may take as long as a tenth of the run, or on a Dataset far longer
    metadata = {"recipe": plan.recipe, "config": settings, "shape": record["shape"], "data": record, **plan.metadata}
    options |= {"max_evaluations": budget, "checkpoint_every": config.checkpoint_every, "metadata": metadata}
    return fit(
        game, optimizers, loader, config.epochs, folder.path, resume=True, progress=request.shows_progress, **options
    )
