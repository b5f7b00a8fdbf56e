"""When a solve has converged, and the words for how it ended. No method gives a verdict of its own."""

import enum
import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .._runtime.vectors import Prox
from ..prox import SquaredL2

EXACT = 1e-12  # a point that solves a problem whose terms differ by this share is as good as float64 allows
_BOUND = 1e-8  # on the relative gap
_USUAL_RESIDUAL = 1e-6

NOT_MONOTONE = (
    "The game is not monotone: between two points, the operator changed against the move, as it does where a player's "
    "loss is not convex in its own parameters."
)


class Status(enum.Enum):
    """Why a method has stopped. After the last four, the next method is tried."""

    CONVERGED = enum.auto()
    OUT_OF_BUDGET = enum.auto()
    ROUNDING = enum.auto()  # allows no more progress
    INFEASIBLE = enum.auto()
    UNBOUNDED = enum.auto()
    INFEASIBLE_OR_UNBOUNDED = enum.auto()
    NO_MINIMUM = enum.auto()
    NOT_MONOTONE = enum.auto()
    OVERFLOW = enum.auto()
    DRIFTING = enum.auto()  # without a gain, which suggests that there is no solution and does not prove it
    UNBALANCED = enum.auto()  # not monotone, but it may be once each player's loss is rescaled
    STALLED = enum.auto()
    UNSUITABLE = enum.auto()  # for this method

    @property
    def is_final(self) -> bool:
        return self not in (Status.DRIFTING, Status.UNBALANCED, Status.STALLED, Status.UNSUITABLE)


_RAN_OFF = "The player {player!r} ran off without end, so there is no solution: "
_FAULTS = {  # which overrule a small gap
    Status.INFEASIBLE: _RAN_OFF
    + "the constraints are infeasible, if that player holds their multipliers. Loosen them.",
    Status.UNBOUNDED: _RAN_OFF + "the loss is unbounded below. Add a constraint or a ridge.",
    Status.INFEASIBLE_OR_UNBOUNDED: _RAN_OFF + "the constraints are infeasible, or a loss is unbounded. Loosen the "
    "constraints, or add a ridge.",
    Status.NO_MINIMUM: "The loss has fallen below 1e-8 of its start and goes on falling, as it does on classes that a "
    "plane separates, where there is no solution at finite weights. Add a ridge.",
    Status.OVERFLOW: "The solution is too large for the parameters' dtype. Use float64.",
    Status.NOT_MONOTONE: NOT_MONOTONE + " Check the signs of the losses, start elsewhere, or train it with fit().",
}
_OBSTACLES = {
    Status.UNBALANCED: "The game is not monotone as it is given: either a loss is not convex in its player's "
    "parameters, or the players' losses are on very different scales. Check their signs, and scale them alike.",
    Status.DRIFTING: "The residual stopped falling while the player {player!r} ran off. That happens if the "
    "constraints are infeasible or a loss is unbounded, but also if the players' units are very unequal. Check those, "
    "or add a ridge.",
    Status.STALLED: "The residual stopped falling, as it does under noise, at a kink in the loss that was not "
    "restated, or if features are nearly equal. Call game.eval() to turn noise off, write the kink with abs, relu, "
    "clamp, maximum or where, or add a ridge.",
}


def ran_off(maximises: bool | None) -> Status:
    """Multipliers are the ones that maximise. `maximises` is None unless the game is zero-sum or has one player."""
    if maximises is None:
        return Status.INFEASIBLE_OR_UNBOUNDED
    return Status.INFEASIBLE if maximises else Status.UNBOUNDED


def largest_gap(
    error: float, force: float, value: Tensor, resolvent: Prox | None, scale: float, curvature: float = 0.0
) -> float:
    """How large the relative gap in one parameter can be, whatever the curvature that a method has seen.

    Along two nearly equal features the curvature is too slight for a first-order method to see, and a tiny gradient
    can stand for a large gap. So a parameter must be exact, unless a ridge or a bounded set limits that gap.

    Args:
        error: the backward error, which is `force` over the size of the terms that it is made of.
        force: the norm of the gradient plus the subgradient.
        scale: the size of the loss.
        curvature: a known lower bound on the Hessian's eigenvalues, which counts as a ridge.
    """
    if error <= EXACT or _is_confined(value, resolvent):
        return error**2
    ridge = curvature + (resolvent.weight if isinstance(resolvent, SquaredL2) else 0.0)
    return max(error**2, force**2 / (2 * ridge * scale)) if ridge and scale else math.inf


def _is_confined(value: Tensor, resolvent: Prox | None) -> bool:
    """Whether the resolvent keeps the parameter within a thousand times its size."""
    if resolvent is None or not value.any():
        return False
    size = float(value.abs().max())
    far = 1e6 * size * torch.randn(value.shape, generator=torch.Generator().manual_seed(0)).to(value)
    return all(float(resolvent(end, 1e-300).abs().max()) <= 1e3 * size for end in (-far, far))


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

    def should_stop(self, residual: float, gap: float) -> bool:
        """Whether to stop. Without `tol`, a few more digits are worth a small residual in everyday units."""
        if self.tol is not None:
            return self.is_met(residual, gap)
        return gap <= self.aim and (residual <= _USUAL_RESIDUAL or gap <= 1e-6 * self.aim)

    def rank(self, residual: float, gap: float) -> tuple[bool, float, float]:
        """Lower for a better point. One that meets the goal comes first, and then one with a smaller gap.

        The residual decides if the gap is small enough, or too large to trust.
        """
        return not self.is_met(residual, gap), min(max(gap, self.close), 1e-2), residual

    def scale(self, loss: float, terms: float, first_gain: float) -> float:
        """What a gap is measured against: the loss, or its `terms` in the parameters if a constant dwarfs those.

        Under a `tol`, a loss that vanishes is taken as a millionth of what was to gain at the start.
        """
        return max(min(loss, terms + 1e-16 * loss), 0.0 if self.tol is None else 1e-6 * first_gain)

    def verdict(self, status: Status, residual: float, gap: float, epochs: float, player: str) -> tuple[bool, str]:
        """Whether the point has converged, and the message. `player` is the one that ran off, if any did."""
        of_gap = f"{gap:.1e}" if math.isfinite(gap) else "unknown"
        asked = "" if self.tol is None else f" against tol={self.tol:g}"
        measures = (
            f"The relative gap is {of_gap} against a bound of {self.bound:g}, and the residual {residual:.1e}{asked}."
        )
        if status in _FAULTS:
            return False, f"Not solved. {_FAULTS[status].format(player=player)} {measures}"
        if self.is_met(residual, gap):
            return True, f"Converged. {measures}" if self.tol is None else f"Reached tol={self.tol:g}. {measures}"
        if status in _OBSTACLES and gap > self.bound:
            return False, f"Not solved. {_OBSTACLES[status].format(player=player)} {measures}"
        if epochs >= self.max_epochs:
            words = f"Ran out of budget after {epochs:.0f} epochs, at the best point found. Raise max_epochs."
            return False, f"{words} {measures}"
        remedy = "Raise tol, or leave it out." if gap <= self.bound else "Centre the features, or add a ridge."
        return False, f"Stopped, because rounding error allows no more progress. {remedy} {measures}"
