"""The loop over epochs and steps, and when it stops."""

import contextlib
import logging
import math
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from torch.optim.lr_scheduler import LRScheduler, ReduceLROnPlateau

from .._runtime import ranks
from .._runtime.replay import Replay
from .._runtime.words import counted
from ..game._constrained import ConstraintReport
from ..optim import NonFiniteError
from . import _schedulers
from ._curves.logger import TensorBoardLogger
from ._history import Measurement
from ._run_state import RunState
from ._signals import StopRequest

_log = logging.getLogger("torch_vrhalpern")


@dataclass(frozen=True)
class FitResult:
    """Where a run stands.

    Attributes:
        epochs, steps: how many are complete, those before a resume included.
        sample_evaluations: evaluations of single F_i made by the optimizer. Passes that only monitor are not in it.
        residual: the latest exact residual, or None if no full pass was made. Once `converged`, and at the end of a
            run that has a `log_dir`, `tol` or `passes`, it belongs to the current parameters.
        converged: whether `tol` was met.
        losses: each player's mean loss on the latest batch.
        logger: the run's logger, for a callback's own scalars and images, or None without `log_dir`.
        constraints, constraints_hold: at the end of a `ConstrainedGame`'s run, its `report` on the training data, and
            whether all of them hold there. Else None, as on a stream.
        passes, seconds: `sample_evaluations` over the number of samples (0 on a stream), and the time that they took.
        history: the exact residuals so far, each with its `step`, `passes`, `seconds` and `residual`.
    """

    epochs: int
    steps: int
    sample_evaluations: int
    residual: float | None
    converged: bool
    losses: dict[str, float]
    logger: TensorBoardLogger | None
    constraints: dict[str, ConstraintReport] | None = None
    constraints_hold: bool | None = None
    passes: float = 0.0
    seconds: float = field(default=0.0, compare=False)
    history: list[Measurement] = field(default_factory=list, repr=False, compare=False)


Callback = Callable[[FitResult], object]


