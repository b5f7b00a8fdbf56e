"""What `solve` returns."""

from dataclasses import dataclass

from torch import Tensor


@dataclass(frozen=True)
class SolveResult:
    """The best point found, with measures computed afresh at it.

    Attributes:
        solution: "x" and "y" in float64; for a GameModule, each parameter by its name.
        residual: |u - J_G(u - F(u))|, which is |F(u)| without resolvents.
        converged: whether `tol` bounds the residual, and for a matrix game the gap too.
        epochs: the work done, in full evaluations of the operator.
        method: what was used.
        message: why it stopped.
        value, gap: for a matrix game, y^T A x and the duality gap. The game's value is within `gap` of `value`.
    """

    solution: dict[str, Tensor]
    residual: float
    converged: bool
    epochs: float
    method: str
    message: str
    value: float | None = None
    gap: float | None = None


def outcome(converged: bool, error: float, tol: float, epochs: float, max_epochs: float) -> str:
    if converged:
        return f"Reached tol={tol:g}."
    if epochs >= max_epochs:
        return (
            f"Ran out of budget after {epochs:.0f} epochs, at {error:.3g} and short of tol={tol:g}; "
            "this is the best point found. Raise max_epochs or tol."
        )
    return (
        f"Stopped at {error:.3g}, short of tol={tol:g}, because rounding error allows no more progress; "
        "this is the best point found. Raise tol, or rescale the problem."
    )


def stopped(error: float, tol: float, cause: str) -> str:
    return f"Stopped at {error:.3g}, short of tol={tol:g}; this is the best point found. {cause}"
