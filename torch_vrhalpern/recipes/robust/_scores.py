"""How accurate a classifier is, with and without an attack."""

import torch
from torch import Tensor, nn

from .._pieces import piece_size
from .._samples import Samples
from ._games import AdversarialTraining


@torch.no_grad()
def logits(model: nn.Module, inputs: Tensor) -> Tensor:
    like = next(model.parameters())
    return torch.cat([model(part.to(like)).cpu() for part in inputs.split(1000)])


def guesses(model: nn.Module, samples: Samples) -> Tensor:
    found = torch.empty(len(samples), dtype=torch.long)
    for rows in torch.arange(len(samples)).split(piece_size(samples.shape)):
        found[rows] = logits(model, samples[rows]).argmax(1)
    return found


def accuracy_under_attack(game: AdversarialTraining, samples: Samples, labels: Tensor) -> dict[str, float]:
    """Clean and robust accuracy. A sample is robust only if both versions are right."""
    device = next(game.parameters()).device
    torch.manual_seed(0)
    clean = guesses(game.model, samples) == labels
    robust = clean.clone()
    for rows in torch.arange(len(samples)).split(piece_size(samples.shape)):
        attacked = game.attack(samples[rows].to(device), labels[rows].to(device), game.config.test_attack_steps)
        robust[rows] &= logits(game.model, attacked).argmax(1) == labels[rows]
    return {"clean_accuracy": float(clean.double().mean()), "robust_accuracy": float(robust.double().mean())}


def accuracy_by_group(model: nn.Module, samples: Samples, labels: Tensor, groups: Tensor | None) -> dict[str, float]:
    """Without groups, the classes are the groups."""
    right, groups = (guesses(model, samples) == labels).double(), labels if groups is None else groups
    worst = min(float(right[groups == group].mean()) for group in groups.unique())
    return {"clean_accuracy": float(right.mean()), "worst_group_accuracy": worst}
