"""The settings of `vrhalpern reproduce`."""

from dataclasses import dataclass
from typing import Literal

from ..._runtime import checks


@dataclass
class ReproduceConfig:
    """Draw Figure 1 of the paper.

    Args:
        seed: The seed for every random choice.
        form: The form of the policeman and burglar game, classic as in the paper's figure, or signed as in its text.
        sampling: How the game's rows and columns are sampled, uniform or importance.
        game_epochs: The epochs of the matrix game. The default is 1,000, or 100 without numba; the paper has 5,000.
        program_epochs: The epochs of the quadratic program. The default is 20,000, or 500 without numba; the paper has
            1,000,000.
        restarts: Add Algorithm 1 with restarts, which is not in the paper.
    """

    seed: int = 0
    form: Literal["classic", "signed"] = "classic"
    sampling: Literal["uniform", "importance"] = "uniform"
    game_epochs: int | None = None
    program_epochs: int | None = None
    restarts: bool = False

    def __post_init__(self) -> None:
        checks.count("seed", self.seed, least=0)
        for name in ("game_epochs", "program_epochs"):
            if getattr(self, name) is not None:
                checks.count(name, getattr(self, name))
