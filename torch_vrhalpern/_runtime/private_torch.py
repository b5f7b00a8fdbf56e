"""Every use of a private name of torch, each with its reason. A test of each fails if torch changes it."""

import inspect
from typing import Any

from torch import Tensor
from torch.nn.modules.batchnorm import _BatchNorm

# Other packages derive their own layers from this class, so a list of torch's public ones would miss some.
AnyBatchNorm = _BatchNorm


def holds_optimizer_hooks(attribute: str) -> bool:
    """Whether torch keeps an optimizer's hooks in this attribute. A copy leaves them out, and nothing lists them."""
    return attribute.startswith("_optimizer_")


def version(tensor: Tensor) -> int:
    """A count that rises when the tensor is written in place. It shows that gradients were added without a copy."""
    return tensor._version


def birth(node: Any) -> int:
    """A count that rises with each node of autograd's graph. It shows that a graph is older than a closure's call."""
    return node._sequence_nr()


class NoticesGradScaler:
    """Tells an optimizer that GradScaler is about to step it.

    GradScaler passes on a positional closure, whose gradients then stay scaled. The only sign of it that reaches the
    optimizer is a read of the attribute below.
    """

    def _before_scaled_step(self) -> None:
        raise NotImplementedError

    @property
    def _step_supports_amp_scaling(self) -> bool:
        frame = inspect.currentframe()
        reader = frame.f_back if frame is not None else None
        if reader is not None and reader.f_globals.get("__name__") == "torch.amp.grad_scaler":
            self._before_scaled_step()
        return False
