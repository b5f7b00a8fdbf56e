"""Accuracies that show how adversarial training is going, and what they mean."""

import math
from typing import NamedTuple

_WEAK, _VERY_WEAK = 0.15, 0.3  # shares of samples that only the stronger attack breaks
_OVERFITTED = 0.6  # the held-out samples' loss less the training samples'


class RobustnessCheck(NamedTuple):
    """What `AdversarialGame.check` returns. Pass it to `TensorBoardLogger.robustness`.

    Attributes:
        clean, robust: the accuracy on held-out samples, without an attack and under PGD.
        robust_loss: their mean cross-entropy under PGD.
        training_robust, training_robust_loss: the same two under PGD, on training samples.
        under_training_attack: that on the same samples under the attack that the model trains against.
        majority: the accuracy on the held-out samples of always guessing one class.
        samples: in the smaller of the two sets.
    """

    clean: float
    robust: float
    robust_loss: float
    training_robust: float
    training_robust_loss: float
    under_training_attack: float
    majority: float
    samples: int

    @property
    def noise(self) -> float:
        """The largest standard error that one of these accuracies can have."""
        return 0.5 / math.sqrt(self.samples)

    def has_weak_attack(self) -> bool:
        """The model has learned to defeat its training attack, and not others: catastrophic overfitting."""
        missed = self.under_training_attack - self.training_robust
        return missed > _VERY_WEAK or missed > max(_WEAK, self.training_robust)

    @property
    def gap(self) -> float:
        """The generalisation gap in robust loss, which is far less noisy than the gap in accuracy."""
        return self.robust_loss - self.training_robust_loss

    def is_overfitted(self) -> bool:
        return self.gap > _OVERFITTED and self.training_robust - self.robust > 2 * self.noise

    def is_at_chance(self) -> bool:
        return self.clean <= self.majority + self.noise * math.sqrt(self.majority * (1 - self.majority)) * 2
