"""Telling gradients that the user computed before `step(closure)` from those that earlier steps left behind."""

import threading
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..._runtime.closure import AnyClosure, Closure
from ..._runtime.private_torch import version
from ..._runtime.vectors import Vector, dense_gradient
from .requirements import OUTSIDE_GRADIENTS

_thread = threading.local()  # `last` tells whether another closure has run on this thread since a step


class LeftoverWatch:
    """Watches one optimizer's own gradients, and nothing else.

    A closure need not clear gradients. In a loop that never does, the last step's gradient is stale, and so is what
    another player's closure has added to it. Any other gradient is the user's.
    """

    def __init__(self, owner: str) -> None:
        self._owner, self.saw_zero_grad, self._closure_clears = owner, False, False
        self._left: dict[Tensor, tuple[Any, int]] = {}  # the last step's gradients: weak references, and versions

    def outside(self, params: Vector, first_counts: bool) -> Vector:
        """The parameters whose gradients are the user's. `first_counts` decides for those that had no step yet."""
        is_alone = getattr(_thread, "last", None) == id(self)

        def is_anew(param: Tensor, gradient: Tensor) -> bool:
            if self.saw_zero_grad or param not in self._left:
                return self.saw_zero_grad or first_counts
            left, count = self._left[param]
            return left() is not gradient or (is_alone and version(gradient) != count)

        return [param for param in params if param.grad is not None and is_anew(param, param.grad)]

    def refusing(self, params: Vector, *closures: AnyClosure | None) -> list[AnyClosure | None]:
        """Wrap the closures, so that the first call raises if it would lose such a gradient and not clear it anyway."""
        suspects = () if self._closure_clears else self.outside(params, first_counts=False)
        param = next((param for param in suspects if dense_gradient(param).any()), None)
        return [
            each if param is None or each is None or isinstance(each, Closure) else partial(self._call, each, param)
            for each in closures
        ]

    def _call(self, closure: AnyClosure, param: Tensor) -> Any:
        if self._closure_clears:
            return closure()
        param.grad = marker = torch.full_like(param, torch.nan)  # which only clearing removes
        loss = closure()
        if param.grad is marker and marker.isnan().all():
            param.grad = None
            raise RuntimeError(OUTSIDE_GRADIENTS.format(name=self._owner))
        self._closure_clears = True
        return loss

    @contextmanager
    def stepping(self, params: Vector) -> Iterator[None]:
        try:
            yield
        finally:
            self._left = {p: (weakref.ref(p.grad), version(p.grad)) for p in params if p.grad is not None}
            self.saw_zero_grad, _thread.last = False, id(self)
