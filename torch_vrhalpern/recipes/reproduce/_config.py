"""The settings of `vrhalpern reproduce`."""

from dataclasses import dataclass
from typing import Literal

from ..._runtime import checks
from .._config import Versioned


@dataclass
class ReproduceConfig(Versioned):
    """Draw Figure 1 of the paper.

    Args:
        form: of the policeman and burglar game: classic is that of the figure, and signed that of the text.
        sampling: of the game's rows and columns: uniform or importance.
        game_epochs: for the matrix game; by default 1,000, or 100 without numba. The paper has 5,000.
        program_epochs: for the quadratic program; by default 20,000, or 500 without numba. The paper has 1,000,000.
        restarts: add Algorithm 1 with restart="adaptive", which is not in the paper.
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
