"""`audit`: from any classifier and any labelled data to the case that is attacked."""

import os
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader
from tqdm.auto import tqdm

from ..._runtime import checks
from ..._runtime.replay import seeded
from ...game._ball import Bounds, PerChannel, check_pixel_epsilon
from .._audit import threat
from .._audit.case import Case, audited
from .._audit.external_case import AuditOptions, of_external
from .._audit.external_model import ExternalModel, open_external
from .._audit.report import AuditReport
from .._data.data import Data
from .._data.data_settings import DataSource
from .._data.datasets import SURVEYED, read_given
from .._data.reading import Column
from .._run.devices import usable_device
from .._run.request import is_path
from .._run.saved import SavedRun
from ..robust._classifier import classifier_of
from . import evaluation
from .data import fitting_for, read


def audit(
    model: nn.Module | str | os.PathLike[str],
    data: Any = None,
    epsilon: float | None = None,
    *,
    norm: str | None = None,
    mean: PerChannel | None = None,
    std: PerChannel | None = None,
    bounds: Bounds | None = None,
    fixed: Sequence[int | str] | Tensor | None = None,
    count: int = 1000,
    steps: int = 20,
    autoattack: bool = False,
    network: nn.Module | str | None = None,
    device: str | torch.device | None = None,
    seed: int = 0,
    progress: bool = False,
    **settings: Any,
) -> AuditReport:
    """Attack a classifier, and report how many samples it still gets right. The model is left as it was.

    Args:
        model: a module that returns logits, one logit or probabilities; the folder of a run; a .pt2 file; a timm name;
            or FILE.py:FUNCTION. torch may unpickle a .pt2 file, which can run code: open only those that you trust.
        data: a path, what `load_data` returns, a pair of tensors, a Dataset or a DataLoader. Of files that have a test
            split, that is used. By default a run is audited on its own test split.
        epsilon: the attack's size, in pixels from 0 to 1, or else in the inputs' units. By default it is the run's, or
            the usual one for such pictures.
        norm: "linf", the default, or "l2".
        mean, std: the normalisation that the model expects, for all channels or for each. Pictures may come with it or
            without. Other tensors must have it already. `epsilon` and `bounds` hold before it.
        bounds: the lowest and highest valid input, for data other than pictures.
        fixed: the numbers or names of columns that cannot change, or a boolean tensor in the shape of one sample. The
            categories of a table that is read from a file never change.
        count: audit at most this many samples, chosen at random.
        steps: of each gradient attack. The last ones take three times as many.
        autoattack: run AutoAttack on the survivors too, which takes over ten times as long.
        network: for a run of your own network, as in `load_model`.
        device: by default the model's.
        progress: show each attack as it runs.
        settings: how files are read, as in `load_data`, and `image_size`.
    """
    checks.count("count", count)
    checks.count("steps", steps)
    checks.one_of("norm", norm, (None, "linf", "l2"))
    if epsilon is not None:
        checks.non_negative("epsilon", epsilon)
    if isinstance(data, DataLoader):
        data = _gathered(data, count, seed)
    options = AuditOptions(epsilon, norm, mean, std, bounds, fixed, count, seed, progress, settings)
    with torch.inference_mode(False):
        if _is_a_run(model):
            case = _of_run(SavedRun(model), network, data, options)  # type: ignore[arg-type]
        elif network is not None:
            raise ValueError("network is for the folder of a run. Pass any other network as the model itself.")
        else:
            external = open_external(model)
            case = of_external(external, _read(external, data, options), options)
    if case.inputs.dim() == 4:
        check_pixel_epsilon(case.epsilon, case.ball.norm)
    own_device = next((each.device for each in case.model.parameters()), torch.device("cpu"))
    with tqdm(disable=not progress, bar_format="{desc} [{elapsed}]", leave=False, file=sys.stderr) as bar:

        def show(name: str, robust: float) -> None:
            bar.set_description_str(f"{name}: {robust:.1%} are left", refresh=False)
            bar.update()

        place = own_device if device is None else usable_device(str(device))
        return audited(case, place, steps, seed=seed, autoattack=autoattack, on_attack=show)


def _is_a_run(model: Any) -> bool:
    if not is_path(model):
        return False
    path = Path(model)
    return path.suffix == ".pt" or (path.is_dir() and not (path / "model.safetensors").exists())


def _gathered(loader: DataLoader, count: int, seed: int) -> tuple[Tensor, Tensor]:
    """A random subset of what a loader yields. It is iterated, so that its sampler and collate function apply."""
    kept: list[Tensor] = []
    with seeded(seed):
        for batch in loader:
            if not isinstance(batch, tuple | list) or len(batch) < 2:
                raise ValueError("The DataLoader's batches are not pairs. Let it give (samples, labels).")
            new = [batch[0].cpu(), torch.as_tensor(batch[1]).cpu(), torch.rand(len(batch[0]))]
            kept = [torch.cat(pair) for pair in zip(kept, new)] if kept else new
            kept = [column[kept[2].argsort()[:count]] for column in kept]
    if not kept:
        raise ValueError("The DataLoader is empty. Give it two or more samples.")
    return kept[0], kept[1]


def _of_run(saved: SavedRun, network: nn.Module | str | None, given: Any, options: AuditOptions) -> Case:
    if saved.recipe != "robust":
        raise ValueError(f"{saved.path} holds a GAN, and an audit is for classifiers. Use `vrhalpern evaluate`.")
    if options.has_normalisation or options.bounds is not None:
        raise ValueError("A run knows its own normalisation and range. Leave mean, std and bounds out.")
    classifier = classifier_of(saved, network)
    if given is None or is_path(given):
        data = evaluation.data_to_score(saved, given and os.fspath(given), options.settings, options.progress)
    elif isinstance(given, Data):
        data = evaluation.loaded_to_score(saved, given, given.fingerprint == saved.record["fingerprint"])
    else:
        data = evaluation.dataset_to_score(saved, given, None)
    case = evaluation.case_of(saved, classifier, data, options.epsilon, options.norm, options.count, options.seed)
    if options.fixed is not None:
        case.ball.unit = case.ball.unit * ~threat.fixed_inputs(options.fixed, data.train.shape, data.columns)
    return case


def _read(model: ExternalModel, given: Any, options: AuditOptions) -> Data:
    if given is None:
        raise ValueError("Only a run knows its own data. Pass labelled samples as data, or as --data.")
    columns = [Column(**column) for column in model.metadata.get("columns") or ()]
    if isinstance(given, Data):
        evaluation.check_columns(given, columns)
        return given
    if not is_path(given):
        if options.settings:
            raise ValueError(f"{', '.join(options.settings)}: these are for files, and the data is none. Omit them.")
        return read_given(given, given if options.count > SURVEYED else None, needs=["label"])
    source = DataSource(data=os.fspath(given), **options.settings)
    fitting = fitting_for(tuple(model.shape or ()), source)
    if source.image_size is not None:
        fitting.pop("frame", None)
    return read(source, options.progress, columns, known_names=model.metadata.get("class_names") or (), **fitting)
