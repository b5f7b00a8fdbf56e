"""The leading eigenvectors of the running means of G G^T and G^T G, for a weight matrix with gradient G.

Neither mean is ever formed. Each side keeps an orthonormal basis Q of a few columns, and the sketch G G^T Q summed over
recent steps. Orthonormalising the sketch is one step of power iteration, so memory is linear in the side.
"""

import logging
import math

import torch
from torch import Tensor

RENEW_EVERY = 20  # steps
_SKETCH_EVERY = 4  # steps
_SKETCH_KEPT = 0.8  # at a renewal, so that a basis reflects about the last hundred steps
_SHIFT = 1e-6  # of the sketch's largest entry
_log = logging.getLogger("torch_vrhalpern")


def sketch_due(age: int) -> bool:
    return age < RENEW_EVERY or age % _SKETCH_EVERY == 0


def renewal_due(age: int) -> bool:
    """Often at first, since the first basis knows nothing of the gradients."""
    return age in (1, 2, 4, 8, 16) or age % RENEW_EVERY == 0


def first_basis(size: int, width: int) -> Tensor:
    """Cosines. Unlike axes they overlap with any sparse gradient, and unlike random vectors all ranks agree on them."""
    places = (torch.arange(size, dtype=torch.float64, device="cpu") + 0.5) * (math.pi / size)
    waves = torch.outer(places, torch.arange(min(size, width), dtype=torch.float64, device="cpu")).cos()
    return _padded(waves / torch.linalg.vector_norm(waves, dim=0), width)


def _padded(basis: Tensor, width: int) -> Tensor:
    """A side that is shorter than the width gets columns of zeros, so that all tables of cells have one shape."""
    return torch.nn.functional.pad(basis, (0, width - basis.shape[1]))


def _orthonormalised(matrix: Tensor) -> Tensor | None:
    """Q of the QR decomposition, or None if that fails both where the matrix is and in float64 on the CPU."""
    for device, dtype in (matrix.device, matrix.dtype), (torch.device("cpu"), torch.float64):
        try:
            basis = torch.linalg.qr(matrix.to(device).to(dtype)).Q
        except RuntimeError:
            continue
        if basis.isfinite().all():
            return basis.to(matrix.dtype).to(matrix.device)
    return None


def renew(basis: Tensor, sketch: Tensor, moment: Tensor) -> None:
    """Make one step of power iteration in place, and carry the rows of `moment` over to the new basis.

    If the decomposition fails the old basis stays, which is still a valid metric, and the sketch starts again.
    """
    largest = sketch.abs().max().clamp(min=torch.finfo(sketch.dtype).tiny)
    # The shift keeps the old direction wherever the gradients have shown nothing, and rounding would choose one.
    new = _orthonormalised(torch.add(sketch / largest, basis, alpha=_SHIFT))
    if new is None:
        _log.warning("A QR decomposition of shape %s failed. Training goes on in the old basis.", tuple(basis.shape))
        sketch.zero_()
        return
    new = _padded(new, basis.shape[1])
    overlap = basis.T @ new
    moment.copy_(_flow(overlap, outside=max(0, basis.shape[0] - basis.shape[1])) @ moment)
    sketch.copy_(sketch @ overlap * _SKETCH_KEPT)
    basis.copy_(new)


def _flow(overlap: Tensor, outside: int) -> Tensor:
    """Entry (i, j) is the share of old direction j's energy that lies along new direction i.

    The last index stands for all the directions outside the basis, of which there are `outside`.
    """
    flow = torch.nn.functional.pad(overlap.T.square(), (0, 1, 0, 1))
    if outside:
        flow[:-1, -1] = (1 - flow[:-1].sum(1)).clamp(min=0) / outside
        flow[-1] = (1 - flow.sum(0)).clamp(min=0)
    return flow
