"""Scoring a saved run again, on its own data or on other data."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ..._files.data import Data
from ..._files.data_settings import DATA_SETTINGS, DATASET, is_table
from ..._files.datasets import read_given
from ..._files.reading import Column
from ..._files.samples import Samples, shuffled
from ..._files.text.strings import listed
from ..._files.units import PLAIN, from_units, in_units, in_words
from ..._runtime import checks
from .._run.earlier import found_again
from .._run.loading import data_for
from .._run.older_formats import with_its_classes
from ..gan.pictures._copying import nearness_of
from ..gan.pictures._generator import Generator
from ..gan.pictures._pretrained import Features, PretrainedScorer
from ..gan.pictures._scores import Scorer
from ..robust._audit._case import Case, audited
from ..robust._config import RobustConfig
from ..robust._scores import accuracy_by_group, case_on_test_split
from ..robust._threat import usual_epsilon
from ..robust._trainer import with_test_split
from .classifier import Classifier
from .run import SavedRun

_TABLES_SETTINGS = ("label", "group", "missing")  # which another table is likely to share


def data_to_score(saved: SavedRun, source: str | None, settings: dict[str, Any], progress: bool) -> Data:
    """Read data at the model's own size and scale. For a classifier, the test split is what will be scored."""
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
    return loaded_to_score(saved, data, is_own)


def check_columns(data: Data, columns: Sequence[Column]) -> None:
    """Check that a table has the model's columns."""
    if columns and data.columns and list(data.columns) != list(columns):
        raise ValueError(
            f"{data.source} has other columns or categories than the model. Pass the table's path instead."
        )


def loaded_to_score(saved: SavedRun, data: Data, is_own: bool) -> Data:
    """Like `data_to_score`, for files that have been read. The run's own are split as they were in training."""
    check_columns(data, saved.columns)
    data = _in_models_terms(with_its_classes(data, None) if saved.record is None else data, saved)
    if not isinstance(saved.config, RobustConfig):
        return data
    if is_own or data.labels is None or data.test_labels is not None:
        return with_test_split(data)
    notes = [*data.notes, "There is no test split, so all samples are scored."]
    return dataclasses.replace(data, test=data.train, test_labels=data.labels, test_groups=data.groups, notes=notes)


def dataset_to_score(saved: SavedRun, given: Any, given_test: Any) -> Data:
    """Like `data_to_score`, for a Dataset or tensors. The run's own is split as it was; any other is all test data."""
    is_classifier = isinstance(saved.config, RobustConfig)
    needs = ["label", "group"][: is_classifier + bool((saved.record or {}).get("group_names"))]
    data = read_given(given, given_test, needs=needs, holds_out=is_classifier)
    if is_classifier and given_test is None and data.fingerprint != (saved.record or {}).get("fingerprint"):
        data = read_given(given, given, needs=needs)
    elif data.fingerprint == (saved.record or {}).get("fingerprint"):
        data = data.with_units(saved.units)
    data = _in_models_terms(data, saved)
    return with_test_split(data) if is_classifier else data


def _in_models_terms(data: Data, saved: SavedRun) -> Data:
    shape = tuple(saved.metadata.get("shape", data.train.shape))
    is_grey = len(shape) == 3 and data.train.shape == (1, *shape[1:])
    if data.train.shape != shape and not is_grey:
        raise ValueError(f"The model is for samples of shape {shape}, and {data.source} has {data.train.shape}.")

    # A Dataset's units come of its transforms. Images from 0 to 1 are the same images before those.
    is_alike = data.units == saved.units or (saved.config.data == DATASET and data.units == PLAIN)

    def converted(samples: Samples) -> Samples:
        if is_alike:
            return samples.with_channels(shape[0]) if is_grey else samples
        scaled = from_units(in_units(samples[:], data.units), saved.units)
        if scaled.min() < -0.5 or scaled.max() > 1.5 or scaled.max() - scaled.min() < 0.1:
            raise ValueError(
                f"The model is for images with {in_words(saved.units)}, and {data.source} has {in_words(data.units)}. "
                "Put them in the model's units."
            )
        return Samples(scaled.clamp_(0, 1).expand(-1, *shape))

    notes = data.notes + ["Values beyond the model's black and white were cut to them."] * (not is_alike)
    test = data.test and converted(data.test)
    return dataclasses.replace(data, train=converted(data.train), test=test, units=saved.units, notes=notes)


