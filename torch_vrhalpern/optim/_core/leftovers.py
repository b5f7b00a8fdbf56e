"""Warning of gradients that were computed outside the closure, and that would be cleared before it is called."""

import warnings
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
from .requirements import DROPPED_GRADIENTS

_watches: "weakref.WeakSet[LeftoverWatch]" = weakref.WeakSet()


class LeftoverWatch:
    """Watches one optimizer's gradients, until it has warned or has seen that the closure clears them itself."""

    def __init__(self, owner: str) -> None:
        self._owner, self.saw_zero_grad = owner, False
        self._params: Vector = []
        self._left: dict[Tensor, tuple[Any, int]] = {}
        _watches.add(self)

    def _accept(self, params: Vector) -> None:
        self._left.update((p, (weakref.ref(p.grad), version(p.grad))) for p in params if p.grad is not None)

    def _is_new(self, param: Tensor) -> bool:
        if param.grad is None:
            return False
        left = self._left.get(param)
        return left is None or left[0]() is not param.grad or left[1] != version(param.grad)

    def follow(self, params: Vector) -> None:
        """Also watch these parameters, taking their current gradients as the baseline."""
        self._params += params
        self._accept(params)

    def checking(self, *closures: AnyClosure | None) -> list[AnyClosure | None]:
        """Wrap the closures, so that the first call warns of new gradients, unless the closure clears them anyway."""
        suspects = (p for p in self._params if self._is_new(p) and dense_gradient(p).any()) if self in _watches else ()
        param = next(iter(suspects), None)
        return [
            each if param is None or each is None or isinstance(each, Closure) else partial(self._call, each, param)
            for each in closures
        ]

    def _call(self, closure: AnyClosure, param: Tensor) -> Any:
        if self not in _watches:
            return closure()
        param.grad = marker = torch.zeros_like(param)
        self.saw_zero_grad, before = False, version(marker)
        loss = closure()
        _watches.discard(self)
        if param.grad is marker and not self.saw_zero_grad:
            if version(marker) == before:
                param.grad = None
            warnings.warn(DROPPED_GRADIENTS.format(name=self._owner), stacklevel=2)
        return loss

    @contextmanager
    def stepping(self) -> Iterator[None]:
        """Gradients that a step itself leaves behind must cause no warning, even in another player's parameters."""
        spotless = [(watch, [p for p in watch._params if watch is self or not watch._is_new(p)]) for watch in _watches]
        try:
            yield
        finally:
            for watch, params in spotless:
                watch._accept(params)
