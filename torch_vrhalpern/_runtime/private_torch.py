"""Every use of the insides of torch, and one of NumPy's, each with its reason. A test of each fails if it changes."""

import ctypes
import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _BatchNorm

# Other packages derive their own layers from this class, so a list of torch's public ones would miss some.
AnyBatchNorm = _BatchNorm


def holds_optimizer_hooks(attribute: str) -> bool:
    """Whether torch keeps an optimizer's hooks in this attribute. A copy leaves them out, and nothing lists them."""
    return attribute.startswith("_optimizer_")


def buffer_slots(module: nn.Module) -> dict[str, Tensor | None]:
    """The module's own buffers. `named_buffers` hides those that are None, and is too slow for every step."""
    return dict(module._buffers.items())


def version(tensor: Tensor) -> int:
    """A count that rises when the tensor is written in place. It shows a change without a copy to compare with."""
    return tensor._version


def sequence_number(node: Any) -> int:
    """A count that rises with each node of autograd's graph. It shows that a graph is older than a closure's call."""
    return node._sequence_nr()


def upper_limit(node: Any) -> float:
    """The number at which this node of autograd's graph clamps its values from above, or infinity."""
    limit = getattr(node, "_saved_max", getattr(node, "_saved_max_val", None))
    return limit if isinstance(limit, int | float) else float("inf")


def uncompiled_name(name: str) -> str:
    """A weight's or layer's name without the level that `torch.compile` adds to it."""
    return ".".join(part for part in name.split(".") if part != "_orig_mod")


def is_flattened_by_fsdp(param: Tensor) -> bool:
    """Whether FullyShardedDataParallel owns it. Its flat parameters look like any others."""
    return getattr(param, "_is_flat_param", False) or getattr(param, "_fsdp_flattened", False)


def may_be_left_early(wrapper: nn.Module) -> bool:
    """Whether `Join` lets some ranks of this DistributedDataParallel stop stepping before the others."""
    return wrapper._join_config.enable  # type: ignore[union-attr, return-value]


def numpy_rng_position() -> bytes | None:
    """The key and position of NumPy's global Mersenne Twister, if that is in use.

    It shows cheaply whether it has been drawn from.
    """
    generator = np.random.get_bit_generator()  # type: ignore[attr-defined]
    if type(generator) is not np.random.MT19937:
        return None
    return ctypes.string_at(generator.ctypes.state_address, 625 * 4)


def notice_grad_scaler(kind: type, before_step: Callable[[Any], None]) -> None:
    """Call `before_step` with an optimizer of this class whenever GradScaler is about to step it.

    GradScaler passes on a positional closure, whose gradients then stay scaled. The only sign of it that reaches the
    optimizer is a read of the attribute below.
    """

    def supports_scaling(optimizer: Any) -> bool:
        frame = inspect.currentframe()
        reader = frame.f_back if frame is not None else None
        if reader is not None and reader.f_globals.get("__name__") == "torch.amp.grad_scaler":
            before_step(optimizer)
        return False

    kind._step_supports_amp_scaling = property(supports_scaling)  # type: ignore[attr-defined]
