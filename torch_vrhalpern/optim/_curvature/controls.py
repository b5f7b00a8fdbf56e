"""The state of VRHalpernCurvature's rules, and the rule by which it rebuilds its metric."""

import math
from dataclasses import dataclass, field

from .._parts.controls import Refreshes, Restarts, Rules, StepSize


@dataclass
class Rebuilds:
    """The metric is rebuilt once the steps have cost as much as a rebuild, or later if it gains little."""

    damping: float = 1e-4
    samples: int = 0  # from which the curvature is taken
    cost: float = 0.0  # of the last one, in gradients of single samples
    patience: float = 1.0
    at_step: int = 0
    at_evaluations: int = 0
    at_residual: float = 0.0
    has_leader: bool = True
    first_player: int = 0
    first_path: float = 0.0  # the sum of its squared moves in this metric
    other_paths: float = 0.0
    count: int = 0

    def due(self, steps: int, evaluations: int) -> bool:
        return (
            steps - self.at_step >= 4 * self.patience and evaluations - self.at_evaluations >= self.cost * self.patience
        )

    def note_move(self, lengths: list[float]) -> None:
        self.first_path += lengths[self.first_player] ** 2
        self.other_paths += sum(length**2 for number, length in enumerate(lengths) if number != self.first_player)

    def prepare(self, residual: float, fit: float, circling: bool) -> None:
        """Learn from how the old metric did. More damping slows the first player, and so speeds up the others."""
        self.patience = 1.0 if residual < self.at_residual / 5 else 1.5 * self.patience
        if fit < 0.2:
            self.samples = min(2 * self.samples, 2**40)
        if not self.has_leader and self.first_path > 0 and self.other_paths > 0:
            factor = min(10.0, max(0.1, math.sqrt(self.other_paths / self.first_path)))
        elif fit < 0.05:
            factor = 10.0
        elif fit < 0.2 or circling or not self.has_leader:
            factor = 1.0
        else:
            factor = 0.1
        self.first_path = self.other_paths = 0.0
        self.damping = min(1e3, max(1e-14, factor * self.damping))


@dataclass
class Controls(Rules):
    """All the rules' state.

    Attributes:
        size: how many entries the parameters had in the last step; 0 before the first metric.
    """

    size: int = 0
    projected: bool = False
    step: StepSize = field(default_factory=StepSize)
    refreshes: Refreshes = field(default_factory=Refreshes)
    restarts: Restarts = field(default_factory=Restarts)
    rebuilds: Rebuilds = field(default_factory=Rebuilds)
