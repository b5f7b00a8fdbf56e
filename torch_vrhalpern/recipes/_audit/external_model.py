"""Loading a classifier from elsewhere: a module, a .pt2 file, a timm name, or a function that returns one."""

import dataclasses
import json
import os
from typing import Any

import torch
from torch import Tensor, nn

from .._data.data import Data
from .._data.text.strings import listed
from .._run import import_by_name
from .._run.own_files import METADATA


@dataclasses.dataclass(frozen=True)
class ExternalModel:
    """A network, and what it says about its own inputs and classes.

    Attributes:
        shape: of one sample.
        normalisation: the mean and std that it expects.
        metadata: as `load_model` and `export` give it.
        aliases: other names of its classes, with their numbers.
    """

    network: nn.Module
    shape: tuple[int, ...] | None = None
    normalisation: tuple[Any, Any] | None = None
    metadata: dict[str, Any] = dataclasses.field(default_factory=dict)
    aliases: dict[str, int] = dataclasses.field(default_factory=dict)

    def numbered(self, labels: Tensor, data: Data) -> tuple[Tensor, list[str]]:
        """The labels as the model numbers its classes, and those classes' names."""
        own = self.metadata.get("class_names")
        if not own:
            return labels, data.class_names
        if data._has_bare_labels:
            return labels, own
        numbers = {str(number): number for number in range(len(own))} if self.aliases else {}
        numbers |= self.aliases | {name: number for number, name in enumerate(own)}
        if unknown := [data.class_names[n] for n in labels.unique().tolist() if data.class_names[n] not in numbers]:
            raise ValueError(
                f"The model does not know the classes {listed(unknown)}. It knows {listed(own, 12)}. Rename or remove "
                "the others, or train it on your classes with `vrhalpern train robust --network`."
            )
        return torch.tensor([numbers.get(name, -1) for name in data.class_names])[labels], own


def open_external(given: Any) -> ExternalModel:
    if isinstance(given, str | os.PathLike):
        name = os.fspath(given)
        if name.lower().endswith(".pt2"):
            return _from_file(name)
        if not import_by_name.is_function(name) and not name.endswith(".py"):
            return _from_timm(name)
        given = import_by_name.result_of(name)
    if isinstance(given, torch.export.ExportedProgram):
        return _from_program(given, {})
    if not isinstance(given, nn.Module):
        raise ValueError(f"The model is of type {type(given).__name__}. Pass an instance of nn.Module.")
    metadata = getattr(given, "metadata", None)
    if isinstance(metadata, dict) and metadata.get("kind") == "classifier":
        return ExternalModel(given, tuple(metadata["sample_shape"]), metadata=metadata)
    return ExternalModel(given)


def _from_timm(name: str) -> ExternalModel:
    if not os.path.isdir(name) and (name.count("/") != 1 or os.path.splitext(name)[1] in (".pth", ".onnx", ".ckpt")):
        raise ValueError(
            f"{name!r} is no run's folder, .pt2 file, FILE.py:FUNCTION or timm name such as timm/resnet18.a1_in1k. "
            "For other weights, write a function that returns the module with them."
        )
    network = import_by_name.timm_network(name, classes=None)
    from timm.data import ImageNetInfo, infer_imagenet_subset

    settings, aliases = network.pretrained_cfg, {}
    names = list(settings.get("label_names") or ())
    if not names and (subset := infer_imagenet_subset(network)):
        info = ImageNetInfo(subset)
        aliases = {synset: number for number, synset in enumerate(info.label_names())}
        names = [description.partition(",")[0] for description in info.label_descriptions()]
    normalisation = settings["mean"], settings["std"]
    return ExternalModel(network, tuple(settings["input_size"]), normalisation, {"class_names": names}, aliases)


def _from_file(path: str) -> ExternalModel:
    if not os.path.isfile(path):
        raise FileNotFoundError(f"There is no file {path}. Give the path of a model from torch.export.save.")
    files = {METADATA: ""}
    try:
        program = torch.export.load(path, extra_files=files)
    except Exception as error:  # of zipfile, json, pickle or torch
        cause = f"{type(error).__name__}: {' '.join(str(error).split())[:150]}"
        raise ValueError(
            f"torch {torch.__version__} cannot open {path} ({cause}). It may be damaged, or from another release of "
            "torch. Export it again."
        ) from error
    try:
        metadata = json.loads(files[METADATA])
    except ValueError:  # it is not one of ours
        metadata = {}
    kind = metadata.get("kind") if isinstance(metadata, dict) else None
    if kind == "generator":
        raise ValueError(f"{path} holds a generator, and an audit is for classifiers. Score its run with `evaluate`.")
    return _from_program(program, metadata if kind == "classifier" else {})


def _from_program(program: torch.export.ExportedProgram, metadata: dict[str, Any]) -> ExternalModel:
    inputs = [node.meta["val"] for node in program.graph.nodes if node.name in program.graph_signature.user_inputs]
    if len(inputs) != 1:
        raise ValueError(f"The exported model takes {len(inputs)} inputs. Export one that takes only the samples.")
    size, *shape = inputs[0].shape
    is_known = all(isinstance(side, int) for side in shape)
    network = _Exported(program.module(), size if isinstance(size, int) else None)
    return ExternalModel(network, tuple(shape) if is_known else None, metadata=metadata)


class _Exported(nn.Module):
    """Takes any number of samples, also if the program was exported for batches of one `size`."""

    def __init__(self, module: nn.Module, size: int | None) -> None:
        super().__init__()
        self.module, self._size = module, size

    def train(self, mode: bool = True) -> "_Exported":
        return self  # the mode is built into the program

    def forward(self, samples: Tensor) -> Tensor:
        size = self._size or max(2, len(samples))
        padding = samples[:1].detach().expand(-len(samples) % size, *samples.shape[1:])
        return torch.cat([self.module(piece) for piece in torch.cat([samples, padding]).split(size)])[: len(samples)]
