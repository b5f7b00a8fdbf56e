"""What an audit has found."""

import dataclasses
import os
from pathlib import Path
from typing import Any, NamedTuple

from torch import Tensor

from ...._files.text.strings import printable
from ....training._checkpoint import cannot_write, write_atomically

NO_PROOF = (
    "An attack proves no robustness: a stronger one may break more samples, so the true figure can only be lower."
)


class ClassScores(NamedTuple):
    samples: int
    clean: float
    robust: float


class Examples(NamedTuple):
    """Some samples before and after the attack, with the names of their classes and of the model's answers."""

    clean: Tensor
    attacked: Tensor
    labels: list[str]
    clean_predictions: list[str]
    predictions: list[str]
    input_names: list[str]


def epsilon_in_words(epsilon: float, is_pixels: bool) -> str:
    """8/255 where that is how people write it."""
    levels = round(epsilon * 255)
    is_in_levels = is_pixels and 0 < levels < 51 and abs(epsilon * 255 - levels) < 1e-4
    return f"{levels}/255" if is_in_levels else f"{epsilon:.4g}"


@dataclasses.dataclass(frozen=True)
class AuditReport:
    """What `audit` returns. `print` shows a summary. Accuracies are shares from 0 to 1.

    Attributes:
        clean: the accuracy without an attack.
        robust: the share of samples on which the model is right, clean and under every attack.
        interval, clean_interval: their 95% confidence intervals (Wilson's), which cover the choice of samples only.
        warnings: sentences on anything that makes the figure doubtful.
        samples: how many were audited.
        epsilon, norm, units: the attack's size, and in words what it counts in.
        by_class: for each class's name, its `samples`, and its `clean` and `robust` accuracy.
        curve: pairs of an epsilon and the robust accuracy there. It never rises. Points other than the audited epsilon
            come from a lighter attack.
        attacks: how many samples each attack broke, in their order.
        notes: what was assumed about the model and the data.
    """

    clean: float
    robust: float
    interval: tuple[float, float]
    clean_interval: tuple[float, float]
    warnings: list[str]
    samples: int
    epsilon: float
    norm: str
    units: str
    by_class: dict[str, ClassScores]
    curve: list[tuple[float, float]]
    attacks: dict[str, int]
    notes: list[str]
    _examples: Examples = dataclasses.field(repr=False, compare=False)

    def as_dict(self) -> dict[str, Any]:
        """As plain values, for JSON."""
        fields = {each.name: getattr(self, each.name) for each in dataclasses.fields(self) if each.name != "_examples"}
        lists = {name: list(fields[name]) for name in ("interval", "clean_interval")}
        by_class = {name: scores._asdict() for name, scores in self.by_class.items()}
        return {"format": 1, **fields, **lists, "by_class": by_class, "curve": [list(point) for point in self.curve]}

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one HTML page, with the curve, the classes and attacked samples."""
        from ._page import page_of

        page, file = page_of(self), Path(path)
        try:
            file.parent.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise cannot_write(file, error) from error
        write_atomically(file, lambda opened: opened.write(page))

    def __str__(self) -> str:
        return summary_of(self.as_dict())


def attack_in_words(audit: dict[str, Any]) -> str:
    is_pixels = audit["units"].startswith("pixels") and audit["norm"] == "linf"
    return f"{audit['norm']} epsilon {epsilon_in_words(audit['epsilon'], is_pixels)}, in {audit['units']}"


def summary_of(audit: dict[str, Any]) -> str:
    """From `AuditReport.as_dict`."""
    lines = [f"Audited {audit['samples']:,} samples at {attack_in_words(audit)}:"]
    for name, interval in ("clean", "clean_interval"), ("robust", "interval"):
        low, high = audit[interval]
        lines.append(f"  {name:<6} {audit[name]:6.1%}  (95% interval {low:.1%} to {high:.1%})")
    lines += [*audit["notes"], *(f"Warning: {warning}" for warning in audit["warnings"]), NO_PROOF]
    return "\n".join(map(printable, lines))
