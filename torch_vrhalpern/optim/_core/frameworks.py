"""Finding out from the call stack whether Lightning or Accelerate is accumulating gradients."""

import inspect
import sys
from collections.abc import Iterator
from types import FrameType
from typing import Any

from torch.optim import Optimizer

from ..._runtime.closure import AnyClosure

_DEPTH = 30  # frames


def _frames() -> Iterator[FrameType]:
    frame = inspect.currentframe()
    for _ in range(_DEPTH):
        frame = None if frame is None else frame.f_back
        if frame is not None:
            yield frame


def _callers() -> Iterator[Any]:
    return (frame.f_locals.get("self") for frame in _frames() if frame.f_code.co_varnames[:1] == ("self",))


def _lightning_kinds() -> tuple[type, ...]:
    """LightningModule, from each package of Lightning that has been imported."""
    modules = [sys.modules.get(name) for name in ("lightning.pytorch", "pytorch_lightning")]
    return tuple(module.LightningModule for module in modules if hasattr(module, "LightningModule"))  # type: ignore


def _wrappers(optimizer: object) -> Iterator[Any]:
    """The objects on the call stack that wrap this optimizer."""
    for caller in _callers():
        if isinstance(caller, Optimizer) and getattr(caller, "optimizer", None) is optimizer:
            yield caller


def refuse_sharding_wrapper(name: str) -> None:
    if any(type(caller).__name__ == "ZeroRedundancyOptimizer" for caller in _callers()):
        raise ValueError(
            f"ZeroRedundancyOptimizer would give each rank's {name} a part of the parameters, and hide its average, "
            "its counters and its checks from you. Use the optimizer itself, with DistributedDataParallel."
        )


def full_closure_on_wrapper(optimizer: object) -> AnyClosure | None:
    return next(filter(None, (vars(wrapper).get("full_closure") for wrapper in _wrappers(optimizer))), None)


def accelerate_accumulates(optimizer: object) -> bool:
    """Whether Accelerate accumulates gradients. Its wrapper then skips most steps, and their closures too."""
    state = sys.modules.get("accelerate.state")
    if state is None or state.GradientState().num_steps == 1:
        return False
    return any(hasattr(wrapper, "gradient_state") for wrapper in _wrappers(optimizer))


def lightning_accumulates() -> bool:
    """Whether Lightning accumulates gradients. The closure then covers the last batch, and `.grad` has the others."""
    kinds = _lightning_kinds()
    if not kinds:
        return False
    caller: Any = next((caller for caller in _callers() if isinstance(caller, kinds)), None)
    try:
        return caller is not None and caller.trainer.accumulate_grad_batches > 1
    except (RuntimeError, AttributeError):  # it runs without a Trainer
        return False


def lightning_module_starting_a_batch() -> Any:
    """The module, if the caller is its `on_train_batch_start` or that of a callback."""
    kinds = _lightning_kinds()
    for frame in _frames() if kinds else ():
        if frame.f_code.co_name == "on_train_batch_start":
            return next((value for value in frame.f_locals.values() if isinstance(value, kinds)), None)
    return None


def lightning_saves_between_batches() -> bool:
    names = {frame.f_code.co_name for frame in _frames()}
    return "save_checkpoint" in names and not names & {"training_step", "optimizer_step"}


def users_stacklevel() -> int:
    """For a warning by the calling function: the level of the first frame outside this package and torch."""
    level, frame = 1, inspect.currentframe()
    while frame is not None and (frame := frame.f_back) is not None:
        if frame.f_globals.get("__name__", "").partition(".")[0] not in ("torch_vrhalpern", "torch", "contextlib"):
            break
        level += 1
    return level
