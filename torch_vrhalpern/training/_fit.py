"""fit(): checking its arguments, and assembling a run."""

import contextlib
import dataclasses
import logging
import math
import os
import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler

from .._runtime import checks, ranks
from .._runtime.modes import in_eval_mode
from ..game import ConstrainedGame, GameModule
from ..optim import _BaseOptimizer, _KeepsAverage
from . import _folder
from ._batch_order import batch_order_of
from ._curves.logger import RunLogger
from ._main_loop import Callback, FitResult, Loop
from ._run_state import RunState, on_first_rank
from ._signals import StopRequest
from ._single_step import Stepper

_LAST_STEP = (
    "The game holds the last step's weights. Call optimizer.eval() to get their running average, which is usually the "
    "better model."
)


def fit(
    game: GameModule,
    optimizer: Optimizer | Sequence[Optimizer],
    loader: Iterable[Any],
    epochs: int | None = 10,
    log_dir: str | os.PathLike[str] | None = None,
    *,
    tol: float | None = None,
    max_evaluations: int | Callable[[int, int], int] | None = None,
    scheduler: LRScheduler | Sequence[LRScheduler] | None = None,
    resume: bool = False,
    overwrite: bool = False,
    checkpoint_every: int = 500,
    log_every: int = 10,
    residual_every: int | None = None,
    micro_batch_size: int | None = None,
    full_batch_size: int | None = None,
    on_step: Callable[[int], object] | None = None,
    on_epoch: Callback | None = None,
    on_report: Callback | None = None,
    report_every: int = 100,
    metadata: Mapping[str, Any] | None = None,
    progress: bool = True,
) -> FitResult:
    """Train a game. Under torch.distributed, give every rank the same arguments: batches are split between them.

    SIGINT and SIGTERM save a checkpoint and then end the program. A non-finite gradient saves the last finite state
    and raises `NonFiniteError`. The game ends with the last step's weights: if the optimizer keeps a running average,
    `optimizer.eval()` then puts that in their place. `recipes.load_model(log_dir, network=game)` loads it later.

    Args:
        optimizer: ours or torch's. Those in a list take turns on each batch.
        loader: a DataLoader, or for optimizers that make no full pass any iterable of batches.
        epochs: passes of the loader's sampler, in all; None for no limit.
        log_dir: the folder for checkpoints and TensorBoard events. Without it nothing is written. With it, the
            logger's finding is printed when a fault first appears, and at the end.
        tol: stop at the first point whose exact residual is at most this.
        max_evaluations: stop once the optimizer has evaluated this many single F_i. A function is asked for it before
            the first step and after each, and is given the steps and evaluations so far.
        scheduler: stepped after each epoch. ReduceLROnPlateau is given the residual.
        resume: continue from the checkpoint in `log_dir`, if there is one.
        overwrite: replace the run in `log_dir`.
        checkpoint_every, log_every: in steps.
        residual_every: epochs between full passes that only measure the residual; 0 for none at all. By default,
            for optimizers that make none themselves: every epoch with `tol`, and with `log_dir` at most one in five
            epochs and ten in a run.
        micro_batch_size: evaluate a batch this many samples at a time.
        full_batch_size: the batch size of full passes. Defaults to the one used in training.
        on_step: called with the number of steps after each.
        on_epoch: called on every rank after each epoch. Its random numbers do not affect the run.
        on_report: the same, after every `report_every` steps.
        metadata: plain values to keep in each checkpoint.
        progress: show a progress bar.
    """
    if not isinstance(game, GameModule):
        raise TypeError(
            f"fit() takes a GameModule, not {type(game).__name__}. Subclass it: see players() and losses()."
        )
    for name, value in ("epochs", epochs), ("max_evaluations", max_evaluations), ("checkpoint_every", checkpoint_every):
        if value is not None and not callable(value):
            checks.count(name, value)
    checks.count("report_every", report_every)
    if residual_every is not None:
        checks.count("residual_every", residual_every, least=0)
    if tol is not None:
        checks.non_negative("tol", tol)
    if epochs is None and tol is None and max_evaluations is None:
        raise ValueError("This run would never end. Pass epochs, tol or max_evaluations.")
    if resume and log_dir is None:
        raise ValueError("resume=True needs the folder of the run. Pass log_dir.")

    optimizers = list(optimizer) if isinstance(optimizer, Sequence) else [optimizer]
    schedulers = list(scheduler) if isinstance(scheduler, Sequence) else [scheduler] if scheduler else []
    data = batch_order_of(loader)
    stepper = Stepper(game, optimizers, loader, micro_batch_size, full_batch_size)
    if tol is not None and stepper.full is None:
        raise ValueError(
            "tol needs exact residuals, and a stream allows no full pass, nor does a sampler of unknown rows. "
            "Use a map-style dataset with one of torch's samplers."
        )
    if data.length() == 0:
        data.finish_epoch()  # which explains that the loader is empty
    logger = None if log_dir is None else RunLogger(log_dir, every=log_every)
    run = RunState(stepper, data, schedulers, logger, dict(metadata or {}))
    loop = Loop(run, epochs or math.inf, max_evaluations or math.inf, tol, residual_every, checkpoint_every)
    loop.on_step, loop.on_epoch, loop.on_report, loop.report_every = on_step, on_epoch, on_report, report_every
    with contextlib.ExitStack() as stack:
        if logger is not None:
            on_first_rank(lambda: stack.enter_context(_folder.locked(logger.log_dir)))
            stack.enter_context(logger).follow(optimizers, game._players())
        run.start(resume=resume, overwrite=overwrite)
        loop.begin()
        for each in optimizers:
            if isinstance(each, _BaseOptimizer) and logger is not None:
                stack.callback(setattr, each, "track_estimator_error", each.track_estimator_error)
                each.track_estimator_error = True
        loop.run_to_end(stack.enter_context(StopRequest()), stack.enter_context(loop.progress_bar(progress)))
    result = loop.result()
    if logger is not None and not result.converged:
        logger.print_finding(also_if_healthy=progress)
    hides_average = any(isinstance(each, _KeepsAverage) and each._hides_average() for each in optimizers)
    if progress and hides_average and game._is_best_averaged and ranks.rank() == 0:
        print(_LAST_STEP, file=sys.stderr)
    if isinstance(game, ConstrainedGame) and stepper.full is not None:
        return _with_constraints(result, game, optimizers, loader)
    return result


def _with_constraints(result: FitResult, game: ConstrainedGame, optimizers: list[Optimizer], loader: Any) -> FitResult:
    with in_eval_mode(game):  # without dropout's noise, as the model will be used
        reports, faults = game._verdict(loader)
    if faults and ranks.rank() == 0:
        groups = [group for optimizer in optimizers for group in optimizer.param_groups]
        rates = [
            float(group.get("initial_lr", group["lr"]))
            for group in groups
            if any(param is game.multipliers for param in group["params"])
        ]
        remedy = "The multipliers have no optimizer: build one on game.param_groups()."
        if rates:
            remedy = (
                f"Train longer, or raise the multipliers' rate from {rates[0]:g} with "
                f"param_groups(multipliers={{'lr': {10 * rates[0] or 0.03:g}}}). "
                "If it is off by less than that error, ask for a slightly tighter bound."
            )
        logging.getLogger("torch_vrhalpern").warning("Warning: %s %s", " ".join(faults), remedy)
    return dataclasses.replace(result, constraints=reports, constraints_hold=not faults)
