"""What a solve shows while it runs: a progress bar once it has taken a while, and curves for TensorBoard."""

import math
import os
import sys
import time
from collections.abc import Callable
from typing import Any

from ..training import TensorBoardLogger, _folder
from ._judge import Goal

_DELAY = 2  # seconds before the bar appears


class Monitor:
    def __init__(self, goal: Goal, log_dir: str | os.PathLike[str] | None, progress: bool) -> None:
        if log_dir is not None and any(_folder.local(log_dir).glob(_folder.EVENTS)):
            raise FileExistsError(
                f"{log_dir} already holds curves, which new ones would mix with. Choose another folder."
            )
        self._logger = None if log_dir is None else TensorBoardLogger(log_dir)
        self._goal, self._count = goal, 0
        self._shown_from = time.monotonic() + _DELAY if progress else math.inf
        self._bar: Any = None

    def note(self, residual: float | Callable[[], float], epochs: float, gap: float) -> None:
        """Record an exact residual and the relative gap. A function is called only if the residual is shown."""
        is_shown = time.monotonic() >= self._shown_from
        if self._logger is None and not is_shown:
            return
        residual = residual() if callable(residual) else residual
        if self._logger is not None:
            self._logger.exact_residual(residual, self._count, epochs)
        self._count += 1
        if is_shown:
            self._show(residual, epochs, gap)

    def _show(self, residual: float, epochs: float, gap: float) -> None:
        from tqdm.auto import tqdm

        if self._bar is None:
            form = "Solving: {percentage:3.0f}% of the digits|{bar}| {elapsed}{postfix}"
            self._bar = tqdm(total=100, mininterval=0.5 if sys.stderr.isatty() else 10, miniters=0, bar_format=form)
        goal, done = self._goal, 100.0
        if not goal.is_met(residual, gap):
            done = min(99.0, 100 * math.log(max(gap, 1e-300)) / math.log(goal.bound))
        self._bar.set_postfix_str(f"residual {residual:.1e}, {epochs:.0f} epochs", refresh=False)
        self._bar.update(max(0.0, done - self._bar.n))

    def __enter__(self) -> "Monitor":
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()
        if self._logger is not None:
            self._logger.close()
