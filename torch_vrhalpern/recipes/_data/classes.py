"""Whose class is it? Labels travel with their names, and only here are they matched to another numbering."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .text.strings import listed, places_among


def names_in(source: Any, *attributes: str) -> list[str]:
    """What the first of these attributes of a Dataset or a model lists, if it has one."""
    lists = (getattr(source, attribute, None) for attribute in attributes)
    return next((list(map(str, each)) for each in lists if isinstance(each, Sequence | np.ndarray)), [])


def by_name(
    labels: Tensor, names: Sequence[str], known: Sequence[str], aliases: Mapping[str, int] | None = None
) -> Tensor:
    """Labels that count through `names`, as they count through the `known` names."""
    places = [
        (aliases or {}).get(name, -1) if place is None else place
        for name, place in zip(names, places_among(known, names))
    ]
    if unknown := [names[label] for label in labels.unique().tolist() if places[label] < 0]:
        raise ValueError(
            f"The model does not know the classes {listed(unknown)}. It knows {listed(known, 30)}. Rename or remove "
            "the others, or train it on your classes."
        )
    return torch.tensor(places)[labels]


def by_answers(labels: Tensor, names: Sequence[str], answers: Tensor, outputs: int) -> list[int]:
    """Each name's number in a model that names no classes: of the usual numberings, the one that its answers bear out.

    Those are the data's own order, the order of text as in torchvision's ImageFolder, and numbers from 0 or from 1.
    """
    numberings = [list(range(len(names))), np.argsort(np.argsort(names)).tolist()]
    by_value = ([int(name) - first for name in names] for first in (0, 1) if are_numbers(names))
    numbers = [each for each in by_value if min(each) >= 0 and max(each) < outputs]
    if len(names) != outputs:  # the orders have gaps, which show only if the model knows each class well
        usual = [_usual(answers[labels == label]) for label in range(len(names))]
        is_rising = any(np.argsort(usual).tolist() == np.argsort(order).tolist() for order in numberings)
        numberings = [usual] if is_rising and not numbers and min(usual) >= 0 and len(set(usual)) == len(usual) else []
    if not numbers + numberings:
        raise ValueError(
            f"The model knows {outputs} classes without names, and the data has {len(names)}: {listed(names)}. Name "
            "them by the model's numbers, or give the model an attribute `class_names` that lists its own."
        )
    return max(numbers + numberings, key=lambda each: int((torch.tensor(each)[labels] == answers).sum()))


def _usual(answers: Tensor) -> int:
    """The answer that most of one class's samples get, or -1 if that is not clear."""
    numbers, counts = answers.unique(return_counts=True)
    return int(numbers[counts.argmax()]) if len(answers) and counts.max() > max(2, len(answers) / 2) else -1


def are_numbers(names: Sequence[str]) -> bool:
    return all(name.isdecimal() for name in names)
