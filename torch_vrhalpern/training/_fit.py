"""fit(): checking its arguments, and assembling a run."""

import contextlib
import dataclasses
import logging
import math
import os
import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Literal

from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler, ReduceLROnPlateau

from .._runtime import checks, ranks
from .._runtime.modes import in_eval_mode
from ..game import ConstrainedGame, GameModule
from ..optim import _BaseOptimizer, _KeepsAverage
from . import _folder
from ._batch_order import batch_order_of
from ._curves.logger import RunLogger
from ._main_loop import Callback, FitResult, Loop
from ._run_state import RunState, on_first_rank
from ._schedulers import counts_batches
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
    epochs: int | Literal["auto"] | None = "auto",
    log_dir: str | os.PathLike[str] | None = None,
    *,
    tol: float | None = None,
    passes: float | None = None,
    max_evaluations: int | Callable[[int, int], int] | None = None,
    scheduler: LRScheduler | Sequence[LRScheduler] | None = None,
    scheduler_interval: Literal["epoch", "step"] | None = None,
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
        epochs: how often to go through the loader, in all. By default 10, or with `passes` no limit, as for None.
        log_dir: the folder for checkpoints and TensorBoard events. Without it nothing is written. With it, the
            logger's finding is printed when a fault first appears, and at the end.
        tol: stop at the first point whose exact residual is at most this.
        passes: stop once the optimizer has evaluated this many times as many F_i as there are samples.
        max_evaluations: stop once the optimizer has evaluated this many single F_i. A function is asked for it before
            the first step and after each, and is given the steps and evaluations so far.
        scheduler: one or several. ReduceLROnPlateau is given the residual.
        scheduler_interval: by default they are stepped after each epoch, or after each step if their length shows
            that they were built for that, as OneCycleLR usually is.
        resume: continue from the checkpoint in `log_dir`, if there is one. Options of the optimizer that you have
            changed since, such as its lr, hold.
        overwrite: replace the run in `log_dir`.
        checkpoint_every: the steps between checkpoints.
        log_every: the steps between logged points.
        residual_every: epochs between full passes that only measure the residual; 0 for none at all. By default,
            for optimizers that make none themselves: every epoch with `tol` or `passes`, and with `log_dir` at most
            one in five epochs and ten in a run. The start and the end are measured too.
        micro_batch_size: evaluate a batch this many samples at a time.
        full_batch_size: the batch size of full passes. By default it is large, if samples are independent.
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
    if epochs == "auto":
        epochs = 10 if passes is None else None
    if passes is not None:
        checks.positive("passes", passes, 100)
        if max_evaluations is not None:
            raise ValueError("passes and max_evaluations are the same limit in two units. Pass one of them.")
    checks.one_of("scheduler_interval", scheduler_interval, (None, "epoch", "step"))
    for name, value in ("epochs", epochs), ("max_evaluations", max_evaluations), ("checkpoint_every", checkpoint_every):
        if value is not None and not callable(value):
            checks.count(name, value)
    checks.count("report_every", report_every)
    if residual_every is not None:
        checks.count("residual_every", residual_every, least=0)
    if tol is not None:
        checks.non_negative("tol", tol)
    if epochs is None and tol is None and (passes or max_evaluations) is None:
        raise ValueError("This run would never end. Pass epochs, tol, passes or max_evaluations.")
    if resume and log_dir is None:
        raise ValueError("resume=True needs the folder of the run. Pass log_dir.")

    optimizers = list(optimizer) if isinstance(optimizer, Sequence) else [optimizer]
    schedulers = list(scheduler) if isinstance(scheduler, Sequence) else [scheduler] if scheduler else []
    data = batch_order_of(loader)
    stepper = Stepper(game, optimizers, loader, micro_batch_size, full_batch_size)
    if stepper.full is None and (tol is not None or passes is not None):
        raise ValueError(
            f"{'tol' if passes is None else 'passes'} needs exact residuals, and a stream allows no full pass, nor "
            "does a sampler of unknown rows or a loader with its own __iter__. Use a plain DataLoader over a "
            "map-style dataset, with one of torch's samplers."
        )
    if passes is not None and stepper.full is not None:
        max_evaluations = math.ceil(passes * stepper.full.count())
    if data.length() == 0:
        data.finish_epoch()  # which explains that the loader is empty
    logger = None if log_dir is None else RunLogger(log_dir, every=log_every)
    run = RunState(stepper, data, schedulers, logger, dict(metadata or {}))
    loop = Loop(
        run, epochs or math.inf, max_evaluations or math.inf, tol, residual_every, checkpoint_every, bool(passes)
    )
    loop.after_batches = [
        each
        for each in schedulers
        if not isinstance(each, ReduceLROnPlateau)
        and (scheduler_interval == "step" if scheduler_interval else counts_batches(each, loop.epochs, data.length()))
    ]
    loop.on_step, loop.on_epoch, loop.on_report, loop.report_every = on_step, on_epoch, on_report, report_every
    with contextlib.ExitStack() as stack:
        stack.enter_context(ranks.on_device_of(game.parameters()))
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
    if logger is not None:
        logger.print_finding(tol, also_if_healthy=progress and not result.converged)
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
        remedy = "The multipliers have no optimizer: build one on game.param_groups()."
        for optimizer, group in ((each, group) for each in optimizers for group in each.param_groups):
            if any(param is game.multipliers for param in group["params"]):
                remedy = _remedy(optimizer, group, game)
        logging.getLogger("torch_vrhalpern").warning("Warning: %s %s", " ".join(faults), remedy)
    return dataclasses.replace(result, constraints=reports, constraints_hold=not faults)


def _remedy(optimizer: Optimizer, group: dict[str, Any], game: ConstrainedGame) -> str:
    tighter = "If it is off by less than that error, ask for a slightly tighter bound."
    if getattr(optimizer, "_tunes_itself", False):
        return f"Train longer, or to a smaller tol. {tighter}"
    scale = optimizer.state.get(game.multipliers, {}).get("scale")
    rate = float(group.get("initial_lr", group["lr"])) * (1.0 if scale is None else float(scale.max()))
    return (
        f"Train longer, or raise the multipliers' rate from {rate:.2g} with "
        f"param_groups(multipliers={{'lr': {10 * rate or 0.03:.2g}}}). {tighter}"
    )
