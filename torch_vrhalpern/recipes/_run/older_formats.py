"""What configs and runs of earlier releases mean, in today's terms. No other file of the recipes tests a format.

A format differs in the defaults of some settings, and in `Behaviour` for which there is no setting.
"""

import dataclasses
from typing import TYPE_CHECKING, Any

from ..._files.data_settings import is_table

if TYPE_CHECKING:  # the configs import this file, and --help must not wait for torch
    from ..._files.data import Data

FORMAT_VERSION = 4
_CLASSES_AS_TEXT = "The classes are sorted as text, as they were when this run began."


@dataclasses.dataclass(frozen=True)
class Behaviour:
    """Attributes:
    reading: the `Options` that differ from today's.
    soap_is_untuned: VRHalpernSOAP has its own defaults, and not those that each recipe once tuned.
    shares_fakes: the critic's fake samples serve the generator too.
    finds_drawings: pictures on a flat background get `batch_norm`.
    dcgan_has_batch_norm: whatever that setting says.
    colour_penalty: the factor on the default `r1_r2` of such a dcgan, for colour pictures.
    learns_columns: a GAN learns a table column by column, and not as plain vectors.
    counts_people: a table's held-out rows and its budget go by people, and not by rows.
    scales_categories: the linear worst-group model scales one-hot inputs as it does numbers.
    """

    reading: dict[str, bool] = dataclasses.field(default_factory=dict)
    soap_is_untuned: bool = True
    shares_fakes: bool = True
    finds_drawings: bool = True
    dcgan_has_batch_norm: bool = False
    colour_penalty: float = 1.0
    learns_columns: bool = True
    counts_people: bool = True
    scales_categories: bool = False


_FORMAT_3 = Behaviour(
    reading={"basic_cells": True},
    soap_is_untuned=False,
    shares_fakes=False,
    finds_drawings=False,
    colour_penalty=10.0,
    counts_people=False,
    scales_categories=True,
)
_FORMAT_2 = dataclasses.replace(
    _FORMAT_3,
    reading={"basic_cells": True, "raw_cells": True, "basic_pictures": True},
    dcgan_has_batch_norm=True,
    learns_columns=False,
)
BEHAVIOURS = {1: _FORMAT_2, 2: _FORMAT_2, 3: _FORMAT_3, FORMAT_VERSION: Behaviour()}


# Defaults. Each function returns those in which a format differs from today's.


def training_defaults(format: int) -> dict[str, Any]:
    if format == FORMAT_VERSION:
        return {}
    defaults = {"optimizer.relative": None, "precision": "float32"}  # None leaves it to the recipe's earlier rates
    return defaults | ({"optimizer.name": "vrhalpern-adam"} if format == 1 else {})


def gan_model(format: int) -> str | None:
    return "mlp" if format < 3 else None


def dcgan_defaults(format: int) -> dict[str, Any]:
    as_for_an_mlp = {"evaluations": 400_000, "batch_size": 64}
    return {
        1: as_for_an_mlp | {"dense_layer": False, "r1_r2": 0.0, "augment": 0.0},
        2: as_for_an_mlp | {"loss": "relativistic", "r1_r2": None},
        3: {"evaluations": 150_000, "batch_size": 16, "dense_layer": False, "whiten": 0.4},
    }.get(format, {})  # type: ignore[return-value]


def table_defaults(format: int) -> dict[str, Any]:
    return {} if format == FORMAT_VERSION else {"protect": False}


def robust_defaults(format: int, config: Any, epsilon: float) -> dict[str, Any]:
    """`epsilon` is the one that all data had."""
    if format == FORMAT_VERSION:
        return {}
    is_linear = config.model == "worst-group"
    return {
        "model": "mlp",
        "epsilon": 0.0 if config._has_groups and not is_linear else epsilon,
        "solver": "inexact-halpern" if format == 1 and is_linear else "curvature",
        "dense_layer": format > 1 and config.model == "cnn",
        "average": format > 1,
        "ridge": 0.03,
        "relative_epsilon": format == 3 and is_table(config.data) and config._is_open("epsilon"),
        "attack": "pgd",
        "attack_steps": 3 if config._is_open("attack") or config.attack == "pgd" else 1,
        "ramp": 0,
        "shift": 0,
        "flip": False,
        "watch": False,
        "attack_categories": True,
    }


# Runs of release 0.1, which kept no record of their data


def with_its_classes(data: "Data", record: dict[str, Any] | None) -> "Data":
    """The data with an existing run's order of classes. Release 0.1 sorted the name 10 before the name 2."""
    names = sorted(data.class_names)
    is_from_0_1 = record is None or _CLASSES_AS_TEXT in record["notes"]
    if not is_from_0_1 or not data.has_named_labels or names == data.class_names:
        return data
    codes = [names.index(name) for name in data.class_names]
    splits = data.labels, data.test_labels
    labels, test_labels = (None if each is None else each.new_tensor(codes)[each] for each in splits)
    notes = [*data.notes, _CLASSES_AS_TEXT]
    return dataclasses.replace(data, labels=labels, test_labels=test_labels, class_names=names, notes=notes)
