"""Running a game's networks in bfloat16, and telling whether that pays."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from ..._runtime import ranks
from ..._runtime.replay import Replay
from ...game import GameModule

_LEAST_WORK = 4e6  # multiplications in the mean call of a layer, below which the casts cost more than they save
_MULTIPLYING = (nn.Linear, nn.Conv1d, nn.Conv2d, nn.Conv3d)
_TRANSPOSED = (nn.ConvTranspose1d, nn.ConvTranspose2d, nn.ConvTranspose3d)


def run_in(precision: str | None, network: Callable[..., Tensor], *inputs: Any) -> Tensor:
    """Weights, outputs and losses stay in float32."""
    if precision != "bfloat16":
        return network(*inputs)
    with torch.autocast(inputs[0].device.type, torch.bfloat16):
        return network(*inputs).float()


def has_quick_bfloat16(device: torch.device) -> bool:
    if device.type == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    capabilities: dict[str, Any] = getattr(torch.cpu, "get_capabilities", dict)()  # older releases of torch cannot tell
    return device.type == "cpu" and any(capabilities.get(name) for name in ("avx512_bf16", "amx_bf16"))


def quicker_precision(game: GameModule, batch: list[Tensor]) -> str:
    """The faster precision, estimated from the layers' sizes and not from timings, so that a run is repeatable."""
    device = next(game.parameters()).device
    is_quicker = (
        has_quick_bfloat16(device) and _work_in_bfloat16(game, [each.to(device) for each in batch]) > _LEAST_WORK
    )
    return ranks.from_first("bfloat16" if is_quicker else "float32")


def _work_in_bfloat16(game: Any, batch: list[Tensor]) -> float:
    """The multiplications in the mean call of a layer, or 0 if the networks do not run so."""
    work: list[int] = []

    def count(layer: Any, inputs: tuple[Tensor, ...], output: Tensor) -> None:
        entries = inputs[0].numel() if isinstance(layer, _TRANSPOSED) else output.numel()
        work.append(entries * layer.weight[0].numel())

    layers = [layer for layer in game.modules() if isinstance(layer, _MULTIPLYING + _TRANSPOSED)]
    hooks = [layer.register_forward_hook(count) for layer in layers]
    before, game.precision = game.precision, "bfloat16"
    try:
        with Replay([game], game.parameters()):
            game.losses(batch)
    except (RuntimeError, TypeError):  # as from a call of numpy() on an activation
        return 0
    finally:
        game.precision = before
        for hook in hooks:
            hook.remove()
    return sum(work) / max(1, len(work))
