"""Looking into autograd's graph."""

from collections.abc import Iterable, Iterator
from typing import Any

from torch import Tensor
from torch.autograd.function import FunctionCtx


def nodes(outputs: Iterable[Tensor]) -> Iterator[Any]:
    seen, waiting = {None}, [output.grad_fn for output in outputs]
    while waiting:
        node: Any = waiting.pop()
        if node not in seen:
            seen.add(node)
            waiting += [parent for parent, _ in node.next_functions]
            yield node


def has_custom_function(outputs: Iterable[Tensor]) -> bool:
    """Whether part of the backward pass is compiled or written by hand, as reentrant checkpointing is.

    Such a part may overwrite what it saved, run a backward pass of its own, or leave out second derivatives.
    """
    return any(isinstance(node, FunctionCtx) for node in nodes(outputs))
