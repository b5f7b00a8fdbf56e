"""What a solve shows while it runs: a progress bar once it has taken a while, and curves for TensorBoard."""

import math
import os
import sys
from pathlib import Path

from ..training import TensorBoardLogger, _folder

_DELAY = 2  # seconds before the bar appears


class Monitor:
    """Attributes:
    earlier_epochs: spent before the present method began to count.
    """

    def __init__(self, tol: float, log_dir: str | os.PathLike[str] | None, progress: bool) -> None:
        from tqdm.auto import tqdm

        if log_dir is not None and any(Path(log_dir).glob(_folder.EVENTS)):
            raise FileExistsError(
                f"{log_dir} already holds curves, which new ones would mix with. Choose another folder."
            )
        self._logger = None if log_dir is None else TensorBoardLogger(log_dir)
        self._tol, self._first, self._count, self.earlier_epochs = tol, 0.0, 0, 0.0
        self._bar = tqdm(
            total=100,
            disable=not progress,
            delay=_DELAY,
            mininterval=0.5 if sys.stderr.isatty() else 10,
            miniters=0,
            bar_format="Solving: {percentage:3.0f}% of the digits|{bar}| {elapsed}{postfix}",
        )

    def note(self, residual: float, epochs: float) -> None:
        """Record an exact residual."""
        epochs += self.earlier_epochs
        if self._logger is not None:
            self._logger.scalar("residual/exact", residual, self._count)
            self._logger.scalar("residual_by_epochs/exact", residual, round(epochs))
        self._first, self._count = self._first or residual, self._count + 1
        done = 0.0
        if residual <= self._tol:
            done = 100.0
        elif residual < self._first < math.inf:
            done = 100 * math.log(self._first / residual) / math.log(self._first / self._tol)
        self._bar.set_postfix_str(f"residual {residual:.1e}, {epochs:.0f} epochs", refresh=False)
        self._bar.update(max(0.0, done - self._bar.n))

    def __enter__(self) -> "Monitor":
        return self

    def __exit__(self, *_: object) -> None:
        self._bar.close()
        if self._logger is not None:
            self._logger.close()
