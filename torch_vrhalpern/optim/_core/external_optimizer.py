"""Stepping an optimizer of another package with our checks."""

import torch
from torch import Tensor
from torch.optim import Optimizer

from ..._runtime import ranks
from ..._runtime.closure import Closure
from .oracle import Oracle
from .progress import Progress
from .space import Space


def step_external(optimizer: Optimizer, closure: Closure, steps: int) -> tuple[int, float]:
    """Make the step after `steps`, or raise and change nothing. Returns the samples used and the gradient's norm."""
    space = Space(optimizer, lambda group: [param for param in group["params"] if param.requires_grad])
    progress = Progress(0, steps=steps)
    oracle = Oracle(type(optimizer).__name__, space, progress, closure)
    residuals = []

    def guarded() -> Tensor:
        with torch.no_grad():
            gradients = oracle.batch()
            residuals.extend(oracle.check(gradients))
        if ranks.world_size() > 1:  # a rank without samples has no gradient of its own to average into
            for param, gradient in zip(space.params, gradients):
                if param.grad is None or not param.grad.is_sparse:
                    param.grad = gradient
        return oracle.loss

    try:
        optimizer.step(guarded)  # type: ignore[arg-type]
    except BaseException:
        oracle.rewind()
        raise
    return progress.sample_evaluations, residuals[0]
