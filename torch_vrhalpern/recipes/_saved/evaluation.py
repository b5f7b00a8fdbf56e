"""Scoring a saved run again, on its own data or on other data."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ..._files.data import Data, in_units
from ..._files.data_settings import DATA_SETTINGS, is_table
from ..._files.loading import data_for
from ..._files.samples import Samples, shuffled
from ..._files.text.strings import listed
from ..._runtime import checks
from .._run.output import found_again, with_classes_as_text
from ..gan.pictures._copying import Nearness
from ..gan.pictures._pretrained import Features, PretrainedScorer
from ..gan.pictures._scores import Scorer
from ..robust._config import RobustConfig, default_epsilon
from ..robust._scores import accuracy_by_group, accuracy_under_attack, by_autoattack, by_pgd
from ..robust._trainer import with_test_split
from .classifier import classifier_of
from .run import SavedRun
from .sampling import generator_of

_TABLES_SETTINGS = ("label", "group", "missing")  # which another table is likely to share


def data_to_score(saved: SavedRun, source: str | None, settings: dict[str, Any], progress: bool) -> Data:
    """In the model's own size and scale. For a classifier, the test split is what will be scored."""
    config, shape = found_again(saved.config, saved.record), saved.metadata.get("shape", ())
    fitting: dict[str, Any] = {}
    if source is not None:
        is_alike = Path(source).suffix.lower() == Path(config.data).suffix.lower() or bool(saved.columns)
        kept = {
            name: getattr(config, name) if is_alike and name in _TABLES_SETTINGS else None for name in DATA_SETTINGS
        }
        config = dataclasses.replace(config, data=source, **kept)  # type: ignore[arg-type]
        if len(shape) == 3:
            fitting = {"frame": tuple(shape[1:])}
            if not is_table(source):
                fitting["transparency"] = "keep" if shape[0] == 4 else "white"
    data = data_for(dataclasses.replace(config, **settings), progress, saved.columns or None, **fitting)
    is_own = source is None if saved.record is None else data.fingerprint == saved.record["fingerprint"]
    if source is None and not is_own and not settings:
        raise ValueError(f"{config.data} has changed since the run began. To score on it as it is, pass it as --data.")
    data = _in_models_terms(with_classes_as_text(data) if saved.record is None else data, saved)
    if not isinstance(saved.config, RobustConfig):
        return data
    if is_own or data.labels is None or data.test_labels is not None:
        return with_test_split(data)
    notes = [*data.notes, "There is no test split, so all samples are scored."]
    return dataclasses.replace(data, test=data.train, test_labels=data.labels, test_groups=data.groups, notes=notes)


def _in_models_terms(data: Data, saved: SavedRun) -> Data:
    shape = tuple(saved.metadata.get("shape", data.train.shape))
    is_grey = len(shape) == 3 and data.train.shape == (1, *shape[1:])
    if data.train.shape != shape and not is_grey:
        raise ValueError(f"The model is for samples of shape {shape}, and {data.source} has {data.train.shape}.")

    def converted(samples: Samples) -> Samples:
        if data.units == saved.units:
            return samples.with_channels(shape[0]) if is_grey else samples
        black, white = saved.units
        scaled = (in_units(samples[:], data.units) - black) / (white - black)
        if scaled.min() < -0.5 or scaled.max() > 1.5 or scaled.max() - scaled.min() < 0.1:
            raise ValueError(
                f"The model is for images from {black:g} to {white:g}, and {data.source} has them from "
                f"{data.units[0]:g} to {data.units[1]:g}. Put them in the model's units."
            )
        return Samples(scaled.clamp_(0, 1).expand(-1, *shape))

    notes = data.notes + ["Values beyond the model's black and white were cut to them."] * (data.units != saved.units)
    test = data.test and converted(data.test)
    return dataclasses.replace(data, train=converted(data.train), test=test, units=saved.units, notes=notes)


def score_generator(saved: SavedRun, data: Data, features: Features | None, count: int | None) -> dict[str, Any]:
    """`count` is for the pretrained `features`."""
    known = None if features is None else PretrainedScorer(data, features, count)
    generator, score, nearness = generator_of(saved, units=(0, 1)), Scorer(data), Nearness(data)
    some = torch.cat(list(generator.pieces(generator.inputs(nearness.count, seed=0))))
    scores: dict[str, Any] = {
        "averaged": score(generator.pieces(generator.inputs(score.count, seed=0))),
        "floor": score.floor(),
        "nearest_training_sample": nearness.scores(some),
        "features": score.features(),
    }
    if known is not None:
        scores["averaged"] |= known(generator.pieces(generator.inputs(known.count, seed=0)))
        scores["floor"] |= known.floor()
        scores["features"]["fid and kid"] = known.account()
    return scores


def _models_labels(saved: SavedRun, data: Data, classes: int) -> Tensor:
    """The test labels as the model numbers them, which other data may not."""
    assert data.test_labels is not None
    if saved.record is None:
        if data.classes != classes:
            raise ValueError(f"The model has {classes} classes without names, and {data.source} has {data.classes}.")
        return data.test_labels
    if unknown := [name for name in data.class_names if name not in saved.class_names]:
        raise ValueError(
            f"The model does not know the classes {listed(unknown)}. It knows {listed(saved.class_names, 30)}. "
            "Rename or remove the others."
        )
    return torch.tensor([saved.class_names.index(name) for name in data.class_names])[data.test_labels]


def score_classifier(
    saved: SavedRun,
    data: Data,
    epsilons: Sequence[float],
    norm: str | None,
    steps: int | None,
    autoattack: bool,
    count: int | None,
) -> dict[str, Any]:
    config, classifier = saved.config, classifier_of(saved)
    assert isinstance(config, RobustConfig) and data.test is not None
    if autoattack and not data.is_images:
        raise ValueError("AutoAttack is for images, and these samples are vectors. Leave --autoattack out.")
    checks.count("count", len(data.test) if count is None else count)
    rows = shuffled(len(data.test))[:count].sort().values
    model, samples = classifier.network, data.test.part(rows)
    labels = _models_labels(saved, data, classifier.classes)[rows]
    groups = None if data.test_groups is None else data.test_groups[rows]
    scores: dict[str, Any] = {"samples": len(rows), **accuracy_by_group(model, samples, labels, groups), "attacks": []}
    if config.model == "worst-group" and not (epsilons or norm or autoattack):
        return scores
    norm, steps = norm or config.norm, config.test_attack_steps if steps is None else steps
    scores["relative_epsilon"] = bool(config.relative_epsilon)
    for epsilon in epsilons or [(config.epsilon or 0.0) if norm == config.norm else default_epsilon(norm)]:
        attacks = {"PGD": by_pgd(model, epsilon, norm, steps, bool(config.relative_epsilon))}
        if autoattack:
            attacks["AutoAttack"] = by_autoattack(model, epsilon, norm, classifier.classes)
        for name, attack in attacks.items():
            accuracy = accuracy_under_attack(model, samples, labels, attack)["robust_accuracy"]
            scores["attacks"].append({"attack": name, "norm": norm, "epsilon": epsilon, "robust_accuracy": accuracy})
    return scores
