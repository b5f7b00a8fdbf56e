"""Calling `fit` as a plan says: its budget or minutes, its fade, and its reports."""

import math
from collections.abc import Callable
from typing import Any

from torch.optim import Optimizer
from torch.utils.data import DataLoader

from ...game import GameModule
from ...training import FitResult, fit
from .._data.data_settings import DATASET
from .budget import Fading, Timing
from .folder import RunFolder
from .plan import Plan
from .reports import REPORTS, Reporter, Reports
from .request import Request


def fit_as_planned(
    request: Request,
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
    plan, record, is_solver = folder.run.plan(Plan), folder.run.record, "tol" in options
    most, length = (plan.epochs or math.inf) * record["samples"], plan.evaluations
    fades = plan.fades and not is_solver
    fading, timing = Fading([] if is_solver else optimizers), None
    if plan.minutes is not None and not plan.is_sized:
        timing = Timing(plan.minutes, request.began, fades, is_new=plan.sized_for is None)

    def budget(steps: int, evaluations: int) -> int:
        nonlocal length
        if timing is not None and not timing.is_decided:
            length = timing.budget(evaluations, most)
            if not timing.is_decided:
                fading.lift()
                return length
            folder.run.settings.update(evaluations=length, sized_for=plan.minutes)  # which each checkpoint keeps
            folder.write_config()
        if fades:
            end = min(length, most)
            fading.prepare(steps, evaluations, end)
            if at_half_time is not None and 2 * evaluations >= end:
                at_half_time()
        else:
            fading.lift()
        return length

    if reports is not None and folder.writes:
        steps = min(plan.evaluations, most) / min(plan.batch_size, record["samples"])
        reporter = Reporter(reports, request.began, max(20, math.ceil(steps / REPORTS)), timing)

        def report(state: FitResult) -> None:
            if not folder.failed:
                with folder.scoring("curves of scores"):
                    reporter(state)

        options |= {"on_report": report, "report_every": 1}
    if (plan.minutes is not None or plan.data == DATASET) and not is_solver:
        options["residual_every"] = 0  # a full pass may take as long as a tenth of the run, or on a Dataset far longer
    metadata = folder.run.as_metadata()
    options |= {"max_evaluations": budget, "checkpoint_every": plan.checkpoint_every, "metadata": metadata}
    return fit(
        game, optimizers, loader, plan.epochs, folder.path, resume=True, progress=request.shows_progress, **options
    )
