"""fit(): the training loop."""

import contextlib
import logging
import math
import os
import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler, ReduceLROnPlateau

from .. import _checks
from ..game import GameModule
from ..optim import _ranks
from ..optim._base import BaseOptimizer
from ..optim._oracle import NonFiniteError
from ..optim._replay import Replay
from ._epochs import epochs_of
from ._logger import TensorBoardLogger
from ._run import Run
from ._signals import StopRequest
from ._stepper import Stepper

_log = logging.getLogger("torch_vrhalpern")


@dataclass(frozen=True)
class FitResult:
    """Where a run stands.

    Attributes:
        epochs, steps: how many are complete, those before a resume included.
        sample_evaluations: evaluations of single F_i made by the optimizer. Passes that only monitor are not in it.
        residual: the latest exact residual, or None if no full pass was made. Once `converged`, and at the end of a
            run that has a `log_dir` or `tol`, it belongs to the current parameters.
        converged: whether `tol` was met.
        losses: each player's mean loss on the latest batch.
        logger: the run's logger, for a callback's own scalars and images, or None without `log_dir`.
    """

    epochs: int
    steps: int
    sample_evaluations: int
    residual: float | None
    converged: bool
    losses: dict[str, float]
    logger: TensorBoardLogger | None


Callback = Callable[[FitResult], object]


def fit(
    game: GameModule,
    optimizer: Optimizer | Sequence[Optimizer],
    loader: Iterable[Any],
    epochs: int | None = 10,
    log_dir: str | os.PathLike[str] | None = None,
    *,
    tol: float | None = None,
    max_evaluations: int | None = None,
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
    metadata: Mapping[str, Any] | None = None,
    progress: bool = True,
) -> FitResult:
    """Train a game. Under torch.distributed, give every rank the same arguments: batches are split between them.

    SIGINT and SIGTERM save a checkpoint and then end the program. A non-finite gradient saves the last finite state
    and raises `NonFiniteError`.

    Args:
        optimizer: ours or torch's. Those in a list take turns on each batch.
        loader: a DataLoader, or for optimizers that make no full pass any iterable of batches.
        epochs: passes of the loader's sampler, in all; None for no limit.
        log_dir: the folder for checkpoints and TensorBoard events. Without it nothing is written.
        tol: stop at the first point whose exact residual is at most this.
        max_evaluations: stop once the optimizer has evaluated this many single F_i.
        scheduler: stepped after each epoch. ReduceLROnPlateau is given the residual.
        resume: continue from the checkpoint in `log_dir`, if there is one.
        overwrite: replace the run in `log_dir`.
        checkpoint_every, log_every: in steps.
        residual_every: epochs between full passes that only measure the residual; 0 for none at all. By default,
            for optimizers that make none themselves: every epoch with `tol`, and ten in a run with `log_dir`.
        micro_batch_size: evaluate a batch this many samples at a time.
        full_batch_size: the batch size of full passes. Defaults to the one used in training.
        on_step: called with the number of steps after each.
        on_epoch: called on every rank after each epoch. Its random numbers do not affect the run.
        metadata: plain values to keep in each checkpoint.
        progress: show a progress bar.
    """
    if not isinstance(game, GameModule):
        raise TypeError(
            f"fit() takes a GameModule, not {type(game).__name__}. Subclass it: see players() and losses()."
        )
    for name, value in ("epochs", epochs), ("max_evaluations", max_evaluations), ("checkpoint_every", checkpoint_every):
        if value is not None:
            _checks.count(name, value)
    if residual_every is not None:
        _checks.count("residual_every", residual_every, least=0)
    if tol is not None:
        _checks.non_negative("tol", tol)
    if epochs is None and tol is None and max_evaluations is None:
        raise ValueError("This run would never end. Pass epochs, tol or max_evaluations.")
    if resume and log_dir is None:
        raise ValueError("resume=True needs the folder of the run. Pass log_dir.")

    optimizers = list(optimizer) if isinstance(optimizer, Sequence) else [optimizer]
    schedulers = list(scheduler) if isinstance(scheduler, Sequence) else [scheduler] if scheduler else []
    data = epochs_of(loader)
    stepper = Stepper(game, optimizers, loader, micro_batch_size, full_batch_size)
    if tol is not None and stepper.full is None:
        raise ValueError("tol needs exact residuals, and a stream allows no full pass. Use a map-style dataset.")
    if data.length() == 0:
        data.finish_epoch()  # which explains that the loader is empty
    logger = None if log_dir is None else TensorBoardLogger(log_dir, every=log_every)
    run = Run(stepper, data, schedulers, logger, dict(metadata or {}))
    run.start(resume=resume, overwrite=overwrite)

    loop = _Loop(run, epochs or math.inf, max_evaluations or math.inf, tol, residual_every, checkpoint_every)
    loop.on_step, loop.on_epoch = on_step, on_epoch
    with contextlib.ExitStack() as stack:
        if logger is not None:
            stack.enter_context(logger)
        for each in optimizers:
            if isinstance(each, BaseOptimizer) and logger is not None:
                stack.callback(setattr, each, "track_estimator_error", each.track_estimator_error)
                each.track_estimator_error = True
        loop.run_to_end(stack.enter_context(StopRequest()), stack.enter_context(loop.progress_bar(progress)))
    return loop.result()


