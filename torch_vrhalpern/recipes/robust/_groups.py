"""Each group's accuracy and rates, beside those of plain training and of the majority guess."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from .._data.data import Data


def group_scores(data: Data, ours: Tensor, plain: Tensor) -> dict[str, Any]:
    """From the two models' predictions on the test split. Without groups, the classes are the groups."""
    assert data.labels is not None and data.test_labels is not None
    labels, groups, names = data.test_labels, data.test_groups, data.group_names
    if groups is None:
        groups, names = labels, data.class_names
    predictions = {
        "ours": ours,
        "plain": plain,
        "majority": torch.full_like(labels, int(data.labels.bincount().argmax())),
    }
    by_group = {}
    for group in groups.unique().tolist():
        rows = groups == group
        by_group[names[group]] = {"samples": int(rows.sum())} | {
            who: _rates(guessed[rows], labels[rows], data.classes) for who, guessed in predictions.items()
        }
    scores: dict[str, Any] = {}
    for who, guessed in predictions.items():
        prefix = "" if who == "ours" else f"{who}_"
        scores[f"{prefix}clean_accuracy"] = _share(guessed == labels)
        scores[f"{prefix}worst_group_accuracy"] = min(_accuracy(each[who]) for each in by_group.values())
    return scores | {"groups": by_group} | ({"positive_class": data.class_names[1]} if data.classes == 2 else {})


def _accuracy(rates: Any) -> float:
    return rates["accuracy"]


def _share(flags: Tensor) -> float | None:
    return float(flags.double().mean()) if len(flags) else None


def _rates(predictions: Tensor, labels: Tensor, classes: int) -> Mapping[str, float | None]:
    rates = {"accuracy": _share(predictions == labels)}
    if classes == 2:
        rates["positive_rate"] = _share(predictions == 1)
        rates["true_positive_rate"] = _share(predictions[labels == 1] == 1)
        rates["false_positive_rate"] = _share(predictions[labels == 0] == 1)
    return rates
