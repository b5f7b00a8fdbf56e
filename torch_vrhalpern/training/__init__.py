"""The training loop, its checkpoints and its logs."""

from ._checkpoint import CheckpointError
from ._fit import fit
from ._logger import TensorBoardLogger
from ._loop import FitResult

__all__ = ["CheckpointError", "FitResult", "TensorBoardLogger", "fit"]
