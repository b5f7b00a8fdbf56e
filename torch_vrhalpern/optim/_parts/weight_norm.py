"""Noticing that weight norm was removed from a model while its parameters held the iterate.

An optimizer is not told of that. But torch's functions for it register a new weight, whose rows have the lengths that
weight norm kept, and a hook on that registration sees it. The hook is added only once such lengths are optimized.
"""

import functools

import torch
from torch import Tensor, nn
from torch.nn.modules.module import register_module_parameter_registration_hook
from torch.nn.parameter import is_lazy
from torch.utils.weak import WeakIdKeyDictionary

from ..._runtime.vectors import Vector

_lengths = WeakIdKeyDictionary()  # for each, None or the values that were folded into a plain weight


def watch(params: Vector) -> None:
    """Track the parameters that look like weight norm's magnitudes: one column, beside a matrix with as many rows."""
    tables = [param for param in params if not is_lazy(param) and param.dim() > 1]
    shapes = {(len(param), param.dim()) for param in tables if param.numel() > len(param)}
    for param in tables:
        if param.numel() == len(param) and (len(param), param.dim()) in shapes:
            _lengths.setdefault(param, None)
            _add_hook()


def count_removed(params: Vector) -> int:
    """How many of these were folded into a plain weight, with the values that they still have."""
    folded = ((param, _lengths.get(param)) for param in params) if _lengths else ()
    return sum(values is not None and torch.equal(param, values.to(param)) for param, values in folded)


@functools.cache
def _add_hook() -> None:
    register_module_parameter_registration_hook(_on_registration)


@torch.no_grad()
def _on_registration(module: nn.Module, name: str, weight: Tensor | None) -> None:
    if not _lengths or type(weight) is not nn.Parameter or weight.dim() < 2 or weight.is_meta:
        return
    kind = len(weight), weight.dim(), weight.dtype, weight.device, weight.layout
    alike = [each for each in _lengths if (len(each), each.dim(), each.dtype, each.device, each.layout) == kind]
    if alike and weight.numel() > len(weight):
        rows = torch.linalg.vector_norm(weight.flatten(1), dim=1)
        for lengths in alike:
            if torch.allclose(rows, lengths.abs().flatten(), rtol=8 * torch.finfo(rows.dtype).eps, atol=0):
                _lengths[lengths] = lengths.clone()
