"""How accurate a classifier is, with and without an attack."""

import torch
from torch import Tensor, nn

from ._games import AdversarialTraining


@torch.no_grad()
def logits(model: nn.Module, inputs: Tensor) -> Tensor:
    like = next(model.parameters())
    return torch.cat([model(part.to(like)).cpu() for part in inputs.split(1000)])


def accuracy_under_attack(game: AdversarialTraining, inputs: Tensor, labels: Tensor) -> tuple[dict[str, float], Tensor]:
    """Clean and robust accuracy, and the attacked inputs. A sample is robust only if both versions are right."""
    device = next(game.parameters()).device
    torch.manual_seed(0)
    parts = zip(inputs.split(1000), labels.split(1000))
    attacked = torch.cat(
        [game.attack(x.to(device), y.to(device), game.config.test_attack_steps).cpu() for x, y in parts]
    )
    clean, under_attack = (logits(game.model, each).argmax(1) == labels for each in (inputs, attacked))
    scores = {"clean_accuracy": clean.double().mean(), "robust_accuracy": (clean & under_attack).double().mean()}
    return {name: float(value) for name, value in scores.items()}, attacked
