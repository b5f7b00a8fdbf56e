"""Whether a scheduler is stepped after each batch or after each epoch."""

import math

from torch.optim.lr_scheduler import CyclicLR, LRScheduler, OneCycleLR


def counts_batches(scheduler: LRScheduler, epochs: float, batches: int | None) -> bool:
    """Tell it from the length that the scheduler was built for. `batches` is the number in an epoch, if known."""
    steps = epochs * batches if batches else math.inf
    if isinstance(scheduler, CyclicLR):
        return scheduler.total_size > epochs or epochs == math.inf
    if not isinstance(scheduler, OneCycleLR):
        length = getattr(scheduler, "T_max", None) or getattr(scheduler, "total_iters", None)
        return length == steps != epochs
    length = scheduler.total_steps
    if length == epochs or (batches and epochs <= length < batches):
        return False
    if length < steps < math.inf:
        raise ValueError(
            f"OneCycleLR was built for {length} steps, and this run has {epochs} epochs of {batches} batches. Build it "
            'for either, or pass scheduler_interval="step" or "epoch".'
        )
    return True


def step(scheduler: LRScheduler) -> None:
    """OneCycleLR stays at its last rate, where it would raise."""
    if not isinstance(scheduler, OneCycleLR) or scheduler.last_epoch < scheduler.total_steps - 1:
        scheduler.step()
