"""How accurate a classifier is, with and without an attack."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from ..._files.pieces import piece_size
from ..._files.samples import Samples
from ..._runtime.replay import seeded
from ._attack import bounds_of, pgd
from ._models import attacked_in_units

Attack = Callable[[Tensor, Tensor], Tensor]


@torch.no_grad()
def logits(model: nn.Module, inputs: Tensor) -> Tensor:
    like = next(model.parameters())
    return torch.cat([model(part.to(like)).cpu() for part in inputs.split(1000)])


def guesses(model: nn.Module, samples: Samples) -> Tensor:
    found = torch.empty(len(samples), dtype=torch.long)
    for rows in torch.arange(len(samples)).split(piece_size(samples.shape)):
        found[rows] = logits(model, samples[rows]).argmax(1)
    return found


def accuracy_under_attack(model: nn.Module, samples: Samples, labels: Tensor, attack: Attack) -> dict[str, float]:
    """Clean and robust accuracy. A sample is robust only if both versions are right."""
    device = next(model.parameters()).device
    clean = guesses(model, samples) == labels
    robust = clean.clone()
    with seeded(0, model.parameters()):
        for rows in clean.nonzero()[:, 0].split(piece_size(samples.shape)) if clean.any() else ():
            attacked = attack(samples[rows].to(device), labels[rows].to(device))
            robust[rows] = logits(model, attacked).argmax(1) == labels[rows]
    return {"clean_accuracy": float(clean.double().mean()), "robust_accuracy": float(robust.double().mean())}


def by_pgd(model: nn.Module, epsilon: float, norm: str, steps: int, is_relative: bool = False) -> Attack:
    model, unit = attacked_in_units(model, is_relative)
    return lambda x, y: unit * pgd(model, x / unit, y, epsilon, norm=norm, steps=steps, bounds=bounds_of(x))


def by_autoattack(model: nn.Module, epsilon: float, norm: str, classes: int) -> Attack:
    """Croce and Hein's ensemble, for images."""
    try:
        from pyautoattack import AutoAttack
    except ImportError:
        raise ValueError("AutoAttack is not installed. Run `pip install torch-vrhalpern[autoattack]`.") from None
    attacks = (
        ["apgd-ce", "apgd-t", "fab-t", "square"] if classes > 3 else ["apgd-ce", "fab-t", "square"]
    )  # apgd-t needs 4
    device = next(model.parameters()).device
    ensemble = AutoAttack(
        model, attacks=attacks, device=device, eps=epsilon, norm=norm.title(), seed=0, version="custom"
    )
    # These make it the standard version, with no more targets than there are other classes.
    ensemble.apgd.n_restarts = ensemble.fab.n_restarts = ensemble.apgd_targeted.n_restarts = 1
    ensemble.fab.n_target_classes = ensemble.apgd_targeted.n_target_classes = min(9, classes - 1)
    return lambda x, y: ensemble.run_standard_evaluation(x, y, batch_size=len(x))[0]


def accuracy_by_group(model: nn.Module, samples: Samples, labels: Tensor, groups: Tensor | None) -> dict[str, float]:
    """Without groups, the classes are the groups."""
    right, groups = (guesses(model, samples) == labels).double(), labels if groups is None else groups
    worst = min(float(right[groups == group].mean()) for group in groups.unique())
    return {"clean_accuracy": float(right.mean()), "worst_group_accuracy": worst}
