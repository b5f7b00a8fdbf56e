"""The model to keep from a run of `fit`, which knows its weights and nothing else."""

import logging
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from torch import Tensor, nn

from ..._runtime.private_torch import uncompiled_name
from ...training import CheckpointError, _checkpoint
from .._run.networks import has_batch_norm


def filled(network: nn.Module, content: Mapping[str, Any], path: Path) -> nn.Module:
    """`network` is the game, or the one part of it that has these names and shapes."""
    weights = _part_for(network, {**content["game"], **content["average"]}, path)
    network.load_state_dict(_checkpoint.named_as_in(network, weights))
    if content["average"] and has_batch_norm(network):
        logging.getLogger("torch_vrhalpern").warning(
            "BatchNorm's statistics are those of the last step. Renew them with torch.optim.swa_utils.update_bn."
        )
    return network.eval()


def _part_for(network: nn.Module, weights: Mapping[str, Tensor], path: Path) -> dict[str, Tensor]:
    weights = {uncompiled_name(name): value for name, value in weights.items()}
    prefixes = {"": None} | {name[: end + 1]: None for name in weights for end, mark in enumerate(name) if mark == "."}
    parts = {
        prefix: {name.removeprefix(prefix): value for name, value in weights.items() if name.startswith(prefix)}
        for prefix in prefixes
    }
    fitting = [prefix for prefix, part in parts.items() if _checkpoint.difference(network, part) is None]
    if len(fitting) > 1:
        raise CheckpointError(f"This network fits several parts of {path}: {', '.join(fitting)} Pass the whole game.")
    if not fitting:
        nearest = max(parts.values(), key=lambda part: len(part.keys() & network.state_dict().keys()))
        _checkpoint.check_model(network, nearest, path)
    return parts[fitting[0]]