class Loop:
    def __init__(
        self,
        run: RunState,
        epochs: float,
        budget: float | Callable[[int, int], int],
        tol: float | None,
        residual_every: int | None,
        save_every: int,
        counts_passes: bool,
    ) -> None:
        self.run, self.stepper, self.data = run, run.stepper, run.data
        self.epochs, self.tol, self.save_every = epochs, tol, save_every
        self._budget_at = budget if callable(budget) else lambda *_: budget
        self.budget: float = math.inf
        self.on_step: Callable[[int], object] | None = None
        self.on_epoch: Callback | None = None
        self.on_report: Callback | None = None
        self.report_every = 1
        self._on_each_device = list({param.device: param for param in self.stepper.game.parameters()}.values())
        self.after_batches: list[LRScheduler] = []  # the others are stepped after epochs
        self._counts_passes, self._wants_curve = counts_passes, counts_passes or tol is not None
        self.measures_at_end = residual_every != 0 and bool(residual_every or self._wants_curve or run.logger)
        self.residual_every = residual_every

    def begin(self) -> None:
        """Call it once the run has its state."""
        self._ask_budget()
        expected_epochs = min(self.epochs, self.budget / self.data.num_samples)
        measures_at_start = self.measures_at_end and (self.residual_every or 0) <= expected_epochs
        if self.residual_every is None and self.measures_at_end and not self.stepper.makes_full_passes:
            self.residual_every = 1 if self._wants_curve else max(5, math.ceil(expected_epochs / 10))
        first = self.stepper.optimizers[0]
        if measures_at_start and self.stepper.steps == 0 and not getattr(first, "_tunes_itself", False):
            with contextlib.suppress(NonFiniteError):  # the first step will name the parameter
                self._measure()

    def _ask_budget(self) -> None:
        self.budget = self._budget_at(self.stepper.steps, self.stepper.samples)

    def progress_bar(self, show: bool) -> Any:
        from tqdm.auto import tqdm

        length, options = self.data.length(), dict[str, Any]()
        if self._counts_passes:
            options["bar_format"] = "{l_bar}{bar}| [{elapsed}<{remaining}{postfix}]"
        if self.budget < math.inf:
            options |= {"total": self.budget, "initial": self.stepper.samples, "unit": " samples", "unit_scale": True}
        else:
            total = self.epochs * length if length and self.epochs < math.inf else None
            options |= {"total": total, "initial": self.stepper.steps, "unit": " steps"}
        return tqdm(
            disable=not show or ranks.rank() > 0,
            mininterval=0.5 if sys.stderr.isatty() else 10,
            dynamic_ncols=True,
            **options,
        )

    def result(self) -> FitResult:
        stepper, run = self.stepper, self.run
        losses = {name: float(loss) for name, loss in stepper.losses.items()}
        state = self.data.epoch, stepper.steps, stepper.samples, run.residual, self._met(), losses, run.logger
        return FitResult(*state, passes=stepper.passes(stepper.samples), seconds=stepper.seconds, history=run.history)

    def _met(self) -> bool:
        run = self.run
        current = run.residual is not None and run.residual_step == self.stepper.steps
        return current and self.tol is not None and run.residual <= self.tol  # type: ignore[operator]

    def _done(self) -> bool:
        return self._met() or self.data.epoch >= self.epochs or self._is_spent()

    def _is_spent(self) -> bool:
        """A stall ends a run if it is at rounding, or if nothing else would."""
        stall = None if self.tol is None else getattr(self.stepper.optimizers[0], "stall", None)
        is_stuck = stall is not None and (stall.cause == "rounding" or self.epochs == self.budget == math.inf)
        return is_stuck or self.stepper.samples >= self.budget

    def run_to_end(self, stop: StopRequest, bar: Any) -> None:
        try:
            while not self._done():
                self._epoch(stop, bar)
            if self.measures_at_end:
                self.run.save()  # first, as a pass over large data takes long
                self._measure()
        except NonFiniteError as error:
            raise NonFiniteError(f"Training diverged. {error}{self.run.keep_last_finite()}") from None
        self._complete(bar)
        self.run.save()
        if stop.signal is not None:
            stop.leave()

    def _epoch(self, stop: StopRequest, bar: Any) -> None:
        stepper, run = self.stepper, self.run
        began = time.perf_counter()
        for batch, weights in self.data.remaining():
            before = stepper.cost
            stopping = stepper.step(batch, weights, self.tol, vote=stop.signal is not None)
            stepper.seconds += time.perf_counter() - began
            run.record(before)
            if stepper.converged:
                return
            self.data.position += 1
            for scheduler in self.after_batches:
                _schedulers.step(scheduler)
            if self.on_step is not None:
                self.on_step(stepper.steps)
            if stepper.steps % self.report_every == 0:
                self._call(self.on_report)
            self._ask_budget()
            if self.budget < math.inf:
                bar.total = self.budget
            if stepper.residual is not None and stepper.steps % 10 == 1:
                kind = "residual" if stepper.exact else "estimated residual"
                bar.set_postfix_str(f"{self._epochs_done()}, {kind} {stepper.residual:.3g}", refresh=False)
            bar.update((min(stepper.samples, self.budget) if self.budget < math.inf else stepper.steps) - bar.n)
            if stopping or stepper.steps % self.save_every == 0:
                run.save()
            if stopping:
                if run.folder is not None and ranks.rank() == 0:
                    _log.warning("\nStopped at step %d. The run in %s can be resumed.", stepper.steps, run.folder)
                stop.leave()
            if self._is_spent():
                return
            began = time.perf_counter()
        self._end_epoch()

    def _end_epoch(self) -> None:
        self.data.finish_epoch()
        if self.residual_every and self.data.epoch % self.residual_every == 0:
            self._measure()
        for scheduler in self.run.schedulers:
            if isinstance(scheduler, ReduceLROnPlateau):
                self._measure()
                scheduler.step((self.stepper.residual or 0.0) if self.run.residual is None else self.run.residual)
            elif scheduler not in self.after_batches:
                _schedulers.step(scheduler)
        self._call(self.on_epoch)

    def _call(self, callback: Callback | None) -> None:
        if callback is not None:
            with Replay([], self._on_each_device):
                callback(self.result())

    def _complete(self, bar: Any) -> None:
        """Show what the result says, also if the run has met its tolerance early."""
        bar.n = bar.total = self.stepper.samples if self.budget < math.inf else self.stepper.steps
        residual = "" if self.run.residual is None else f", residual {self.run.residual:.3g}"
        bar.set_postfix_str(f"{self._epochs_done()}{residual}", refresh=False)

    def _epochs_done(self) -> str:
        """With the passes that were paid for, if an epoch costs more than one."""
        epochs, passes = self.data.epoch, int(self.stepper.passes(self.stepper.samples))
        return counted(epochs, "epoch") + (f", {passes:,} passes" if self._counts_passes or passes > epochs + 1 else "")

    def _measure(self) -> None:
        if self.run.residual_step != self.stepper.steps and (residual := self.stepper.measure()) is not None:
            self.run.note_residual(residual, True, self.stepper.cost)