class _Loop:
    def __init__(
        self, run: Run, epochs: float, budget: float, tol: float | None, residual_every: int | None, save_every: int
    ) -> None:
        self.run, self.stepper, self.data = run, run.stepper, run.data
        self.epochs, self.budget, self.tol, self.save_every = epochs, budget, tol, save_every
        self.on_step: Callable[[int], object] | None = None
        self.on_epoch: Callback | None = None
        self.measures_at_end = residual_every != 0 and bool(residual_every or tol is not None or run.logger)
        if residual_every is None and self.measures_at_end and not self.stepper.makes_full_passes:
            expected_epochs = min(epochs, budget / self.data.num_samples)
            residual_every = 1 if tol is not None else math.ceil(expected_epochs / 10)
        self.residual_every = residual_every

    def progress_bar(self, show: bool) -> Any:
        from tqdm.auto import tqdm

        length = self.data.length()
        if self.budget < math.inf:
            options = {"total": self.budget, "initial": self.stepper.samples, "unit": " samples", "unit_scale": True}
        else:
            total = self.epochs * length if length and self.epochs < math.inf else None
            options = {"total": total, "initial": self.stepper.steps, "unit": " steps"}
        return tqdm(
            disable=not show or _ranks.rank() > 0,
            mininterval=0.5 if sys.stderr.isatty() else 10,
            dynamic_ncols=True,
            **options,
        )  # type: ignore[call-overload]

    def result(self) -> FitResult:
        stepper, run = self.stepper, self.run
        losses = {name: float(loss) for name, loss in stepper.losses.items()}
        return FitResult(self.data.epoch, stepper.steps, stepper.samples, run.residual, self._met(), losses, run.logger)

    def _met(self) -> bool:
        run = self.run
        current = run.residual is not None and run.residual_step == self.stepper.steps
        return current and self.tol is not None and run.residual <= self.tol  # type: ignore[operator]

    def _done(self) -> bool:
        return self._met() or self.data.epoch >= self.epochs or self.stepper.samples >= self.budget

    def run_to_end(self, stop: StopRequest, bar: Any) -> None:
        try:
            while not self._done():
                self._epoch(stop, bar)
            if self.measures_at_end:
                self._measure()
        except NonFiniteError as error:
            raise NonFiniteError(f"Training diverged. {error}{self.run.keep_last_finite()}") from None
        self.run.save()
        if stop.signal is not None:
            stop.leave()

    def _epoch(self, stop: StopRequest, bar: Any) -> None:
        stepper, run = self.stepper, self.run
        for batch, weights in self.data.remaining():
            began_at = stepper.steps
            stopping = stepper.step(batch, weights, self.tol, vote=stop.signal is not None)
            run.record(began_at)
            if stepper.converged:
                return
            self.data.position += 1
            if self.on_step is not None:
                self.on_step(stepper.steps)
            if stepper.residual is not None and stepper.steps % 10 == 1:
                bar.set_postfix_str(f"epoch {self.data.epoch + 1}, residual {stepper.residual:.3g}", refresh=False)
            bar.update((min(stepper.samples, self.budget) if self.budget < math.inf else stepper.steps) - bar.n)
            if stopping or stepper.steps % self.save_every == 0:
                run.save()
            if stopping:
                if run.folder is not None and _ranks.rank() == 0:
                    _log.warning("\nStopped at step %d. The run in %s can be resumed.", stepper.steps, run.folder)
                stop.leave()
            if stepper.samples >= self.budget:
                return
        self._end_epoch()

    def _end_epoch(self) -> None:
        self.data.finish_epoch()
        if self.residual_every and self.data.epoch % self.residual_every == 0:
            self._measure()
        for scheduler in self.run.schedulers:
            if isinstance(scheduler, ReduceLROnPlateau):
                self._measure()
                scheduler.step((self.stepper.residual or 0.0) if self.run.residual is None else self.run.residual)
            else:
                scheduler.step()
        if self.on_epoch is not None:
            with Replay([], self.stepper.game.parameters()):
                self.on_epoch(self.result())

    def _measure(self) -> None:
        if self.run.residual_step != self.stepper.steps and (residual := self.stepper.measure()) is not None:
            self.run.note_residual(residual, True, self.stepper.steps)
