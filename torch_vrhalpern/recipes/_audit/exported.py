"""A classifier from `torch.export`: opening its file, and running it on any number of samples."""

import io
import json
import os
import pickle
import zipfile
from typing import Any

import torch
from torch import Tensor, nn

from ..._runtime.outputs import rows_in
from .._run.own_files import METADATA

_NOT_TENSORS = ("custom_obj_", "opaque_obj_", "aotinductor")  # in the names of members that torch would run


def load(path: str) -> tuple[torch.export.ExportedProgram, dict[str, Any]]:
    """The program, and its metadata if it is one of ours."""
    if not os.path.isfile(path):
        raise FileNotFoundError(f"There is no file {path}. Give the path of a model from torch.export.save.")
    files = {METADATA: ""}
    try:
        program = torch.export.load(_with_only_tensors(path), extra_files=files)
    except pickle.UnpicklingError as error:
        raise ValueError(
            f"{path} holds pickled objects or compiled code, which are never loaded. Export a model of plain tensors, "
            "or load the file yourself and pass the program."
        ) from error
    except Exception as error:  # of zipfile, json or torch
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
    return program, metadata if kind == "classifier" else {}


def _with_only_tensors(path: str) -> io.BytesIO:
    """A copy of the archive, so that torch reads just the bytes that were checked. It would unpickle anything."""
    with zipfile.ZipFile(path) as archive, zipfile.ZipFile(copy := io.BytesIO(), "w") as checked:
        for name in dict.fromkeys(archive.namelist()):
            content, lower = archive.read(name), name.lower()
            payloads = (
                json.loads(content)["config"].values()
                if lower.endswith(("weights_config.json", "constants_config.json"))
                else ()
            )
            if any(part in lower for part in _NOT_TENSORS) or any(each["use_pickle"] for each in payloads):
                raise pickle.UnpicklingError(name)
            if content and lower.endswith((".pt", "serialized_state_dict.json", "serialized_constants.json")):
                torch.load(io.BytesIO(content), "cpu", weights_only=True)
            checked.writestr(name, content)
    copy.seek(0)
    return copy


def _is_in_training_mode(node: torch.fx.Node) -> bool:
    """Whether it drops values or updates running statistics."""
    normalised = node.normalized_arguments(node.graph.owning_module, normalize_to_only_use_kwargs=True)  # type: ignore[arg-type]
    given = normalised.kwargs if normalised else {}
    drops = (given.get("train") and (given.get("p") or given.get("dropout"))) or given.get("dropout_p")
    return bool(drops or (given.get("training") and given.get("running_mean")) or "bernoulli" in str(node.target))


class Exported(nn.Module):
    """Takes any number of samples, whichever sizes of batch the program was exported for.

    Attributes:
        shape: of one sample, if it is fixed.
    """

    def __init__(self, program: torch.export.ExportedProgram) -> None:
        super().__init__()
        inputs = [node.meta["val"] for node in program.graph.nodes if node.name in program.graph_signature.user_inputs]
        if len(inputs) != 1:
            raise ValueError(f"The exported model takes {len(inputs)} inputs. Export one that takes only the samples.")
        if any(_is_in_training_mode(node) for node in program.graph.nodes if node.op == "call_function"):
            raise ValueError(
                "The model was exported in training mode, with its dropout or batch statistics on. Call eval() on it, "
                "and export it again."
            )
        size, *shape = inputs[0].shape
        self.module, self.shape = program.module(), tuple(shape) if all(type(n) is int for n in shape) else None
        span = next((span for symbol, span in program.range_constraints.items() if str(symbol) == str(size)), None)
        if span is not None and str(size).isidentifier():
            self._fewest, self._most = max(2, int(span.lower)), int(min(span.upper, 2**40))
        else:  # a fixed size, or a multiple of some number
            self._fewest = self._most = int(size if span is None else span.lower)

    def train(self, mode: bool = True) -> "Exported":
        return self  # the mode is built into the program

    def forward(self, samples: Tensor) -> Tensor:
        rows = []
        for piece in samples.split(self._most):
            padded = torch.cat([piece, piece[:1].detach().expand(max(0, self._fewest - len(piece)), *piece.shape[1:])])
            rows.append(rows_in(self.module(padded), len(padded))[: len(piece)])
        return torch.cat(rows)
