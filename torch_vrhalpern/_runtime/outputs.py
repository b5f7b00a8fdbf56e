"""From whatever a network returns to logits."""

from typing import Any

import torch
from torch import Tensor

_RESHAPING = ("View", "UnsafeView", "Reshape", "Squeeze", "Unsqueeze", "Select", "Slice", "Permute", "Clone", "Alias")


def last_activation(output: Tensor) -> str | None:
    """ "Sigmoid", "Softmax" or "Tanh", if that made the output. Its graph shows functions as well as layers."""
    node: Any = output.grad_fn
    while node is not None and node.name().startswith(_RESHAPING):
        node = node.next_functions[0][0]
    name = "" if node is None else node.name().partition("Backward")[0]
    return name if name in ("Sigmoid", "Softmax", "Tanh") else None


def logits_of(probabilities: Tensor) -> Tensor:
    """The inverse of a sigmoid."""
    clamped = probabilities.float().clamp(1e-30, 1 - 1e-7)
    return clamped.log() - (-clamped).log1p()


def class_logits(outputs: Tensor, ending: str | None = None) -> Tensor:
    """Logits of shape (N, classes), from a classifier with this last activation. A single output is for class 1."""
    outputs = outputs.reshape(outputs.shape[0], -1)
    if ending == "Sigmoid":
        outputs = logits_of(outputs)
    elif ending == "Softmax":
        outputs = outputs.clamp(min=1e-30).log()
    return torch.cat([torch.zeros_like(outputs), outputs], 1) if outputs.shape[1] == 1 else outputs
