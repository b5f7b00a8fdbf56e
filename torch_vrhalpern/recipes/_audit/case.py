"""One audit, from a model and samples that are ready for it to the report."""

import dataclasses
import math
from collections.abc import Callable

import torch
from scipy.stats import binomtest
from torch import Tensor, nn

from ..._runtime.replay import seeded
from ...game._ball import Ball
from .autoattack import autoattacked, require_autoattack
from .cascade import Cascade
from .examples import Examples
from .report import AuditReport, ClassScores
from .searches import Found
from .target import Target, under_attack

_SMALLER, _LARGER = (0.75, 0.5, 0.25), (1.5, 2.0)  # the curve's points, over the audited epsilon
_PLOTTED = 300  # further vectors, which are only drawn
_PROBED, _SHOWN = 64, 10  # samples


@dataclasses.dataclass(frozen=True)
class Case:
    """A model and its samples, ready to be attacked.

    Attributes:
        model: takes the `inputs`, which for pictures are from 0 to 1.
        units: in words, what epsilon counts in.
        class_names: by the model's numbers. Further classes go by their number.
        input_names: of a table's inputs.
    """

    model: nn.Module
    inputs: Tensor
    labels: Tensor
    ball: Ball
    epsilon: float
    units: str
    class_names: list[str]
    input_names: list[str] = dataclasses.field(default_factory=list)
    notes: list[str] = dataclasses.field(default_factory=list)
    warnings: list[str] = dataclasses.field(default_factory=list)

    @property
    def device(self) -> torch.device:
        return next((each.device for each in self.model.parameters()), torch.device("cpu"))

    def name_of(self, number: int) -> str:
        return self.class_names[number] if 0 <= number < len(self.class_names) else str(number)


def audited(
    case: Case,
    device: torch.device,
    steps: int,
    *,
    seed: int = 0,
    autoattack: bool = False,
    has_curve: bool = True,
    on_attack: Callable[[str, float], object] | None = None,
) -> AuditReport:
    """`on_attack` is given each attack's name and the robust accuracy so far."""
    if autoattack:
        require_autoattack()
        if case.inputs.dim() != 4 or not (case.ball.unit == 1).all():
            raise ValueError("AutoAttack is for pictures whose pixels may all change. Leave autoattack out.")
    with under_attack(case.model, device) as model, seeded(seed, [torch.empty(0, device=device)]):
        inputs, labels = case.inputs.clone(), case.labels.clone()  # which may have been made in inference mode
        ball = case.ball.copy_on(device)
        target = Target(model, inputs[:: math.ceil(len(inputs) / _PROBED)].to(device))
        if target.mixes_samples:
            raise ValueError(
                "The model's answer for a sample depends on the rest of its batch, as under BatchNorm without running "
                "statistics, so no figure holds for a single input. Give it running statistics."
            )
        if labels.max() >= target.classes:
            raise ValueError(
                f"The data has the label {int(labels.max())}, and the model knows {target.classes} classes. Number the "
                "classes from 0, as the model does."
            )
        cascade = Cascade(target, ball, case.epsilon, inputs, labels)
        cascade.on_attack = on_attack
        cascade.run(steps)
        if autoattack and case.epsilon:
            _add_autoattack(cascade)
        return _report(case, cascade, _curve(cascade, steps) if has_curve else [])


def answers_to(case: Case, device: torch.device) -> tuple[Tensor, int]:
    """The model's class for each clean sample, and its number of classes."""
    with under_attack(case.model, device) as model, seeded(0, [torch.empty(0, device=device)]):
        target = Target(model, case.inputs[:: math.ceil(len(case.inputs) / _PROBED)].to(device))
        return Cascade(target, case.ball.copy_on(device), 0.0, case.inputs, case.labels).predictions, target.classes


def _add_autoattack(cascade: Cascade) -> None:
    target, ball = cascade.target, cascade.ball
    if not target.is_differentiable:
        cascade.warnings.append("AutoAttack needs gradients, and was not run.")
        return

    def attack(pictures: Tensor, labels: Tensor, _: Tensor) -> Found:
        attacked = autoattacked(target.logits, pictures, labels, cascade.epsilon, ball.norm, target.classes)
        return Found(ball.projected(attacked - pictures, cascade.epsilon), Found.nothing(pictures).margins)

    cascade.attack("AutoAttack", attack)


