"""`audit`: from any classifier and any labelled data to the case that is attacked."""

import dataclasses
import os
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader
from tqdm.auto import tqdm

from ..._files.data import Data
from ..._files.data_settings import DATASET, is_table
from ..._files.datasets import SURVEYED, read_given
from ..._files.reading import Column
from ..._files.samples import shuffled
from ..._files.units import PLAIN, Units, in_units, in_words, levels
from ..._runtime import checks
from ..._runtime.replay import seeded
from ...game._ball import Ball, Bounds, PerChannel, check_pixel_epsilon, per_channel
from .._run.loading import data_for
from .._run.plan import usable_device
from ..robust import _threat
from ..robust._audit._case import OWN_UNITS, PIXELS, Case, audited
from ..robust._audit._report import AuditReport
from ..robust._config import RobustConfig
from ..robust._models import Standardise
from . import evaluation
from .classifier import classifier_of
from .foreign import Foreign, foreign_model
from .run import SavedRun

_IN_BYTES: Units = (0.0, 255.0)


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
    options = _Options(epsilon, norm, mean, std, bounds, fixed, count, seed, progress, settings)
    with torch.inference_mode(False):
        if _is_a_run(model):
            case = _of_run(SavedRun(model), network, data, options)  # type: ignore[arg-type]
        elif network is not None:
            raise ValueError("network is for the folder of a run. Pass any other network as the model itself.")
        else:
            case = _of_foreign(foreign_model(model), data, options)
    if case.inputs.dim() == 4:
        check_pixel_epsilon(case.epsilon, case.ball.norm)
    own_device = next((each.device for each in case.model.parameters()), torch.device("cpu"))
    with tqdm(disable=not progress, bar_format="{desc} [{elapsed}]", leave=False, file=sys.stderr) as bar:

        def show(name: str, robust: float) -> None:
            bar.set_description_str(f"{name}: {robust:.1%} are left", refresh=False)
            bar.update()

        place = own_device if device is None else usable_device(str(device))
        return audited(case, place, steps, seed=seed, autoattack=autoattack, on_attack=show)


@dataclasses.dataclass(frozen=True)
class _Options:
    epsilon: float | None
    norm: str | None
    mean: PerChannel | None
    std: PerChannel | None
    bounds: Bounds | None
    fixed: Sequence[int | str] | Tensor | None
    count: int
    seed: int
    progress: bool
    settings: dict[str, Any]

    @property
    def has_normalisation(self) -> bool:
        return self.mean is not None or self.std is not None


def _is_a_run(model: Any) -> bool:
    if not _is_path(model):
        return False
    path = Path(model)
    return path.suffix == ".pt" or (path.is_dir() and not (path / "model.safetensors").exists())


def _is_path(value: Any) -> bool:
    return isinstance(value, str | os.PathLike)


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


def _of_run(saved: SavedRun, network: nn.Module | str | None, given: Any, options: _Options) -> Case:
    config = saved.config
    if not isinstance(config, RobustConfig):
        raise ValueError(f"{saved.path} holds a GAN, and an audit is for classifiers. Use `vrhalpern evaluate`.")
    if options.has_normalisation or options.bounds is not None:
        raise ValueError("A run knows its own normalisation and range. Leave mean, std and bounds out.")
    classifier = classifier_of(saved, network)
    if given is None or _is_path(given):
        data = evaluation.data_to_score(saved, given and os.fspath(given), options.settings, options.progress)
    elif isinstance(given, Data):
        data = evaluation.loaded_to_score(saved, given, given.fingerprint == (saved.record or {}).get("fingerprint"))
    else:
        data = evaluation.dataset_to_score(saved, given, None)
    case = evaluation.case_of(saved, classifier, data, options.epsilon, options.norm, options.count, options.seed)
    if options.fixed is not None:
        case.ball.unit = case.ball.unit * ~_threat.fixed_inputs(options.fixed, data.train.shape, data.columns)
    return case


def _read(model: Foreign, given: Any, options: _Options) -> Data:
    if given is None:
        raise ValueError("Only a run knows its own data. Pass labelled samples as data, or as --data.")
    columns = [Column(**column) for column in model.metadata.get("columns") or ()]
    if isinstance(given, Data):
        evaluation.check_columns(given, columns)
        return given
    if not _is_path(given):
        if options.settings:
            raise ValueError(f"{', '.join(options.settings)}: these are for files, and the data is none. Omit them.")
        return read_given(given, given if options.count > SURVEYED else None, needs=["label"])
    source, fitting = os.fspath(given), dict[str, Any]()
    if model.shape is not None and len(model.shape) == 3 and "image_size" not in options.settings:
        fitting["frame"] = model.shape[1:]
    if (
        model.shape is not None
        and len(model.shape) == 3
        and not is_table(source)
        and "transparency" not in options.settings
    ):
        fitting["transparency"] = "keep" if model.shape[0] == 4 else "white"
    return data_for(RobustConfig(data=source, **options.settings), options.progress, columns or None, **fitting)


