"""Looking into autograd's graph."""

from collections.abc import Iterable
from typing import Any

from torch import Tensor
from torch.autograd.function import FunctionCtx


def nodes(outputs: Iterable[Tensor]) -> list[Any]:
    found: list[Any] = list({output.grad_fn for output in outputs} - {None})
    seen = {None, *found}
    for node in found:  # which grows meanwhile
        for parent, _ in node.next_functions:
            if parent not in seen:
                seen.add(parent)
                found.append(parent)
    return found


def has_custom_function(outputs: Iterable[Tensor]) -> bool:
    """Whether part of the backward pass is compiled or written by hand, as reentrant checkpointing is.

    Such a part may overwrite what it saved, run a backward pass of its own, or leave out second derivatives.
    """
    return any(issubclass(kind, FunctionCtx) for kind in set(map(type, nodes(outputs))))
