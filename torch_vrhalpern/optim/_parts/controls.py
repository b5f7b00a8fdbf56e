"""The rules by which VRHalpernCurvature sets its step, its refreshes, its anchor and its metric.

Each rule is a record of plain numbers, so that a state dict can hold it. Lengths and sizes are those of the metric.
"""

import math
from dataclasses import asdict, dataclass, field
from typing import Any

from .schedules import restart_due

UNKNOWN = -1.0
_LONGEST_STEP = 1e6
_WINDOW = 20  # steps, in which a run should gain without the anchor's pull
_CIRCLING = 1 / 3  # the cosine between a move and the change in F below which the pull gains more than it costs


@dataclass
class StepSize:
    """eta follows 1 / L, with L the Lipschitz constant that the last move met.

    Attributes:
        target: of eta L. A reflected step is stable up to 1/2, and a gradient step of one player up to 2.
    """

    target: float = 1.0
    value: float = 1.0
    log_sum: float = 0.0  # of the accepted steps since the metric was made
    accepted: int = 0

    def adapt(self, lipschitz: float) -> bool:
        """Set the next step. Returns False if the last one was too long, and must be taken back."""
        suited = self.target / lipschitz if lipschitz else math.inf
        if self.value > 1.8 * suited:
            self.value = max(suited, self.value / 10)
            return False
        self.log_sum, self.accepted = self.log_sum + math.log(self.value), self.accepted + 1
        self.value = min(suited, 1.5 * self.value, _LONGEST_STEP)
        return True

    def fit_of_metric(self) -> float:
        """The typical step over the target: about 1 if the metric bounds the curvature, and less if it misses some."""
        return math.exp(self.log_sum / max(self.accepted, 1)) / self.target

    def begin_again(self) -> None:
        self.value, self.log_sum, self.accepted = min(self.target, 10 * self.value), 0.0, 0


@dataclass
class Refreshes:
    """PAGE's coin is replaced by a budget: the estimate is renewed before its error reaches half the residual."""

    noise: float = UNKNOWN  # the estimate's squared error for each unit of squared move, as measured at refreshes
    path: float = 0.0  # the sum of the squared moves since the last refresh
    pairs: int = 0  # since then
    residual: float = 0.0  # at the last point
    count: int = 0

    def due(self, move: float, most_pairs: int) -> bool:
        if self.noise == UNKNOWN or self.pairs >= most_pairs:
            return True
        return self.noise * (self.path + move**2) > (self.residual / 2) ** 2

    def wants_measurement(self) -> bool:
        """Whether a refresh should come with a pair, whose error it then shows."""
        return self.noise == UNKNOWN or self.pairs > 0 or self.count % 8 == 0

    def note_pair(self, move: float) -> None:
        self.path, self.pairs = self.path + move**2, self.pairs + 1

    def note_refresh(self, error: float | None) -> None:
        if error is not None and self.path > 0:
            self.noise = max(error**2 / self.path, self.noise / 2)
        self.path, self.pairs, self.count = 0.0, 0, self.count + 1


@dataclass
class Restarts:
    """Decides when the anchor is restarted, and whether it pulls.

    Where the players circle, it pulls, as in Halpern's iteration. Where they creep one way a pull would slow them, and
    each run begins instead with a push away from the old anchor, which is Nesterov's momentum over whole runs.

    Attributes:
        least_cosine: between a move and the change in F + G. It is negative only if the game is not monotone.
    """

    pulling: bool = False
    circling: bool = False
    pushes: int = 0  # in a row
    at_anchor: float = UNKNOWN  # the residual there
    last: float = 0.0
    least_cosine: float = 0.0

    def note_turn(self, cosine: float, lengths: list[float]) -> None:
        """Record the cosine of the move since the anchor. Noise lowers it too, but then only one player moves much."""
        if self.at_anchor != UNKNOWN:
            self.least_cosine = min(self.least_cosine, cosine)
            self.circling = cosine < _CIRCLING and sum(lengths) > 1.2 * max(lengths)

    def due(self, residual: float, k: int, downhill: bool) -> bool:
        """Note an exact residual, k steps from the anchor. Returns whether the anchor moves here.

        `downhill` says whether F + G still points the way that the run has gone.
        """
        if self.at_anchor == UNKNOWN:
            self.at_anchor = self.last = residual
            return True
        has_gained, self.last = restart_due(residual, self.at_anchor, self.last), residual
        if not has_gained and (self.pulling or k < _WINDOW):
            return False
        is_slow = k >= _WINDOW
        self.pulling, self.at_anchor = is_slow and self.circling, residual
        self.pushes = self.pushes + 1 if is_slow and downhill and not self.circling else 0
        return True

    def push(self) -> float:
        """The momentum of a restart, as a fraction of the move since the previous one."""
        return self.pushes / (self.pushes + 3)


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
class Controls:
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

    def encode(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def decode(cls, stored: dict[str, Any]) -> "Controls":
        kinds = {"step": StepSize, "refreshes": Refreshes, "restarts": Restarts, "rebuilds": Rebuilds}
        return cls(**{name: kinds[name](**value) if name in kinds else value for name, value in stored.items()})
