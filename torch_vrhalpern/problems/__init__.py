"""Problems with a known structure, and `solve`."""

from ._affine import MatrixGame, QuadraticSaddle
from ._paper import ouyang_xu, policeman_and_burglar
from ._result import SolveResult
from ._solve import solve

__all__ = ["MatrixGame", "QuadraticSaddle", "SolveResult", "ouyang_xu", "policeman_and_burglar", "solve"]
