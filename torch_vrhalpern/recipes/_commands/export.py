"""Taking a trained model out of its run: as a module, or as a file that needs nothing of this package."""

import contextlib
import io
import json
import logging
import os
import warnings
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn

from ..._runtime.extras import install_command
from .._run import import_by_name
from .._run.own_files import METADATA
from .._run.saved import NotARecipe, SavedRun, checkpoint_of
from ..robust._classifier import classifier_of
from .fitted import filled
from .sampling import generator_of, users_generator


def load_model(run: str | os.PathLike[str], network: nn.Module | str | None = None) -> nn.Module:
    """The averaged generator or classifier of a run's folder or checkpoint, in eval mode and in the data's own units.

    A generator takes standard normal noise of shape (N, `model.latent_size`), and if it is conditional also N class
    numbers. A classifier takes samples as `load_data` gives them, and returns a score for each class.
    `model.class_names` names the classes, and `model.metadata` describes the inputs and outputs in plain values.

    Args:
        network: for a run of your own network, one that is built alike. It is filled and returned as it is, and so
            takes and gives what it did in training. A timm network needs only its name. For a run of `fit`, pass the
            game or one of its players.
    """
    try:
        saved = SavedRun(run)
    except NotARecipe:
        if not isinstance(network, nn.Module):
            raise
        path, content = checkpoint_of(run)
        return filled(network, content, path)
    if isinstance(network, str) and import_by_name.is_function(network):
        network = users_generator(network) if saved.recipe == "gan" else import_by_name.result_of(network)
    model = model_of(saved, network)
    return network.eval() if isinstance(network, nn.Module) else model


def model_of(saved: SavedRun, network: nn.Module | str | None = None) -> nn.Module:
    model: Any
    record, is_generator = saved.record, saved.recipe == "gan"
    if saved.is_table:
        from ..tables._saved import row_model_of

        model = row_model_of(saved)
        record = record | {"columns": [column._asdict() for column in model.columns], "range": model.range}
    else:
        model = generator_of(saved, network) if is_generator else classifier_of(saved, network)
    model.class_names = saved.class_names or ([] if is_generator else [str(number) for number in range(model.classes)])
    model.metadata = {
        "format": 1,
        "kind": "generator" if is_generator else "classifier",
        "sample_shape": list(model.sample_shape),
        "class_names": model.class_names,
        "units": list(saved.units) if len(model.sample_shape) == 3 else None,
        "range": record.get("range"),
        "columns": record.get("columns"),
    }
    if is_generator:
        model.metadata |= {"latent_size": model.latent_size, "conditional": model.conditional}
        model.metadata["noise_shape"] = list(getattr(model, "noise_shape", [model.latent_size]))
    if saved.is_table:
        model.metadata["times"] = [column.name for column in model.schema.columns if column.word == "time"]
    return model


def _examples(model: Any) -> dict[str, Tensor]:
    """Two of each input, since torch would fix a batch size of one."""
    if model.metadata["kind"] == "generator":
        labels = {"labels": torch.zeros(2, dtype=torch.long)} if model.conditional else {}
        return {"noise": torch.zeros(2, *model.metadata["noise_shape"])} | labels
    return {"samples": torch.zeros(2, *model.sample_shape)}


@contextlib.contextmanager
def _quietly() -> Iterator[None]:
    """Silence the exporters' internal warnings, which a user cannot act on."""
    log = logging.getLogger("torch.onnx")
    level = log.level
    log.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    finally:
        log.setLevel(level)


@_quietly()
def exported(model: Any, ending: str) -> bytes:
    """A .pt2 or .onnx file for any batch size, with the model's metadata as JSON."""
    # Older releases of torch cannot slice a batch that has no bound, and are strict by default.
    examples, batch = _examples(model), torch.export.Dim("batch", max=2**40)
    try:
        program = torch.export.export(
            model, tuple(examples.values()), dynamic_shapes={name: {0: batch} for name in examples}, strict=False
        )
    except Exception as error:  # which depends on the user's code
        raise ValueError(
            f"torch.export cannot follow this network ({type(error).__name__}: {str(error).splitlines()[0][:200]}). "
            "Take branches on tensors' values out of its forward, or use load_model and save its state_dict."
        ) from error
    for node in program.graph.nodes:
        node.meta.pop("stack_trace", None)  # which holds the paths of this machine
    metadata = json.dumps(model.metadata)
    if ending == ".pt2":
        torch.export.save(program, file := io.BytesIO(), extra_files={METADATA: metadata})
        return file.getvalue()
    try:
        import onnxscript
    except ImportError:
        raise ValueError(f"ONNX is not installed. Run {install_command('onnx')}, or export a .pt2.") from None
    names = {"input_names": list(examples), "output_names": ["samples" if "noise" in examples else "scores"]}
    try:
        converted: Any = torch.onnx.export(program, dynamo=True, verbose=False, **names)  # type: ignore[arg-type]
    except (torch.onnx.OnnxExporterError, ImportError, AttributeError) as error:
        raise ValueError(
            f"torch {torch.__version__} with onnxscript {onnxscript.__version__} could not write ONNX "
            f"({type(error).__name__}). Each torch needs an onnxscript of its own time. Run "
            "`pip install --upgrade torch torchvision onnxscript`, or export a .pt2."
        ) from error
    converted.model.metadata_props[METADATA] = metadata
    return converted.model_proto.SerializeToString()
