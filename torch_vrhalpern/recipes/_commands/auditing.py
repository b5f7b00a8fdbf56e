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
from ..._runtime.outputs import DoesNotRun
from ...game._ball import Bounds, PerChannel, check_pixel_epsilon
from .._audit import threat
from .._audit.case import Case, audited
from .._audit.external_case import AuditOptions, numbered, of_external
from .._audit.external_model import ExternalModel, open_external
from .._audit.report import AuditReport
from .._data.data import Data
from .._data.data_settings import DataSource, is_like_a_folder
from .._data.datasets import read_some
from .._data.loaders import Gathered, is_plain
from .._data.pictures.framing import NoOwnSize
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
            or FILE.py:FUNCTION.
        data: a path, what `load_data` returns, a pair of tensors, a Dataset or a DataLoader. Of files that have a test
            split, that is used. By default a run is audited on its own test split.
        epsilon: the attack's size, in pixels from 0 to 1, or else in the inputs' units. By default it is the run's, or
            the usual one for such pictures.
        norm: "linf", the default, or "l2".
        mean: of the normalisation that the model expects, for all channels or for each. Pictures may come with it or
            without. Other tensors must have it already. `epsilon` and `bounds` hold before it.
        std: the standard deviation of that normalisation.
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
    if isinstance(data, DataLoader) and not is_plain(data):
        data = Gathered(data, count, seed)
    place = None if device is None else usable_device(str(device))
    options = AuditOptions(epsilon, norm, mean, std, bounds, fixed, count, seed, progress, place, settings)
    with torch.inference_mode(False):
        if _is_a_run(model):
            case = _of_run(SavedRun(model), network, data, options)  # type: ignore[arg-type]
        elif network is not None:
            raise ValueError("network is for the folder of a run. Pass any other network as the model itself.")
        else:
            case = _of_another_model(open_external(model), data, options)
    if case.inputs.dim() == 4:
        check_pixel_epsilon(case.epsilon, case.ball.norm)
    with tqdm(disable=not progress, bar_format="{desc} [{elapsed}]", leave=False, file=sys.stderr) as bar:

        def show(name: str, robust: float) -> None:
            bar.set_description_str(f"{name}: {robust:.1%} are left", refresh=False)
            bar.update()

        return audited(case, place or case.device, steps, seed=seed, autoattack=autoattack, on_attack=show)


def _is_a_run(model: Any) -> bool:
    if not is_path(model):
        return False
    path = Path(model)
    return path.suffix == ".pt" or (path.is_dir() and not (path / "model.safetensors").exists())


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
        data = evaluation.dataset_to_score(saved, given, None, options.count, options.seed)
    case = evaluation.case_of(saved, classifier, data, options.epsilon, options.norm, options.count, options.seed)
    if options.fixed is not None:
        case.ball.unit = case.ball.unit * ~threat.fixed_inputs(options.fixed, data.train.shape, data.columns)
    return case


def _of_another_model(models: list[ExternalModel], given: Any, options: AuditOptions) -> Case:
    """Where it is not known how the model takes these samples, the way on which it is most often right."""
    if given is None:
        raise ValueError("Only a run knows its own data. Pass labelled samples as data, or as --data.")
    if not isinstance(given, Data) and not is_path(given):
        if options.settings:
            raise ValueError(f"{', '.join(options.settings)}: these are for files, and the data is none. Omit them.")
        given = read_some(given, options.count, options.seed, needs=["label"])
    is_open = is_path(given) and is_like_a_folder(os.fspath(given)) and options.settings.get("image_size") is None
    ways = [
        (model, keeps_size)
        for model in models
        for keeps_size in ([True, False] if is_open and not model.shape else [False])
    ]
    found, errors = [], []
    for model, keeps_size in ways:
        try:
            data = _read(model, given, options, keeps_size)
            found.append(numbered(of_external(model, data, options), model, data, options.device, len(ways) > 1))
        except ValueError as error:
            errors.append(error)
    if not found:
        raise next((each for each in errors if not isinstance(each, DoesNotRun | NoOwnSize)), errors[-1])
    return max(found, key=lambda each: each[1])[0]


def _read(model: ExternalModel, given: Any, options: AuditOptions, keeps_size: bool) -> Data:
    columns = [Column(**column) for column in model.metadata.get("columns") or ()]
    if isinstance(given, Data):
        evaluation.check_columns(given, columns)
        return given
    source = DataSource(data=os.fspath(given), **options.settings)
    fitting = fitting_for(tuple(model.shape or ()), source) | {"keeps_size": keeps_size, "framing": model.framing}
    if source.image_size is not None:
        fitting |= {"frame": None, "framing": None}
    return read(source, options.progress, columns, known_names=model.class_names, **fitting)