def _share(flags: Tensor) -> float:
    return int(flags.sum()) / len(flags)


def _curve(cascade: Cascade, steps: int) -> list[tuple[float, float]]:
    points = {0.0: _share(cascade.predictions == cascade.labels), cascade.epsilon: _share(cascade.survives)}
    for factors in (_SMALLER, _LARGER) if cascade.epsilon else ():
        latest = cascade
        for factor in factors:
            latest = latest.at(factor * cascade.epsilon, steps)
            points[latest.epsilon] = _share(latest.survives)
    return sorted(points.items())


def _interval(flags: Tensor) -> tuple[float, float]:
    low, high = binomtest(int(flags.sum()), len(flags)).proportion_ci(method="wilson")
    return float(low), float(high)


def _report(case: Case, cascade: Cascade, curve: list[tuple[float, float]]) -> AuditReport:
    labels, is_robust = cascade.labels, cascade.survives
    is_right, by_class = cascade.predictions == labels, {}
    for number in labels.unique().tolist():
        rows = labels == number
        by_class[case.name_of(number)] = ClassScores(int(rows.sum()), _share(is_right[rows]), _share(is_robust[rows]))
    notes = list(case.notes)
    if cascade.target.gives_probabilities:
        notes.append("The model's outputs were taken as probabilities.")
    return AuditReport(
        clean=_share(is_right),
        robust=_share(is_robust),
        interval=_interval(is_robust),
        clean_interval=_interval(is_right),
        warnings=[*case.warnings, *_doubts(cascade, is_right), *cascade.warnings],
        samples=len(labels),
        epsilon=case.epsilon,
        norm=case.ball.norm,
        units=case.units,
        by_class=by_class,
        curve=curve,
        attacks=cascade.broken,
        notes=notes,
        _examples=_examples(case, cascade, is_right),
    )


def _doubts(cascade: Cascade, is_right: Tensor) -> list[str]:
    doubts, counts = [], cascade.labels.bincount()
    if failed := int((cascade.predictions < 0).sum()):
        doubts.append(f"The model returns NaN for {failed:,} clean samples, which count as errors.")
    majority = int(counts.max()) / int(counts.sum())
    if majority < 1 and len(is_right) >= 20 and _interval(is_right)[0] <= majority:
        doubts.append(
            f"The model is at chance: its clean accuracy, {_share(is_right):.1%}, is not clearly above the "
            f"{majority:.1%} of always guessing one class. Check the classes' order and the normalisation, or, if it "
            "was trained at this epsilon, train it longer or at a smaller one."
        )
    return doubts


def _examples(case: Case, cascade: Cascade, is_right: Tensor) -> Examples:
    """Broken samples first, and then survivors under the strongest change that was tried."""
    broken, survivors = (is_right & ~cascade.survives).nonzero()[:, 0], cascade.survives.nonzero()[:, 0]
    broken = _spread_over(broken, max(_SHOWN - 3, _SHOWN - len(survivors)))
    rows = torch.cat([broken, _spread_over(survivors, _SHOWN - len(broken))])
    if not len(rows):
        rows = _spread_over(torch.arange(len(is_right)), _SHOWN)
    shown = len(rows)
    if cascade.inputs.dim() == 2:
        rows = torch.cat([rows, _spread_over(torch.arange(len(is_right)), _PLOTTED)])
    clean = cascade.inputs[rows]
    attacked = cascade.on_device(cascade.ball.applied, clean, cascade.found.changes[rows])
    numbers = cascade.labels[rows], cascade.predictions[rows], cascade.on_device(cascade.target.predictions, attacked)
    labels, before, after = ([case.name_of(number) for number in each[:shown].tolist()] for each in numbers)
    return Examples(clean, attacked, labels, before, after, case.input_names)


def _spread_over(rows: Tensor, count: int) -> Tensor:
    return rows[torch.linspace(0, max(0, len(rows) - 1), min(count, len(rows))).long()]
