"""Loading a classifier from elsewhere: a module, a .pt2 file, a timm name, or a function that returns one."""

import dataclasses
import os
from collections.abc import Callable
from typing import Any

import torch
from torch import nn

from .._data.classes import names_in
from .._run import import_by_name, timm_networks
from . import exported


@dataclasses.dataclass(frozen=True)
class ExternalModel:
    """A network, and what it says about its own inputs and classes.

    Attributes:
        shape: of one sample.
        normalisation: the mean and std that it expects.
        metadata: as `load_model` and `export` give it.
        aliases: other names of its classes, with their numbers.
        framing: how it resizes and crops a picture.
    """

    network: nn.Module
    shape: tuple[int, ...] | None = None
    normalisation: tuple[Any, Any] | None = None
    metadata: dict[str, Any] = dataclasses.field(default_factory=dict)
    aliases: dict[str, int] = dataclasses.field(default_factory=dict)
    framing: Callable[[Any], Any] | None = None

    @property
    def class_names(self) -> list[str]:
        return self.metadata.get("class_names") or names_in(self.network, "class_names", "classes")


def open_external(given: Any) -> list[ExternalModel]:
    """The model, in each way that it may take its inputs."""
    if isinstance(given, str | os.PathLike):
        name = os.fspath(given)
        if name.lower().endswith(".pt2"):
            return [_from_program(*exported.load(name))]
        if import_by_name.is_function(name) or name.endswith(".py"):
            given = import_by_name.result_of(name)
        elif os.path.isdir(name) or (name.count("/") == 1 and not name.endswith((".pth", ".onnx", ".ckpt"))):
            return [_from_timm(timm_networks.load(name, classes=None))]
        else:
            raise ValueError(
                f"{name!r} is no run's folder, .pt2 file, FILE.py:FUNCTION or timm name such as timm/resnet18.a1_in1k. "
                "For other weights, write a function that returns the module with them."
            )
    if isinstance(given, torch.export.ExportedProgram):
        return [_from_program(given, {})]
    if not isinstance(given, nn.Module):
        raise ValueError(f"The model is of type {type(given).__name__}. Pass an instance of nn.Module.")
    metadata = getattr(given, "metadata", None)
    if isinstance(metadata, dict) and metadata.get("kind") == "classifier":
        return [ExternalModel(given, tuple(metadata["sample_shape"]), metadata=metadata)]
    if not hasattr(given, "pretrained_cfg"):
        return [ExternalModel(given)]
    configured = _from_timm(given)  # which no longer holds if the user has trained it on other inputs
    return [configured, dataclasses.replace(configured, shape=None, normalisation=None, framing=None)]


def _from_timm(network: nn.Module) -> ExternalModel:
    inputs, (names, aliases) = timm_networks.inputs_of(network), timm_networks.classes_of(network)
    normalisation, framing = (inputs["mean"], inputs["std"]), timm_networks.framing_of(network)
    return ExternalModel(network, tuple(inputs["input_size"]), normalisation, {"class_names": names}, aliases, framing)


def _from_program(program: torch.export.ExportedProgram, metadata: dict[str, Any]) -> ExternalModel:
    network = exported.Exported(program)
    return ExternalModel(network, network.shape, metadata=metadata)
