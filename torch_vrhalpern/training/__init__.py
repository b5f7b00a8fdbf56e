"""The training loop, its checkpoints and its logs."""

from ._checkpoint import CheckpointError
from ._fit import FitResult, fit
from ._logger import TensorBoardLogger

__all__ = ["CheckpointError", "FitResult", "TensorBoardLogger", "fit"]
