"""Everything that an optimizer remembers apart from tensors."""

from dataclasses import dataclass
from typing import Any

from ..._runtime.coin import uniform


@dataclass
class Progress:
    """Stored as plain values in the first parameter group."""

    seed: int
    steps: int = 0
    k: int = 0  # the paper's k, counted from the current anchor
    inner: int = 0  # VR-FoRB iterations since its snapshot was last reset
    batch_evaluations: int = 0
    full_evaluations: int = 0
    sample_evaluations: int = 0
    num_samples: int = 0  # n and b, where they are known
    batch_size: int = 0
    residual: float | None = None
    residual_is_exact: bool = False
    residual_step: int = -1
    converged: bool = False
    restarts: int = 0
    anchor_residual: float | None = None
    last_residual: float | None = None
    estimator_error: float | None = None
    has_previous: bool = False  # whether the last step stored its point for a pair
    was_edited: bool = False  # whether the user has ever set the parameters between steps
    shows_average: bool = False  # whether eval() has put the average into the parameters

    @classmethod
    def for_next_step(cls, stored: dict[str, Any]) -> "Progress":
        """A copy without the values that are valid for one step only."""
        progress = cls(**stored)
        progress.converged, progress.estimator_error = False, None
        return progress

    @property
    def passes(self) -> float:
        return self.sample_evaluations / self.num_samples if self.num_samples else float(self.full_evaluations)

    def toss(self, probability: float) -> bool:
        return uniform(self.seed, self.steps) < probability

    def report(self, residual: float, *, exact: bool) -> None:
        """Record the residual at the point where the current step began."""
        self.residual, self.residual_is_exact, self.residual_step = residual, exact, self.steps
