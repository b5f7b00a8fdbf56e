"""A run's plan: its settings with every default resolved. A run stores it, and a resume loads it."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypedDict, TypeVar

from .._data.data_settings import DataSource
from . import config_file
from .config import SHARED_DEFAULTS, TrainingConfig

Kind = TypeVar("Kind")


class Network(TypedDict):
    """One of a recipe's own networks. With the data's coding, this is all that it takes to build it."""

    name: str
    arguments: dict[str, Any]


@dataclass(kw_only=True)
class OptimizerPlan:
    name: str
    lr: float
    beta1: float | None  # None leaves it to the optimizer
    variance_reduction: bool
    anchor: bool
    weight_decay: float


@dataclass(kw_only=True)
class Plan(DataSource):
    """The fields are those of `TrainingConfig`, and some facts for which there is no setting.

    Attributes:
        fade: None to fade just when the run has minutes, which a resume may add.
        precision: "auto" only until the networks have been built.
        sized_for: the minutes that `evaluations` stand for, once the run has timed its steps.
        networks: by role, those that are not the user's.
    """

    seed: int
    evaluations: int
    epochs: int | None
    minutes: float | None
    fade: bool | None
    batch_size: int
    hidden: int
    checkpoint_every: int
    device: str
    precision: str
    workers: int
    optimizer: OptimizerPlan
    sized_for: float | None
    networks: dict[str, Network]

    @property
    def fades(self) -> bool:
        return self.minutes is not None if self.fade is None else self.fade

    @property
    def is_sized(self) -> bool:
        return self.minutes is None or self.minutes == self.sized_for


def resolved(config: TrainingConfig, defaults: Mapping[str, Any]) -> dict[str, Any]:
    """Dotted key -> value: what the config gives, or else the recipe's default, or else the shared one, or None."""
    return (
        config_file.flatten(config) | SHARED_DEFAULTS | {"sized_for": None, **defaults} | config_file.given_in(config)
    )


def part_of(settings: Mapping[str, Any], kind: type[Kind]) -> Kind:
    """A plan, a config or a data source, from the dotted keys that it has fields for."""
    names = {field.name for field in dataclasses.fields(kind)}  # type: ignore[arg-type]
    return config_file.unflatten(kind, {key: settings[key] for key in settings if key.partition(".")[0] in names})


def config_that_repeats(settings: dict[str, Any], kind: type[Kind]) -> Kind:
    """Once a timed run has chosen its evaluations, they stand in place of its minutes."""
    plan = part_of(settings, Plan)
    if plan.minutes is not None and plan.is_sized:
        settings = settings | {"minutes": None, "fade": plan.fades}
    return part_of(settings, kind)
