"""What the trainers need to know about a network that the user has written."""

import copy
from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from ..._runtime.private_torch import AnyBatchNorm, uncompiled_name
from ..._runtime.replay import seeded
from ..._runtime.vectors import copy_into
from ...training import CheckpointError, _checkpoint
from .._data.text.strings import printable

Network = TypeVar("Network", bound=nn.Module)
_DROPOUT = (nn.Dropout, nn.Dropout1d, nn.Dropout2d, nn.Dropout3d, nn.AlphaDropout, nn.FeatureAlphaDropout)
_SETTINGS = ("kernel_size", "stride", "padding", "dilation", "groups", "negative_slope", "scale_factor", "num_heads")


def for_training(network: Any, name: str) -> nn.Module:
    """Layers that the user has put in eval mode stay so, unless the whole network is."""
    if not isinstance(network, nn.Module):
        raise ValueError(f"The {name} is of type {type(network).__name__}. Pass an instance of nn.Module.")
    if not any(param.requires_grad for param in network.parameters()):
        raise ValueError(f"The {name} has no parameter that requires a gradient. Unfreeze those that should learn.")
    return network if network.training else network.train()


def has_batch_norm(network: nn.Module) -> bool:
    return any(isinstance(layer, AnyBatchNorm) for layer in network.modules())


@torch.no_grad()
def copy_with(network: Network, weights: Iterable[Tensor] | None = None) -> Network:
    """A copy, with its own weights or others."""
    # The older spectral_norm and weight_norm keep a weight with a graph, which deepcopy refuses.
    attributes = (value for layer in network.modules() for value in vars(layer).values())
    detached = {id(each): each.detach() for each in attributes if isinstance(each, Tensor) and not each.is_leaf}
    result = copy.deepcopy(network, detached)
    copy_into(list(result.parameters()), list(weights or ()))
    return result


@torch.no_grad()
def renew_statistics(network: nn.Module, passes: Callable[[], object]) -> None:
    """Recompute BatchNorm's statistics and spectral norm's vectors for the current weights, in a copy of the network.

    `passes` runs the network on some batches. Dropout is off, as it will be in use, and frozen statistics stay.
    """
    norms = [layer for layer in network.modules() if isinstance(layer, AnyBatchNorm) and layer.training]
    momenta = [layer.momentum for layer in norms]
    for layer in norms:
        layer.reset_running_stats()
        layer.momentum = None  # a plain mean
    for each in network.modules():
        if isinstance(each, _DROPOUT):
            each.eval()
    with seeded(0, network.parameters()):
        passes()
    for layer, momentum in zip(norms, momenta):
        layer.momentum = momentum


def description_of(network: nn.Module, name: str | None = None) -> dict[str, Any]:
    """Plain values, by which a run knows its network again. The weights' names and shapes are in the checkpoint."""
    layers = {}
    for path, layer in network.named_modules():
        is_torchs = type(layer).__module__.startswith("torch.nn.") and not isinstance(layer, (nn.Identity, *_DROPOUT))
        if is_torchs and next(layer.children(), None) is None:
            settings = [f"{key}={getattr(layer, key)}" for key in _SETTINGS if hasattr(layer, key)]
            layers[path] = f"{type(layer).__name__}({', '.join(settings)})"
    in_eval_mode = [path for path, layer in network.named_modules() if not layer.training]
    return {"name": name or type(network).__name__, "layers": layers, "in_eval_mode": in_eval_mode}


def take_as_saved(network: nn.Module, role: str, saved: Mapping[str, Any], run: object) -> None:
    """Refuse another architecture, and give each layer the mode that it had in training."""
    theirs, own = (
        {uncompiled_name(path): kind for path, kind in each["layers"].items()}
        for each in (saved, description_of(network))
    )
    for path in dict.fromkeys([*theirs, *own]):
        there, here = theirs.get(path, "absent"), own.get(path, "absent")
        if here != there:
            raise CheckpointError(
                printable(f"{run} is from another {role}: the layer {path!r} is {there} there and {here} here. ")
                + "Build it as in that run."
            )
    in_eval_mode = set(map(uncompiled_name, saved["in_eval_mode"]))
    for path, layer in network.named_modules():
        layer.training = uncompiled_name(path) not in in_eval_mode


def not_kept(run: object, role: str, saved: Mapping[str, Any], argument: str) -> CheckpointError:
    """The error for a run that needs the user's network, when none was given."""
    name = printable(saved["name"])
    flag = name if saved.get("is_named") else "FILE.py:FUNCTION"
    return CheckpointError(
        f"{run} holds the weights of your own {role}, {name}, and never its code. Pass the network again: as "
        f"{argument}= in Python, or as --network {flag} on the command line."
    )


def check_resumable(given: Mapping[str, object], saved: Mapping[str, Any], run: object) -> None:
    """`given` has the user's network or None for each argument of the trainer, and `saved` the run's own of those."""
    for role, network in given.items():
        if role in saved and network is None:
            raise not_kept(run, role, saved[role], role)
        if network is not None and role not in saved:
            raise CheckpointError(
                f"The run in {run} has the recipe's {role}. Leave yours out, or choose another folder."
            )
        if isinstance(network, nn.Module):
            take_as_saved(network, role, saved[role], run)


def load_strictly(network: nn.Module, weights: Mapping[str, Any], run: object) -> None:
    """Every weight must be there, and none left over: a layer must never stay as it was initialised."""
    try:
        network.load_state_dict(_checkpoint.named_as_in(network, weights))
    except RuntimeError as error:
        cause = " ".join(str(error).split())[:300]
        raise CheckpointError(printable(f"The weights in {run} do not fit its networks. {cause}")) from error
