"""What a check of adversarial training says about the run's health."""

from ...game._robustness import RobustnessCheck
from .diagnosis import Finding

_CURVES = {
    "clean": "held_out_clean",
    "robust": "held_out_robust",
    "robust_loss": "held_out_robust_loss",
    "training_robust": "training_robust",
    "training_robust_loss": "training_robust_loss",
    "under_training_attack": "training_under_own_attack",
}


def points_of(check: RobustnessCheck) -> dict[str, float]:
    return {f"robustness/{tag}": getattr(check, name) for name, tag in _CURVES.items()}


def finding_of(check: RobustnessCheck) -> Finding | None:
    if check.is_at_chance():
        return Finding(
            False,
            f"The model is at chance: it gets {check.clean:.0%} of clean held-out samples right, and always guessing "
            f"one class gets {check.majority:.0%}. Lower epsilon, or let it rise more slowly with a longer ramp.",
            "at chance",
        )
    if check.has_weak_attack():
        return Finding(
            False,
            f"The training attack has become too weak: the model withstands it on {check.under_training_attack:.0%} of "
            f"training samples, and PGD on only {check.training_robust:.0%}. Go back to earlier weights, and give the "
            "attack more steps.",
            "weak attack",
        )
    if check.is_overfitted():
        return Finding(
            False,
            f"The model overfits: it is robust on {check.training_robust:.0%} of training samples, and on "
            f"{check.robust:.0%} of held-out ones. Raise anchor_pull or weight decay, or add data.",
            "robust overfitting",
        )
    return None
