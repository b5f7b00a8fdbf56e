"""Scoring a saved run again, on its own data or on other data."""

import dataclasses
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ..._runtime import checks
from .._audit.case import Case, audited
from .._audit.threat import usual_epsilon
from .._data.classes import by_name
from .._data.data import Data
from .._data.data_settings import DATASET, DataSource
from .._data.datasets import read_given, read_some
from .._data.reading import Column
from .._data.samples import Samples, shuffled
from .._data.units import PLAIN, from_units, in_units, in_words
from .._run.resume import found_again, is_its_data
from .._run.saved import SavedRun
from ..gan.pictures._copying import Nearness
from ..gan.pictures._generator import Generator
from ..gan.pictures._pretrained import Features, PretrainedScorer, features_for
from ..gan.pictures._scores import Scorer
from ..robust._classifier import Classifier
from ..robust._config import RobustPlan
from ..robust._scores import accuracy_by_group, case_on_test_split
from ..robust._trainer import with_test_split
from .data import read_again, read_for

_TABLES_SETTINGS = ("label", "group", "missing", "protect")  # which another table is likely to share


def data_to_score(saved: SavedRun, other: str | None, settings: dict[str, Any], progress: bool) -> Data:
    """Read the run's data, or `other` data, at the model's size and scale. A classifier is scored on the test split."""
    source = found_again(saved.plan(DataSource), saved.record)
    if other is None and not settings:
        return loaded_to_score(saved, read_again(saved, source, progress), is_own=True)
    if other is not None:
        is_alike = Path(other).suffix.lower() == Path(source.data).suffix.lower() or bool(saved.columns)
        kept = {name: getattr(source, name) for name in _TABLES_SETTINGS if is_alike}
        source = DataSource(data=other, data_dir=source.data_dir, image_size=source.image_size, **kept)
    source = dataclasses.replace(source, **settings)
    data = read_for(saved, source, progress)
    return loaded_to_score(saved, data, is_its_data(saved, source, data.fingerprint))


def check_columns(data: Data, columns: Sequence[Column]) -> None:
    """Check that a table has the model's columns."""
    if columns and data.columns and list(data.columns) != list(columns):
        raise ValueError(
            f"{data.source} has other columns or categories than the model. Pass the table's path instead."
        )


def loaded_to_score(saved: SavedRun, data: Data, is_own: bool) -> Data:
    """Like `data_to_score`, for files that have been read. The run's own are split as they were in training."""
    check_columns(data, saved.columns)
    data = _in_models_terms(data, saved)
    if saved.recipe != "robust":
        return data
    if is_own or data.labels is None or data.test_labels is not None:
        return with_test_split(data)
    return _all_for_testing(data)


def _all_for_testing(data: Data) -> Data:
    notes = [*data.notes, "There is no test split, so all samples are scored."]
    return dataclasses.replace(data, test=data.train, test_labels=data.labels, test_groups=data.groups, notes=notes)


def dataset_to_score(saved: SavedRun, given: Any, given_test: Any, count: int | None = None, seed: int = 0) -> Data:
    """Like `data_to_score`, for a Dataset or tensors. The run's own is split as it was; any other is all test data."""
    is_classifier = saved.recipe == "robust"
    needs = ["label", "group"][: is_classifier + bool(saved.record["group_names"])]
    data = read_given(given, given_test, needs=needs, holds_out=is_classifier)
    if is_classifier and given_test is None and data.fingerprint != saved.record["fingerprint"]:
        data = (
            read_given(given, given, needs=needs)
            if count is None
            else _all_for_testing(read_some(given, count, seed, needs))
        )
    elif data.fingerprint == saved.record["fingerprint"]:
        data = data.with_units(saved.units)
    data = _in_models_terms(data, saved)
    return with_test_split(data) if is_classifier else data


def _in_models_terms(data: Data, saved: SavedRun) -> Data:
    shape = saved.shape
    if shape == (math.prod(data.train.shape),) and saved.settings["model"] == "worst-group":  # which flattens them
        shape = data.train.shape
    is_grey = len(shape) == 3 and data.train.shape == (1, *shape[1:])
    if data.train.shape != shape and not is_grey:
        raise ValueError(f"The model is for samples of shape {shape}, and {data.source} has {data.train.shape}.")

    # A Dataset's units come of its transforms. Images from 0 to 1 are the same images before those.
    is_alike = data.units == saved.units or (saved.settings["data"] == DATASET and data.units == PLAIN)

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


def score_generator(
    generator: Generator, data: Data, features: Features | None, count: int | None, runs_features: str | None = None
) -> dict[str, Any]:
    """The generator gives images from 0 to 1. `count` is for FID's `features`; the other scores are in the run's."""
    known = None if features is None else PretrainedScorer(data, features, count)
    score, nearness = (
        Scorer(data, pretrained=features_for(runs_features, data, generator.offset.device, [])),
        Nearness(data),
    )
    nearest = nearness.scores(torch.cat(list(generator.pieces(generator.inputs(nearness.count, seed=0)))))
    scores: dict[str, Any] = {
        "averaged": score(generator.pieces(generator.inputs(score.count, seed=0))),
        "floor": score.floor(),
        "nearest_training_sample": nearest,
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
    if not saved.class_names:
        if data.classes != classes:
            raise ValueError(f"The model has {classes} classes without names, and {data.source} has {data.classes}.")
        return data.test_labels
    if data._has_bare_labels and data.classes <= classes:
        return data.test_labels
    return by_name(data.test_labels, data.class_names, saved.class_names)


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
    plan = saved.plan(RobustPlan)
    if epsilon is None:
        is_as_trained = norm in (None, plan.norm) and plan.epsilon
        epsilon = plan.epsilon if is_as_trained else usual_epsilon(norm or plan.norm, data.train.shape)
    labels, names = _models_labels(saved, data, classifier.classes), saved.class_names or data.class_names
    data = dataclasses.replace(data, test_labels=labels, class_names=names)
    plan = dataclasses.replace(plan, epsilon=epsilon, norm=norm or plan.norm)
    return case_on_test_split(plan, classifier.network, classifier.deviation(), data, count, seed)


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
    plan = saved.plan(RobustPlan)
    assert data.test is not None
    if autoattack and not data.is_images:
        raise ValueError("AutoAttack is for images, and these samples are vectors. Leave --autoattack out.")
    checks.count("count", len(data.test) if count is None else count)
    rows = shuffled(len(data.test))[:count].sort().values
    model, samples = classifier.network, data.test.part(rows)
    labels = _models_labels(saved, data, classifier.classes)[rows]
    groups = None if data.test_groups is None else data.test_groups[rows]
    scores: dict[str, Any] = {"samples": len(rows), **accuracy_by_group(model, samples, labels, groups), "attacks": []}
    is_attacked = plan.epsilon and not plan.is_linear
    if plan.is_by_group and not (is_attacked or epsilons or norm or autoattack):
        return scores
    norm, steps = norm or plan.norm, plan.test_attack_steps if steps is None else steps
    checks.count("steps", steps)
    scores["relative_epsilon"] = bool(plan.relative_epsilon)
    device = next(model.parameters()).device
    as_trained = plan.epsilon if norm == plan.norm else None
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
