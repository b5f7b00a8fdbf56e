"""From a classifier that no run describes, and labelled data, to the case that is attacked."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ...game._ball import Ball, Bounds, PerChannel, per_channel
from .._data import classes
from .._data.data import Data
from .._data.data_settings import DATASET
from .._data.samples import shuffled
from .._data.text.strings import listed
from .._data.units import PLAIN, Units, from_units, in_units, in_words, levels
from .._run.layers import Standardise
from . import threat
from .case import Case, answers_to
from .external_model import ExternalModel
from .words import OWN_UNITS, PIXELS

_IN_BYTES: Units = (0.0, 255.0)


@dataclasses.dataclass(frozen=True)
class AuditOptions:
    epsilon: float | None
    norm: str | None
    mean: PerChannel | None
    std: PerChannel | None
    bounds: Bounds | None
    fixed: Sequence[int | str] | Tensor | None
    count: int
    seed: int
    progress: bool
    device: torch.device | None
    settings: dict[str, Any]

    @property
    def has_normalisation(self) -> bool:
        return self.mean is not None or self.std is not None


def numbered(
    case: Case, model: ExternalModel, data: Data, device: torch.device | None, counts: bool
) -> tuple[Case, int]:
    """The case with the model's own numbers for the classes, and if it `counts`, on how many samples that is right."""
    labels, names, notes = case.labels, model.class_names, case.notes
    has_numbers_only = classes.are_numbers(data.class_names) and not any(map(str.isdecimal, names))
    needs_answers = not data._has_bare_labels and (not names or has_numbers_only)
    answers, outputs = answers_to(case, device or case.device) if needs_answers or counts else (labels, 0)
    if needs_answers:
        numbers = classes.by_answers(labels, data.class_names, answers, outputs)
        own = dict(zip(numbers, data.class_names))
        labels, names = torch.tensor(numbers)[labels], names or [own.get(n, f"output {n}") for n in range(outputs)]
        if numbers != list(range(len(numbers))):
            pairs = listed(f"{own[number]} as {number}" for number in sorted(own))
            notes = [*notes, f"By the model's answers, it counts the classes {pairs}."]
    elif not data._has_bare_labels:
        labels = classes.by_name(labels, data.class_names, names, model.aliases)
    case = dataclasses.replace(case, labels=labels, class_names=names or data.class_names, notes=notes)
    return case, int((answers == labels).sum())


def of_external(model: ExternalModel, data: Data, options: AuditOptions) -> Case:
    """Its labels are still the data's."""
    has_split = data.test is not None and data.test_labels is not None
    samples, labels = (data.test, data.test_labels) if has_split else (data.train, data.labels)
    if samples is None or labels is None:
        raise ValueError(
            f"{data.source} has no labels. Use a table with --label, a .npz with x and y, or one subfolder of images "
            "for each class."
        )
    rows = shuffled(len(samples), options.seed)[: options.count].sort().values
    inputs, labels, norm = samples[rows], labels[rows], options.norm or "linf"
    if data.is_images:
        return _of_pictures(model, data, inputs, labels, norm, options)
    if options.epsilon is None:
        raise ValueError("Only pictures have a usual epsilon. Give one, in the units of the inputs.")
    fixed = threat.fixed_in(options.fixed, samples.shape, data.columns)
    network, normalisation = model.network, (options.mean, options.std)
    if options.has_normalisation and data.source != DATASET:  # files hold the raw values
        network, normalisation = _normalising(network, options, samples.shape), (None, None)
    ball = Ball.of(samples.shape, norm, *normalisation, options.bounds, fixed)
    if not ball.holds(inputs, leeway=1e-5):
        raise ValueError(f"The samples lie outside bounds={options.bounds}. Give their range before normalisation.")
    names = threat.input_names(data.columns)
    notes = threat.notes_on(fixed, data.columns)
    if options.bounds is None and inputs.min() >= 0 and inputs.max() <= 1:
        notes.append("The attack may leave the range from 0 to 1. If that is invalid, pass bounds=(0, 1).")
    return Case(network, inputs, labels, ball, options.epsilon, OWN_UNITS, [], names, notes)


def _normalising(network: nn.Module, options: AuditOptions, shape: Sequence[int]) -> nn.Module:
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
    model: ExternalModel,
    data: Data,
    pixels: Tensor,
    labels: Tensor,
    norm: str,
    options: AuditOptions,
) -> Case:
    """The attack works on pixels from 0 to 1, and the model gets them in its own units."""
    if options.bounds is not None:
        raise ValueError("bounds is not for pictures, which lie from black to white. Pass mean and std, if any.")
    if model.shape is not None and pixels.shape[1] == 1:
        pixels = pixels.expand(-1, model.shape[0], -1, -1).contiguous()
    shape, notes = pixels.shape[1:], []
    if data.source != DATASET and model.shape is None:
        notes.append("The model gets pictures of {} x {} (--image_size).".format(*shape[1:]))
    is_raw = data.units in (PLAIN, _IN_BYTES) or data.has_guessed_units  # and not in a Dataset's own normalisation
    if not options.has_normalisation and model.normalisation is not None and is_raw:
        options = dataclasses.replace(options, mean=model.normalisation[0], std=model.normalisation[1])
        notes.append("The model gets pictures normalised as its timm configuration says.")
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
    elif data.has_guessed_units and not model.metadata.get("units"):
        raise ValueError(
            "The pictures are neither from 0 to 1 nor known to reach black and white, so an epsilon in pixels has no "
            "size. Pass the mean and std by which they were normalised: 0.5 and 0.5 for -1 to 1, or 0 and 1/16 for 0 "
            "to 16."
        )
    else:
        units: Units = tuple(model.metadata["units"]) if model.metadata.get("units") else data.units
        pixels = from_units(in_units(pixels, data.units), units) if data.has_guessed_units else pixels
        black, white = levels(units)
        network = _Rescaled(Standardise(-black / (white - black), 1 / (white - black)), model.network)
        notes += [f"The model gets pictures with {in_words(units)}."] * (units != PLAIN)
    fixed = None if options.fixed is None else threat.fixed_inputs(options.fixed, shape, None)
    epsilon = threat.usual_epsilon(norm, data.train.shape) if options.epsilon is None else options.epsilon
    ball = Ball.of(shape, norm, fixed=fixed)
    return Case(network, pixels, labels, ball, epsilon, PIXELS, [], [], notes)
