"""The training loop, its checkpoints and its logs.

`_fit` checks the arguments and builds four things: `_batch_order` says which batch comes next, `_single_step` trains
on it, `_run_state` logs, saves and restores, and `_main_loop` drives the three until a limit is reached.
"""

from ._checkpoint import CheckpointError
from ._compare import Study, compare
from ._curves.diagnosis import Finding
from ._curves.logger import TensorBoardLogger
from ._fit import fit
from ._history import Measurement
from ._main_loop import FitResult

__all__ = ["CheckpointError", "Finding", "FitResult", "Measurement", "Study", "TensorBoardLogger", "compare", "fit"]
