"""How accurate a classifier is, with and without an attack."""

import torch
from torch import Tensor, nn

from ..._runtime.modes import in_eval_mode
from ..._runtime.replay import seeded
from ...game._attacks import ascend, scale_free_log_odds
from ...game._ball import Ball
from .._audit import threat
from .._audit.case import Case
from .._audit.words import DEVIATIONS, OWN_RANGE, OWN_UNITS, PIXELS
from .._data.data import Data
from .._data.pieces import piece_size
from .._data.samples import Samples, shuffled
from ._config import RobustPlan


@torch.no_grad()
def predictions(model: nn.Module, samples: Samples) -> Tensor:
    like = next(model.parameters())
    return torch.cat([model(piece.to(like)).argmax(1).cpu() for piece in samples.pieces()])


def accuracy_under_pgd(case: Case, steps: int) -> dict[str, float]:
    """A quick look for a curve, with one attack. A sample is robust only if both versions are right."""
    model, size, counts = case.model, piece_size(case.inputs.shape[1:]), torch.zeros(2, dtype=torch.long)
    device = next(model.parameters()).device
    ball = case.ball.copy_on(device)

    def right_and_robust(inputs: Tensor, labels: Tensor) -> Tensor:
        attacked = ascend(lambda each: scale_free_log_odds(model(each), labels), inputs, ball, case.epsilon, steps)
        with torch.no_grad():
            is_right = model(inputs).argmax(1) == labels
            return torch.stack([is_right.sum(), (is_right & (model(attacked).argmax(1) == labels)).sum()]).cpu()

    with seeded(0, model.parameters()), in_eval_mode(model):
        for inputs, labels in zip(case.inputs.split(size), case.labels.split(size)):
            counts += right_and_robust(inputs.to(device), labels.to(device))
    clean, robust = (count / len(case.labels) for count in counts.tolist())
    return {"clean_accuracy": clean, "robust_accuracy": robust}


def accuracy_by_group(model: nn.Module, samples: Samples, labels: Tensor, groups: Tensor | None) -> dict[str, float]:
    """The accuracy in each group, or in each class if there are no groups."""
    right, groups = (predictions(model, samples) == labels).double(), labels if groups is None else groups
    worst = min(float(right[groups == group].mean()) for group in groups.unique())
    return {"clean_accuracy": float(right.mean()), "worst_group_accuracy": worst}


def case_on_test_split(
    plan: RobustPlan, model: nn.Module, deviation: Tensor, data: Data, count: int | None, seed: int = 0
) -> Case:
    """A run's model under its own kind of attack, on this many test samples. `deviation` is that of each input."""
    assert data.test is not None and data.test_labels is not None
    rows, shape = shuffled(len(data.test), seed)[:count].sort().values, data.test.shape
    fixed = threat.fixed_in(plan.fixed, shape, data.columns)
    ball = Ball.of(shape, plan.norm, std=1 / deviation if plan.relative_epsilon else None, fixed=fixed)
    units = PIXELS if data.is_images else DEVIATIONS if plan.relative_epsilon else OWN_UNITS
    units = OWN_RANGE if data.has_guessed_units else units
    names = data.class_names, threat.input_names(data.columns)
    notes = threat.notes_on(fixed, data.columns)
    return Case(model, data.test[rows], data.test_labels[rows], ball, plan.epsilon, units, *names, notes)
