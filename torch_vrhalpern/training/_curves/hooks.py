"""Following an optimizer's steps."""

from collections.abc import Callable
from typing import Any

import torch
from torch.optim import Optimizer

from ...optim import _BaseOptimizer

Action = Callable[[Optimizer], None]
"""It is given the optimizer that stepped, which under Lightning is a shallow copy."""


def attach(optimizer: Optimizer, read_gradients: Action, after_step: Action) -> list[Any]:
    """Returns the hooks' handles.

    Another package's optimizer may overwrite or free its gradients, so they are read as soon as they exist: before the
    step, or after its closure's first call.
    """
    read_gradients, after_step = _uncompiled(read_gradients), _uncompiled(after_step)

    def is_read_late(stepped: Optimizer) -> bool:
        # Under GradScaler a fused optimizer unscales the gradients itself.
        return isinstance(stepped, _BaseOptimizer) or getattr(stepped, "grad_scale", None) is not None

    def before(stepped: Optimizer, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        closure = kwargs.get("closure", args[1] if len(args) > 1 else None)
        if is_read_late(stepped):
            return None
        if not callable(closure):
            return read_gradients(stepped)
        reading = _then_once(closure, lambda: read_gradients(stepped))
        return (args, kwargs | {"closure": reading}) if "closure" in kwargs else ((args[0], reading, *args[2:]), kwargs)

    def after(stepped: Optimizer, *_: object) -> None:
        if is_read_late(stepped):
            read_gradients(stepped)
        after_step(stepped)

    handles = [optimizer.register_step_post_hook(after)]
    return handles if isinstance(optimizer, _BaseOptimizer) else [*handles, optimizer.register_step_pre_hook(before)]


def _then_once(closure: Callable[..., Any], action: Callable[[], None]) -> Callable[..., Any]:
    waiting = [action]

    def called(*args: Any, **kwargs: Any) -> Any:
        loss = closure(*args, **kwargs)
        if waiting:
            waiting.pop()()
        return loss

    return called


def _uncompiled(action: Action) -> Action:
    """Keep an action out of a compiled step, where its counters would force recompilation."""
    disabled = torch.compiler.disable(action)
    return lambda stepped: (disabled if torch.compiler.is_compiling() else action)(stepped)