def _of_foreign(model: Foreign, given: Any, options: _Options) -> Case:
    data = _read(model, given, options)
    has_split = data.test is not None and data.test_labels is not None
    samples, labels = (data.test, data.test_labels) if has_split else (data.train, data.labels)
    if samples is None or labels is None:
        raise ValueError(
            f"{data.source} has no labels. Use a table with --label, a .npz with x and y, or one subfolder of images "
            "for each class."
        )
    rows = shuffled(len(samples), options.seed)[: options.count].sort().values
    labels, class_names = model.numbered(labels[rows], data)
    inputs, norm = samples[rows], options.norm or "linf"
    if data.is_images:
        return _of_pictures(model, data, inputs, labels, class_names, norm, options)
    if options.epsilon is None:
        raise ValueError("Only pictures have a usual epsilon. Give one, in the units of the inputs.")
    fixed = _threat.fixed_inputs([] if options.fixed is None else options.fixed, samples.shape, data.columns)
    fixed |= _threat.categories_of(samples.shape, data.columns)
    network, normalisation = model.network, (options.mean, options.std)
    if options.has_normalisation and data.source != DATASET:  # files hold the raw values
        network, normalisation = _normalising(network, options, samples.shape), (None, None)
    ball = Ball.of(samples.shape, norm, *normalisation, options.bounds, fixed)
    if not ball.holds(inputs, leeway=1e-5):
        raise ValueError(f"The samples lie outside bounds={options.bounds}. Give their range before normalisation.")
    names = _threat.input_names(data.columns)
    notes = _threat.notes_on(fixed, data.columns)
    if options.bounds is None and inputs.min() >= 0 and inputs.max() <= 1:
        notes.append("The attack may leave the range from 0 to 1. If that is invalid, pass bounds=(0, 1).")
    return Case(network, inputs, labels, ball, options.epsilon, OWN_UNITS, class_names, names, notes)


def _normalising(network: nn.Module, options: _Options, shape: Sequence[int]) -> nn.Module:
    mean, std = per_channel("mean", options.mean, 0.0, shape), per_channel("std", options.std, 1.0, shape)
    if not (std > 0).all():
        raise ValueError(f"std is {options.std}. Give positive numbers.")
    return _Rescaled(Standardise(mean, std), network)


class _Rescaled(nn.Module):
    """The network behind a change of units, which follows the inputs to their device."""

    def __init__(self, entry: Standardise, network: nn.Module) -> None:
        super().__init__()
        self.entry, self.network = entry, network

    def forward(self, inputs: Tensor) -> Tensor:
        return self.network(self.entry.to(inputs.device)(inputs).to(inputs.dtype))


def _of_pictures(
    model: Foreign, data: Data, pixels: Tensor, labels: Tensor, class_names: list[str], norm: str, options: _Options
) -> Case:
    """The attack works on pixels from 0 to 1, and the model gets them in its own units."""
    if options.bounds is not None:
        raise ValueError("bounds is not for pictures, which lie from black to white. Pass mean and std, if any.")
    if model.shape is not None and pixels.shape[1] == 1:
        pixels = pixels.expand(-1, model.shape[0], -1, -1).contiguous()
    shape, notes, warnings = pixels.shape[1:], [], []
    if not options.has_normalisation and model.normalisation is not None:
        options = dataclasses.replace(options, mean=model.normalisation[0], std=model.normalisation[1])
    if options.has_normalisation:
        network = _normalising(model.network, options, shape)
        if data.units not in (PLAIN, _IN_BYTES):
            entry: Any = network.entry
            pixels = in_units(pixels, data.units) * entry.spread + entry.mean
            if not Ball.of(shape, norm).holds(pixels):
                raise ValueError(
                    "The pictures are neither from 0 to 1 nor normalised by this mean and std: without those they lie "
                    f"from {pixels.min():.3g} to {pixels.max():.3g}. Pass the numbers that the data's transform has."
                )
    else:
        units: Units = tuple(model.metadata["units"]) if model.metadata.get("units") else data.units
        black, white = levels(units)
        network = _Rescaled(Standardise(-black / (white - black), 1 / (white - black)), model.network)
        notes += [f"The model gets pictures with {in_words(units)}."] * (units != PLAIN)
        if any("darkest and brightest" in note for note in data.notes):
            warnings.append(
                "The pictures are normalised in an unknown way, so their darkest and brightest values stand for black "
                "and white. If they do not reach those, the attack is too small. Pass mean and std."
            )
    fixed = None if options.fixed is None else _threat.fixed_inputs(options.fixed, shape, None)
    epsilon = _threat.usual_epsilon(norm, data.train.shape) if options.epsilon is None else options.epsilon
    ball = Ball.of(shape, norm, fixed=fixed)
    return Case(network, pixels, labels, ball, epsilon, PIXELS, class_names, [], notes, warnings)
