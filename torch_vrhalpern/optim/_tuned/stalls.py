"""Noticing that the residual has stopped falling, and naming the cause."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch

from .._parts.controls import shows_non_monotone

STATIONARY = (
    "The residual is small, but the game is not monotone, so this point is stationary and need not be an equilibrium. "
    "Check the signs of the losses, and that each is convex in its player's parameters."
)


class Stall(NamedTuple):
    """Why a residual has stopped falling.

    Attributes:
        cause: "rounding", "not monotone" or "ill-conditioned".
        message: the cause and the remedy.
    """

    cause: str
    message: str


def stall_of(cause: str, residual: float, dtype: torch.dtype) -> Stall:
    if cause == "rounding":
        name = str(dtype).removeprefix("torch.")
        remedy = "" if dtype == torch.float64 else ", or put the game and its data into float64 with .double()"
        reason = f"which is the rounding error of {name}. Ask for a larger tol{remedy}."
    elif cause == "not monotone":
        reason = (
            "and the game is not monotone: a sign is wrong, a player's loss is not convex in its own parameters, or it "
            "draws noise, as dropout does. Check the signs. For a network, use VRHalpernSOAP."
        )
    else:
        reason = (
            "as it does where features are in very different units, or a loss has a kink. Standardise the features, or "
            "use solve(), which handles both."
        )
    return Stall(cause, f"The residual has stalled at {residual:.1e}, {reason}")


@dataclass
class Stalls:
    """Counts the refreshes since the least residual was last halved, and names the cause of a long wait.

    Attributes:
        least_cosine: between a move and the change in F.
        cause: that of `Stall`, or "".
    """

    least: float = math.inf
    level: float = math.inf
    waited: int = 0
    refreshes: int = 0
    largest_operator: float = 0.0
    least_cosine: float = 0.0
    cause: str = ""

    def note(self, residual: float, rounding_error: float) -> None:
        self.least, self.waited, self.refreshes = min(self.least, residual), self.waited + 1, self.refreshes + 1
        if residual < self.level / 2:
            self.level, self.waited, self.cause = residual, 0, ""
        elif self.cause:
            return
        elif self.waited >= 15 and self.least <= rounding_error:
            self.cause = "rounding"
        elif self.waited >= 30 and shows_non_monotone(self.least_cosine):
            self.cause = "not monotone"
        elif self.waited >= max(100, self.refreshes / 2):
            self.cause = "ill-conditioned"
