"""What is inferred from a tensor's initial values: its scale ("size"), and whether it is pretrained."""

import math
import statistics
from typing import Any

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy

from ..._runtime.norms import norm, norms, read
from ..._runtime.vectors import Vector, without_autocast

_MATRIX_PACE = 20.0  # a step of lr moves each entry of a weight matrix by this many times lr of the matrix's size
_OTHER_PACE = 4.0  # and likewise for biases and gains
_TINY = 0.02  # a smaller constant (as in LayerScale), or a matrix this small beside its neighbours, counts as zero
_TINY_VECTOR = 1e-3  # and so does a vector with a smaller root mean square
# The sizes given to a zero vector, and to a zero matrix as a fraction of its neighbours'.
_ZERO_VECTOR, _ZERO_MATRIX = 0.1, 0.5
_GROWTH = 4.0  # a size is at least the present root mean square over this
_GROWS_UNTIL, _GROWS_EVERY = 1000, 10  # steps; without this limit, noise alone would make the size grow for ever
_SHORTEST_SIDE, _LONGEST_SIDE = 16, 512  # of the part of a matrix that is examined for training

Survey = dict[str, Any]


def torchs_size(matrix: Tensor) -> float:
    """The root mean square that torch gives a new layer of this shape."""
    return (3 * matrix.numel() / len(matrix)) ** -0.5


def is_matrix(param: Tensor) -> bool:
    """Whether it has a matrix's shape. A single column, such as weight norm's magnitudes, does not count."""
    return param.dim() > 1 and param.numel() > param.shape[0]


def is_weight(param: Tensor, state: dict[str, Any]) -> bool:
    """Whether it is a weight matrix, and not a table of gains."""
    return state["pace"] != _OTHER_PACE and is_matrix(param)


def unit(state: dict[str, Any], vector_share: float) -> float:
    """How far a step of length 1 moves each entry. A dual variable has no size."""
    if "size" not in state:
        return 1.0
    return state["pace"] * state["size"] * (vector_share if state["pace"] == _OTHER_PACE else 1.0)


def root_mean_square(param: Tensor) -> float:
    return norm([param.detach()]) / math.sqrt(param.numel() or 1)


def unsurveyed() -> Survey:
    return {"done": False, "trained": False, "tiny": _TINY, "usual": 1.0}


def survey_of(params: Vector, otherwise: Survey) -> Survey:
    """What a network's weight matrices say of all its tensors. `otherwise` stands in for what they cannot say.

    It has whether most look trained, the size below which a matrix counts as zero, and the usual size. Sizes are
    relative to torch's for the shape.
    """
    matrices = [param.detach() for param in params if not is_lazy(param) and is_matrix(param)]
    survey = otherwise | {"done": True}
    spreads = read([scalar for each in matrices for scalar in torch.aminmax(each)] + norms(matrices))
    lows, highs, lengths = (
        spreads[: 2 * len(matrices) : 2],
        spreads[1 : 2 * len(matrices) : 2],
        spreads[2 * len(matrices) :],
    )
    varied = [(each, length) for each, low, high, length in zip(matrices, lows, highs, lengths) if low != high]
    if scales := [length / math.sqrt(each.numel()) / torchs_size(each) for each, length in varied]:
        survey["tiny"] = tiny = _TINY * min(1.0, statistics.median_high(scales))
        survey["usual"] = statistics.median_low([scale for scale in scales if scale > tiny] or [1.0])
    if voters := [each for each, _ in varied if min(_examined(each).shape) >= _SHORTEST_SIDE]:
        survey["trained"] = 2 * sum(excess > 0.05 for excess in read(list(map(_excess, voters)))) > len(voters)
    return survey


def measured(param: Tensor, survey: Survey) -> dict[str, float]:
    """A new parameter's "size" (its root mean square) and "pace". A zero tensor has no scale, so it gets a default."""
    size, is_constant = root_mean_square(param), _is_constant(param)
    if not is_matrix(param):
        is_zero = size < (_TINY if is_constant else _TINY_VECTOR)
        return {"size": _ZERO_VECTOR if is_zero else size, "pace": _OTHER_PACE}
    if is_constant and size >= _TINY:  # gains
        return {"size": size, "pace": _OTHER_PACE}
    if is_constant or size < survey["tiny"] * torchs_size(param):
        size = _ZERO_MATRIX * survey["usual"] * torchs_size(param)
    return {"size": size, "pace": _MATRIX_PACE}


def _is_constant(param: Tensor) -> bool:
    return not param.numel() or bool((param == param.flatten()[0]).all())


def growth_due(age: int) -> bool:
    return 0 < age <= _GROWS_UNTIL and age % _GROWS_EVERY == 0


def grown(state: dict[str, Any], param: Tensor, length: float) -> float:
    """The size of a parameter that now has this norm. One that started far too small must not stay slow."""
    return max(state["size"], length / math.sqrt(param.numel() or 1) / _GROWTH)


def looks_trained(param: Tensor, survey: Survey) -> bool:
    """In a network that looks trained, all tensors do but those that are plainly new, such as a head or an adapter."""
    if not survey["trained"] or _is_constant(param):
        return False
    return not is_matrix(param) or len(param) == 1 or float(_excess(param.detach())) > 0


def _examined(matrix: Tensor) -> Tensor:
    return matrix.flatten(1)[:_LONGEST_SIDE, :_LONGEST_SIDE]


def _excess(matrix: Tensor) -> Tensor:
    """How much more weight a matrix has in its leading directions than chance would give a random one.

    For independent entries, |W W^T|^2 / |W|^4 is close to (m + n + 1) / (m n). Orthogonal matrices have less.
    """
    matrix = _examined(matrix).float()
    rows, columns = matrix.shape
    matrix = matrix - matrix.mean()
    matrix = matrix / matrix.norm()
    with without_autocast(matrix.device):
        return (matrix @ matrix.T).square().sum() * rows * columns / (rows + columns + 1) - 1 - 10 / (rows + columns)
