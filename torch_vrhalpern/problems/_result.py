"""What `solve` returns."""

from dataclasses import dataclass

from torch import Tensor

from ..game._constrained import ConstraintReport


@dataclass(frozen=True)
class SolveResult:
    """The best point found, and what was measured there.

    Attributes:
        solution: "x" and "y" in float64; for a GameModule, each parameter by its name.
        residual: |u - J_G(u - F(u))|, which is |F(u)| without resolvents. It has the problem's units. At a kink, F has
            the slopes that were found there.
        converged: whether `relative_gap` is within its bound, and the residual within `tol` if that was given.
        epochs: the work done, in full evaluations of the operator.
        method: what was used.
        message: why it stopped, and what was measured against what.
        value, gap: for a matrix game, y^T A x and the duality gap. The game's value is within `gap` of `value`.
        relative_gap: an estimate of how far the loss is from the optimum, as a share of its size. It has no units.
        constraints, constraints_hold: for a `ConstrainedGame`, its `report`, and whether all of them hold.
    """

    solution: dict[str, Tensor]
    residual: float
    converged: bool
    epochs: float
    method: str
    message: str
    value: float | None = None
    gap: float | None = None
    relative_gap: float | None = None
    constraints: dict[str, ConstraintReport] | None = None
    constraints_hold: bool | None = None
