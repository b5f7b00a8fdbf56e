"""The state of the self-tuning VRHalpern's rules: its step, its run from the anchor, and its stalls."""

import math
from dataclasses import dataclass, field

from .._parts.controls import Rules, next_step
from .stalls import Stalls

_TARGET = 0.2  # of eta L
_DECAY = 0.95  # of the running mean of L^2, in each step


def pairs_in_a_run(batches: int) -> int:
    """They cost 0.6 of a refresh. On large data they are fewer, since the estimate's error soon limits a run."""
    return max(2, int(min(0.3 * batches, 5 * math.sqrt(batches)))) if batches else 0


@dataclass
class MeasuredStep:
    """eta follows the root mean square of the Lipschitz constants that the last moves met on their batches.

    Attributes:
        target: of eta L. A setback halves it, and it recovers by a tenth at each refresh.
    """

    value: float = 0.0
    target: float = _TARGET
    squares: float = 0.0  # a decaying sum, and that of its weights
    weight: float = 0.0

    @property
    def lipschitz(self) -> float:
        return math.sqrt(self.squares / self.weight) if self.weight else 0.0

    def note(self, lipschitz: float | None) -> None:
        """None stands for a move that was too short to measure."""
        if lipschitz is not None:
            self.squares, self.weight = _DECAY * self.squares + lipschitz * lipschitz, _DECAY * self.weight + 1
        self.value = next_step(self.value, self.target, self.lipschitz)

    def recover(self) -> None:
        self.target = min(_TARGET, 1.1 * self.target)

    def go_back(self, to: "MeasuredStep", shorten: bool) -> None:
        """Forget what was measured since `to`, in a region that the run has left."""
        self.value, self.squares, self.weight = to.value, to.squares, to.weight
        if shorten:
            self.target /= 2
            self.value = to.value = to.value / 2


@dataclass
class Controls(Rules):
    """All the rules' state.

    Attributes:
        size: how many entries the parameters had in the last step; 0 before the first.
        points: how many refreshes have entered the mixture's tables since they were last cleared.
        from_mixture: whether this run began at a mixture, where F was predicted and not evaluated.
    """

    size: int = 0
    points: int = 0
    from_mixture: bool = False
    circling: bool = True
    step: MeasuredStep = field(default_factory=MeasuredStep)
    step_at_best: MeasuredStep = field(default_factory=MeasuredStep)
    stalls: Stalls = field(default_factory=Stalls)
