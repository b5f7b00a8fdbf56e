"""When a solve has converged, and the words for how it ended."""

import math
from dataclasses import dataclass

_BOUND = 1e-8  # on the relative gap
_USUAL_RESIDUAL = 1e-6


@dataclass(frozen=True)
class Goal:
    """The *relative gap*, how far the loss is from the optimum as a share of its size, has no units, and must always
    be small. The residual has the problem's units, and counts if the caller gave a `tol`.

    Attributes:
        aim: the gap at which a solve without `tol` may stop. It is below the `bound`, which decides the verdict.
    """

    tol: float | None
    max_epochs: float
    aim: float = 1e-12

    @property
    def bound(self) -> float:
        return max(_BOUND, self.aim) if self.tol is None else min(max(self.tol, _BOUND), 1e-3)

    @property
    def close(self) -> float:
        """The gap to reach where steps gain digits fast."""
        return max(self.aim, self.bound**2)

    def is_met(self, residual: float, gap: float) -> bool:
        return gap <= self.bound and (self.tol is None or residual <= self.tol)

    def is_ample(self, residual: float, gap: float) -> bool:
        """Whether to stop. Without `tol`, a few more digits are worth a small residual in everyday units."""
        if self.tol is not None:
            return self.is_met(residual, gap)
        return gap <= self.aim and (residual <= _USUAL_RESIDUAL or gap <= 1e-6 * self.aim)

    def rank(self, residual: float, gap: float) -> tuple[float, float]:
        """Lower for a better point. The residual decides if the gap is small enough, or too large to trust."""
        return min(max(gap, self.close), 1e-2), residual

    def scale(self, loss: float, terms: float, first_gain: float) -> float:
        """What a gap is measured against: the loss, or its `terms` in the parameters if a constant dwarfs those.

        Under a `tol`, a loss that vanishes is taken as a millionth of what was to gain at the start.
        """
        return max(min(loss, terms + 1e-16 * loss), 0.0 if self.tol is None else 1e-6 * first_gain)

    def message(self, residual: float, gap: float, epochs: float, cause: str | None = None) -> str:
        """`cause` says what is wrong with the problem, if that is known."""
        of_gap = f"{gap:.1e}" if math.isfinite(gap) else "unknown"
        asked = "" if self.tol is None else f" against tol={self.tol:g}"
        measures = (
            f"The relative gap is {of_gap} against a bound of {self.bound:g}, and the residual {residual:.1e}{asked}."
        )
        if cause is None and self.is_met(residual, gap):
            return f"Converged. {measures}" if self.tol is None else f"Reached tol={self.tol:g}. {measures}"
        if cause is not None:
            return f"Not solved. {cause} {measures}"
        if epochs >= self.max_epochs:
            return f"Ran out of budget after {epochs:.0f} epochs, at the best point found. Raise max_epochs. {measures}"
        remedy = "Raise tol, or leave it out." if gap <= self.bound else "Centre the features, or add a ridge."
        return f"Stopped, because rounding error allows no more progress. {remedy} {measures}"
