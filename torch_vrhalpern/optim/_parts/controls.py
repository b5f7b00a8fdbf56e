"""The rules by which the self-tuning methods set their step, their refreshes and their anchor.

Each rule is a record of plain numbers, so that a state dict can hold it. Lengths and sizes are Euclidean for VRHalpern,
and those of the metric for VRHalpernCurvature.
"""

import math
from dataclasses import dataclass, fields, is_dataclass
from typing import Any, NamedTuple, TypeVar

from .schedules import restart_due

UNKNOWN = -1.0
_LONGEST_STEP = 1e6  # in a metric, where 1 is right
_WINDOW = 20  # steps, in which a run should gain without the anchor's pull
_CIRCLING = 1 / 3  # the cosine between a move and the change in F below which the pull gains more than it costs
_Rules = TypeVar("_Rules", bound="Rules")


@dataclass
class Rules:
    """The state of all a method's rules, which is stored in its first parameter group."""

    def encode(self) -> dict[str, Any]:
        return {name: dict(vars(value)) if is_dataclass(value) else value for name, value in vars(self).items()}

    @classmethod
    def decode(cls: type[_Rules], stored: dict[str, Any]) -> _Rules:
        kinds: dict[str, Any] = {each.name: each.default_factory for each in fields(cls)}
        return cls(**{name: kinds[name](**each) if isinstance(each, dict) else each for name, each in stored.items()})


def batches_in_a_pass(num_samples: int, batch_size: int) -> int:
    """n / b, or 0 if a pair would cost over half as much as a full pass, which should then take its place."""
    batches = num_samples // batch_size
    return batches if batches >= 4 else 0


def next_step(step: float, target: float, lipschitz: float) -> float:
    """eta = target / L. It grows by half at most, since L is known only as far as the last moves went."""
    return min(target / lipschitz if lipschitz else math.inf, 1.5 * step)


class Turn(NamedTuple):
    """A move between two points at which the operator is known exactly, and the operator's change."""

    product: float  # <move, change>
    move: float  # the norm of each
    change: float
    point: float
    operator: float

    def cosine(self, rounding: float) -> float:
        """It is negative only if the game is not monotone, and never through rounding."""
        cosine = self.product / self.move / self.change if self.move * self.change > 0 else 1.0
        least = math.sqrt(rounding)
        return cosine if self.change > least * self.operator and self.move > least * self.point else abs(cosine)


def is_circling(cosine: float) -> bool:
    return cosine < _CIRCLING


def shows_non_monotone(least_cosine: float) -> bool:
    return least_cosine < -0.01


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
        self.value = min(next_step(self.value, self.target, lipschitz), _LONGEST_STEP)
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
            self.circling = is_circling(cosine) and sum(lengths) > 1.2 * max(lengths)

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
