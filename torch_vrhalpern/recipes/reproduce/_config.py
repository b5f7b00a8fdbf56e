"""The settings of `vrhalpern reproduce`."""

from dataclasses import dataclass
from typing import Literal

from ..._runtime import checks
from .._run.config import Versioned


@dataclass
class ReproduceConfig(Versioned):
    """Draw Figure 1 of the paper.

    Args:
        form: The policeman and burglar game is classic, as in the paper's figure, or signed, as in its text.
        sampling: The game's rows and columns are drawn with uniform chances, or by importance.
        game_epochs: The matrix game runs for so many epochs: by default 1,000, or 100 without numba. The paper has
            5,000.
        program_epochs: The quadratic program runs for so many epochs: by default 20,000, or 500 without numba. The
            paper has 1,000,000.
        restarts: This adds Algorithm 1 with restarts, which is not in the paper.
    """

    form: Literal["classic", "signed"] = "classic"
    sampling: Literal["uniform", "importance"] = "uniform"
    game_epochs: int | None = None
    program_epochs: int | None = None
    restarts: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("game_epochs", "program_epochs"):
            if getattr(self, name) is not None:
                checks.count(name, getattr(self, name))
