"""The samples that an audit shows."""

from typing import NamedTuple

from torch import Tensor


class Examples(NamedTuple):
    """Some samples before and after the attack, with the names of their classes and of the model's answers."""

    clean: Tensor
    attacked: Tensor
    labels: list[str]
    clean_predictions: list[str]
    predictions: list[str]
    input_names: list[str]
