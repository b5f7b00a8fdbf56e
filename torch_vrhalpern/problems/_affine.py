"""Saddle problems whose operator is affine."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._runtime.vectors import Prox, precise_dtype
from ..prox import Simplex


def _as_tensor(name: str, value: Any, shape: tuple[int, ...] | None = None) -> Tensor:
    try:
        if not isinstance(value, Tensor):
            array = np.asarray(value.toarray() if hasattr(value, "toarray") else value)
            value = torch.tensor(
                np.ascontiguousarray(array, complex if array.dtype.kind == "c" else float).reshape(array.shape)
            )
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} is not an array of numbers ({error}). Give rows of equal length.") from error
    if value.is_complex():
        raise ValueError(f"{name} is complex. Pass real numbers.")
    device = value.device if precise_dtype(value.device) == torch.float64 else "cpu"
    tensor = value.detach().to_dense().to(device).to(torch.float64).contiguous()
    if shape is None and (tensor.dim() != 2 or tensor.numel() == 0):
        raise ValueError(f"{name} has shape {tuple(tensor.shape)}. Pass a matrix with at least one row and column.")
    if shape is not None and tensor.shape != shape:
        raise ValueError(f"{name} has shape {tuple(tensor.shape)}. To match A it needs shape {shape}.")
    if not tensor.sum().isfinite() and not tensor.isfinite().all():
        index = (~tensor.isfinite()).nonzero()[0].tolist()
        raise ValueError(f"{name}{index} is {tensor[tuple(index)].item()}. Replace it with a finite number.")
    return tensor


def _convex(name: str, value: Any, size: int) -> Tensor | None:
    if value is None:
        return None
    matrix = _as_tensor(name, value, (size, size))
    matrix = (matrix + matrix.T) / 2  # the quadratic form sees only this part
    eigenvalues = torch.linalg.eigvalsh(matrix)
    if eigenvalues[0] < -1e-6 * eigenvalues.abs().max():
        raise ValueError(
            f"{name} has the negative eigenvalue {eigenvalues[0]:.3g}, so the problem is not convex-concave. "
            "Make it positive semidefinite; Q enters with a minus sign already."
        )
    return matrix


def spectral_norm(matrix: Tensor, iterations: int = 100) -> float:
    """The largest singular value by power iteration, so slightly from below."""
    vector = torch.randn(matrix.shape[1], generator=torch.Generator().manual_seed(0), dtype=matrix.dtype)
    vector, estimate = vector.to(matrix.device), 0.0
    for _ in range(iterations):
        image = matrix @ (vector / vector.norm())
        before, estimate = estimate, float(image.norm())
        if estimate - before <= 1e-4 * estimate:
            break
        vector = (image / estimate) @ matrix
    return estimate


class QuadraticSaddle:
    """min over x, max over y, of  x^T P x / 2 + p^T x + y^T A x - y^T Q y / 2 - q^T y + g(x) - h(y).

    `P` and `Q` are positive semidefinite; `prox_x` and `prox_y` are the resolvents of g and h. Whatever is left out
    is zero. Tensors and arrays are taken, and held in float64.
    """

    def __init__(
        self,
        A: Any,
        *,
        P: Any = None,
        p: Any = None,
        Q: Any = None,
        q: Any = None,
        prox_x: Prox | None = None,
        prox_y: Prox | None = None,
    ) -> None:
        self.A = _as_tensor("A", A)
        rows, columns = self.A.shape
        self.P, self.Q = _convex("P", P, columns), _convex("Q", Q, rows)
        self.p = self.A.new_zeros(columns) if p is None else _as_tensor("p", p, (columns,))
        self.q = self.A.new_zeros(rows) if q is None else _as_tensor("q", q, (rows,))
        self.prox_x, self.prox_y = prox_x, prox_y

    def operator(self, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """F(x, y): the gradient in x, and minus the gradient in y."""
        for_x, for_y = y @ self.A + self.p, self.q - self.A @ x
        return for_x if self.P is None else for_x + self.P @ x, for_y if self.Q is None else for_y + self.Q @ y

    def residual(self, x: Tensor, y: Tensor) -> float:
        """The norm of the gradient mapping, |u - J_G(u - F(u))|."""
        parts = [
            value if prox is None else point - prox(point - value, 1.0)
            for point, value, prox in zip((x, y), self.operator(x, y), (self.prox_x, self.prox_y))
        ]
        return float(torch.cat(parts).norm())

    def _jacobian(self) -> Tensor:
        rows, columns = self.A.shape
        top = [self.A.new_zeros(columns, columns) if self.P is None else self.P, self.A.T]
        bottom = [-self.A, self.A.new_zeros(rows, rows) if self.Q is None else self.Q]
        return torch.cat([torch.cat(top, 1), torch.cat(bottom, 1)])


class MatrixGame(QuadraticSaddle):
    """min over x, max over y, of y^T A x, with both on simplices: columns minimise, and rows maximise."""

    def __init__(self, A: Any) -> None:
        super().__init__(A, prox_x=Simplex(), prox_y=Simplex())

    def value(self, x: Tensor, y: Tensor) -> float:
        """y^T A x."""
        return float(y @ self.A @ x)

    def gap(self, x: Tensor, y: Tensor) -> float:
        """The duality gap: what the two players together could gain by their best replies."""
        return max(0.0, float((self.A @ x).max() - (y @ self.A).min()))
