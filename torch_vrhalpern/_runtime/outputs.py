"""What a user's network returns: which tensor, and whether that holds logits or probabilities."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from .private_torch import upper_limit
from .replay import Replay
from .vectors import wide_dtype

_RESHAPING = ("View", "UnsafeView", "Reshape", "Squeeze", "Unsqueeze", "Select", "Slice", "Permute", "Clone", "Alias")
_SQUASHING = ("Sigmoid", "Hardsigmoid", "Softmax", "Exp")
_UNBOUNDED = ("Addmm", "Mm", "Bmm", "Mv", "Addmv", "Linear", "Convolution", "NativeBatchNorm", "CudnnBatchNorm")


class DoesNotRun(ValueError):
    pass


def tensor_in(output: Any, role: str = "model") -> Tensor:
    output = getattr(output, "logits", output)  # as transformers' models return them
    if not isinstance(output, Tensor):
        raise ValueError(f"The {role} returns a {type(output).__name__}. Let its forward return one tensor.")
    return output


def rows_in(output: Any, count: int) -> Tensor:
    """A classifier's outputs in the shape (N, outputs), also if it has squeezed a batch of one."""
    scores = tensor_in(output)
    if not scores.is_floating_point() or (count != 1 and scores.shape[:1] != (count,)):
        raise ValueError(
            f"The model returns {scores.dtype} of shape {tuple(scores.shape)}. Let it return logits or probabilities, "
            "a row for each sample."
        )
    return scores.reshape(count, -1)


def output_for(network: nn.Module, role: str, inputs: Sequence[Tensor], what: str, remedy: str) -> Tensor:
    try:
        output = network(*inputs)
    except Exception as error:  # the user's code may raise anything
        cause = " ".join(str(error).split())[:300]
        raise DoesNotRun(f"The {role} does not run on {what} ({type(error).__name__}: {cause}). {remedy}") from error
    return tensor_in(output, role)


def tried(network: nn.Module, role: str, inputs: Sequence[Tensor], what: str, remedy: str) -> Tensor:
    """The output for one batch, with a graph that no compiler has fused. Buffers and random numbers are left alone."""

    @torch.compiler.disable
    def run() -> Tensor:
        with (
            Replay([network], inputs),
            torch.inference_mode(False),
            torch.enable_grad(),
            torch.compiler.set_stance("force_eager"),
        ):
            return output_for(network, role, [each.detach().clone() for each in inputs], what, remedy)

    return run()


def _operation(node: Any) -> str:
    return "" if node is None else node.name().partition("Backward")[0]


def range_of(output: Tensor) -> tuple[float, float] | None:
    """The values that a generator can reach, if it ends in a tanh or a sigmoid."""
    node: Any = output.grad_fn
    while _operation(node).startswith(_RESHAPING):
        node = node.next_functions[0][0]
    return {"Tanh": (-1.0, 1.0), "Sigmoid": (0.0, 1.0)}.get(_operation(node))


def ending_of(output: Tensor, count: int) -> str | None:
    """ "Softmax" for probabilities that sum to 1, "Sigmoid" for other probabilities, and None for logits.

    An untrained network's logits may all lie from 0 to 1, so the values decide only where the graph does not.
    """
    rows = rows_in(output, count)
    values = rows.detach()[~rows.isnan().any(1)].float()
    if not len(values) or values.min() < 0 or values.max() > 1:
        return None
    if values.shape[1] > 1 and (values.sum(1) - 1).abs().max() < 1e-2:
        return "Softmax"
    origins = _origins(output)
    is_split = "unbounded" not in origins and values.shape[1] == 1 and values.min() < 0.5 < values.max()
    return "Sigmoid" if origins == {"squashed"} or is_split else None


def _origins(output: Tensor) -> set[str]:
    """What each path back through the graph meets first, past such steps as means, slices and casts."""
    origins, seen, waiting = set(), {None}, list[Any]([output.grad_fn])
    while waiting:
        if (node := waiting.pop()) in seen:
            continue
        seen.add(node)
        if _operation(node) in _SQUASHING or upper_limit(node) <= 1:
            origins.add("squashed")
        elif _operation(node) in _UNBOUNDED:
            origins.add("unbounded")
        elif _operation(node) in ("Tanh", "Sub") or not node.next_functions:
            origins.add("unknown")
        else:
            waiting += [earlier for earlier, _ in node.next_functions]
    return origins


def logits_of(probabilities: Tensor) -> Tensor:
    """The inverse of a sigmoid."""
    clamped = probabilities.float().clamp(1e-30, 1 - 1e-7)
    return clamped.log() - (-clamped).log1p()


def class_logits(rows: Tensor, ending: str | None = None) -> Tensor:
    """Logits of shape (N, classes), from outputs with this ending. A single output is for class 1."""
    if ending == "Sigmoid":
        rows = logits_of(rows)
    elif ending == "Softmax":
        rows = rows.to(wide_dtype(rows)).clamp(min=1e-30).log()
    return torch.cat([torch.zeros_like(rows), rows], 1) if rows.shape[1] == 1 else rows
