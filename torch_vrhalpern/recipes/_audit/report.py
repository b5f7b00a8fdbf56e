"""What an audit has found."""

import dataclasses
import os
from pathlib import Path
from typing import Any, NamedTuple

from ...training._checkpoint import write_file
from .examples import Examples
from .words import summary_of


class ClassScores(NamedTuple):
    samples: int
    clean: float
    robust: float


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
        from .page import page_of  # which loads the plotting library

        write_file(Path(path), page_of(self))

    def __str__(self) -> str:
        return summary_of(self.as_dict())
