"""What a step needs from its caller, and what the caller is told if it is missing."""

from typing import Any

from ..._runtime.closure import AnyClosure, Closure
from . import frameworks

NO_CLOSURE = """{name}.step needs a closure, because it may evaluate a batch at more than one point:

    def closure():
        loss = criterion(model(x), y)
        loss.backward()
        return loss
    optimizer.step(closure)

For a plain `loss.backward(); optimizer.step()` loop, {remedy}."""

OTHER_OPTIMIZER = "use VRHalpernSOAP, or VRHalpernAdam with variance_reduction=False"

NO_SCALER = (
    "{name} evaluates a closure, whose gradients GradScaler cannot unscale. Use bfloat16 autocast, which needs no "
    "scaler, or call `scaler.step(optimizer)` with no closure; for that, {remedy}."
)

NO_ACCUMULATION = (
    "{name} must evaluate a whole batch itself, and under accumulate_grad_batches the closure covers only the last "
    "part. Set accumulate_grad_batches=1 and loop over the parts in one step, or {remedy}."
)

SKIPPED_CLOSURES = (
    "Accelerate's gradient accumulation skips most calls of step(), so the batches in their closures would never reach "
    "a gradient. Call accelerator.backward(loss) and then step() with no closure; for that, {remedy}. Or set "
    "gradient_accumulation_steps=1 and loop over the parts of a batch inside one closure."
)

OUTSIDE_GRADIENTS = (
    "{name} found gradients from a backward pass outside its closure. It evaluates the loss at more than one point, so "
    "it cannot use them; nothing was changed. To accumulate gradients, loop over the batches inside the closure, or "
    "use VRHalpernSOAP. If they are not needed, call zero_grad() just before step()."
)

OLD_GRAPH = (
    "{name} evaluates the closure at a point other than the parameters, and the closure's loss uses a result that was "
    "computed from {parameter} before the call, such as a generator's samples. Move that forward pass into the closure."
)

NO_FULL_CLOSURE = (
    "{name}.step needs a full_closure that leaves the mean gradient over all samples: call "
    "step(closure, full_closure). If a pass over the data is not possible, use VRHalpernSOAP."
)


def check_closures(optimizer: Any, closure: AnyClosure | None, full_closure: AnyClosure | None) -> None:
    name = type(optimizer).__name__
    under_scaler, optimizer._under_scaler = optimizer._under_scaler, False
    if under_scaler and closure is not None:
        raise RuntimeError(_explained(optimizer, NO_SCALER))
    full_closure_stands_in = optimizer._full_closure_suffices and full_closure is not None
    if closure is None and optimizer._needs_closure() and not full_closure_stands_in:
        raise TypeError(_explained(optimizer, NO_CLOSURE))
    if full_closure is None and optimizer.needs_full_pass:
        raise TypeError(NO_FULL_CLOSURE.format(name=name))
    if not all(each is None or callable(each) for each in (closure, full_closure)):
        raise TypeError(f"{name}.step takes functions. Pass `closure`, not `closure()`.")
    if closure is not None and frameworks.accelerate_accumulates(optimizer):
        raise RuntimeError(_explained(optimizer, SKIPPED_CLOSURES))


def adds_to_gradients(optimizer: Any, closure: AnyClosure | None) -> bool:
    """Whether a framework has put the first parts of this step's batch into `.grad`."""
    if closure is None or not frameworks.lightning_accumulates():
        return False
    if isinstance(closure, Closure) or not optimizer._can_accumulate():
        raise RuntimeError(_explained(optimizer, NO_ACCUMULATION))
    return True


def before_scaled_step(optimizer: Any) -> None:
    if optimizer._needs_closure():
        raise RuntimeError(_explained(optimizer, NO_SCALER))
    optimizer._under_scaler = True


def _explained(optimizer: Any, message: str) -> str:
    return message.format(name=type(optimizer).__name__, remedy=optimizer._advice_without_closure())