def score_generator(generator: Generator, data: Data, features: Features | None, count: int | None) -> dict[str, Any]:
    """The generator gives images from 0 to 1. `count` is for the pretrained `features`."""
    known = None if features is None else PretrainedScorer(data, features, count)
    score = Scorer(data)
    scores: dict[str, Any] = {
        "averaged": score(generator.pieces(generator.inputs(score.count, seed=0))),
        "floor": score.floor(),
        **nearness_of(generator, data),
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
    if data._has_bare_labels and data.classes <= classes:
        return data.test_labels
    if unknown := [name for name in data.class_names if name not in saved.class_names]:
        raise ValueError(
            f"The model does not know the classes {listed(unknown)}. It knows {listed(saved.class_names, 30)}. "
            "Rename or remove the others."
        )
    return torch.tensor([saved.class_names.index(name) for name in data.class_names])[data.test_labels]


def case_of(
    saved: SavedRun,
    classifier: Classifier,
    data: Data,
    epsilon: float | None,
    norm: str | None,
    count: int | None,
    seed: int = 0,
) -> Case:
    """The case for an audit on the test split. Settings that are not given are the run's."""
    config = saved.config
    assert isinstance(config, RobustConfig)
    if epsilon is None:
        is_as_trained = norm in (None, config.norm) and config.epsilon
        epsilon = config.epsilon if is_as_trained else usual_epsilon(norm or config.norm, data.train.shape)
    labels, names = _models_labels(saved, data, classifier.classes), saved.class_names or data.class_names
    data = dataclasses.replace(data, test_labels=labels, class_names=names)
    config = config._changed(epsilon=epsilon, norm=norm or config.norm)
    return case_on_test_split(config, classifier.network, classifier.deviation(), data, count, seed)


def score_classifier(
    saved: SavedRun,
    classifier: Classifier,
    data: Data,
    epsilons: Sequence[float],
    norm: str | None,
    steps: int | None,
    autoattack: bool,
    count: int | None,
) -> dict[str, Any]:
    config = saved.config
    assert isinstance(config, RobustConfig) and data.test is not None
    if autoattack and not data.is_images:
        raise ValueError("AutoAttack is for images, and these samples are vectors. Leave --autoattack out.")
    checks.count("count", len(data.test) if count is None else count)
    rows = shuffled(len(data.test))[:count].sort().values
    model, samples = classifier.network, data.test.part(rows)
    labels = _models_labels(saved, data, classifier.classes)[rows]
    groups = None if data.test_groups is None else data.test_groups[rows]
    scores: dict[str, Any] = {"samples": len(rows), **accuracy_by_group(model, samples, labels, groups), "attacks": []}
    is_attacked = config.epsilon and (config.model != "worst-group" or saved.networks)
    if (config.model == "worst-group" or config._has_groups) and not (is_attacked or epsilons or norm or autoattack):
        return scores
    norm, steps = norm or config.norm, config.test_attack_steps if steps is None else steps
    checks.count("steps", steps)
    scores["relative_epsilon"] = bool(config.relative_epsilon)
    device = next(model.parameters()).device
    as_trained = config.epsilon if norm == config.norm else None
    for epsilon in [*epsilons] if epsilons else [as_trained]:
        case = case_of(saved, classifier, data, epsilon, norm, count)
        report = audited(case, device, steps, autoattack=autoattack, has_curve=False)
        left = {"PGD": report.robust + report.attacks.get("AutoAttack", 0) / report.samples}
        if autoattack:
            left["AutoAttack"] = report.robust
        for name, accuracy in left.items():
            attack = {"attack": name, "norm": norm, "epsilon": case.epsilon, "robust_accuracy": accuracy}
            scores["attacks"].append(attack | {"warnings": report.warnings})
    return scores
