"""Running a game's networks in bfloat16, and telling whether that pays and is safe."""

import contextlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ..._runtime import ranks
from ..._runtime.replay import Replay, seeded
from ...game import GameModule

_LEAST_WORK = 4e6  # multiplications in the mean call of a layer, below which the casts cost more than they save
_TOLERATED = 0.5  # of the difference between two batches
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


def quicker_precision(game: GameModule, samples: list[Tensor], batch_size: int) -> str:
    """bfloat16 if it is faster and agrees with float32 on these samples, which should make two batches.

    The speed is estimated from the layers' sizes and not from timings, so that a run is repeatable.
    """
    device = next(game.parameters()).device
    first, second = zip(*(each[: len(each) // 2 * 2].to(device).tensor_split(2) for each in samples))
    batch = [each[:batch_size].to(device) for each in samples]
    try:
        is_better = has_quick_bfloat16(device) and _work(game, batch) > _LEAST_WORK and _agrees(game, first, second)
    except (RuntimeError, TypeError, ValueError):  # as from a call of numpy() on an activation
        is_better = False
    return ranks.from_first("bfloat16" if is_better else "float32")


@contextlib.contextmanager
def _trial(game: Any, precision: str, seed: int, modules: Iterable[nn.Module], hook: Any) -> Iterator[None]:
    """The hook sees these modules' outputs, and the game is as before afterwards."""
    with Replay([game], ()), seeded(seed, game.parameters()), torch.enable_grad(), contextlib.ExitStack() as stack:
        stack.callback(setattr, game, "precision", game.precision)
        game.precision = precision
        for module in modules:
            stack.enter_context(module.register_forward_hook(hook))
        yield


def _work(game: GameModule, batch: Sequence[Tensor]) -> float:
    """The multiplications in the mean call of a layer, or 0 if one has a fault that a trial shows only now and then.

    On a CPU, a convolution over fewer columns than its stride leaves old memory in its weight's bfloat16 gradient.
    """
    work: list[int] = []
    is_faulty = False

    def count(layer: Any, inputs: tuple[Tensor, ...], output: Tensor) -> None:
        nonlocal is_faulty
        is_faulty |= output.is_cpu and max(inputs[0].shape[-1], output.shape[-1]) < getattr(layer, "stride", [1])[-1]
        entries = inputs[0].numel() if isinstance(layer, _TRANSPOSED) else output.numel()
        work.append(entries * layer.weight[0].numel())

    layers = [layer for layer in game.modules() if isinstance(layer, _MULTIPLYING + _TRANSPOSED)]
    with _trial(game, "float32", 0, layers, count):
        game.losses(batch)
    return 0 if is_faulty else sum(work) / max(1, len(work))


def _agrees(game: GameModule, batch: Sequence[Tensor], other: Sequence[Tensor]) -> bool:
    """Whether bfloat16 changes each output and each gradient by less than another batch does."""
    exact, elsewhere = _results(game, batch, "float32", 0), _results(game, other, "float32", 1)
    for own, rounded, others in zip(exact, _results(game, batch, "bfloat16", 0), elsewhere):
        errors, spreads = (torch.stack([(a - b).norm() for a, b in zip(own, each)]) for each in (rounded, others))
        # A bias before a normalisation has a gradient of zero, and so no spread of its own.
        if not (errors <= _TOLERATED * spreads.clamp(min=0.1 * spreads.mean())).all():
            return False
    return True


def _results(game: GameModule, batch: Sequence[Tensor], precision: str, seed: int) -> list[list[Tensor]]:
    """Each network's outputs, and its gradients."""
    networks = {name: player for name, player in game.players().items() if isinstance(player, nn.Module)}
    outputs: dict[nn.Module, list[Tensor]] = {network: [] for network in networks.values()}
    with _trial(game, precision, seed, outputs, lambda network, _, output: outputs[network].append(output.detach())):
        losses, results = game.losses(batch), list(outputs.values())
        for name, network in networks.items():
            params = [param for param in network.parameters() if param.requires_grad]
            results.append(
                list(torch.autograd.grad(losses[name].mean(), params, retain_graph=True, materialize_grads=True))
            )
    return results
