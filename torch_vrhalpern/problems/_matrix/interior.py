"""An exact solve of a small dense matrix game, by Mehrotra's predictor-corrector method."""

from collections.abc import Iterator

import torch
from torch import Tensor


def interior_points(A: Tensor) -> Iterator[tuple[Tensor, Tensor, Tensor, Tensor]]:
    """Yield ever better (x, y, z, s) for min_x max_y y^T A x, until rounding stops the progress.

    The conditions are A x + s = v, A^T y - z = w, x z = 0 and y s = 0, with x and y on simplices and z, s >= 0.
    """
    if A.shape[0] < A.shape[1]:  # factorise on the shorter side
        yield from ((x, y, z, s) for y, x, s, z in interior_points(-A.T.contiguous()))
        return
    rows, columns = A.shape
    x, y = A.new_full((columns,), 1 / columns), A.new_full((rows,), 1 / rows)
    above, below = A @ x, y @ A
    margin = (above.max() - above.min() + below.max() - below.min()).clamp(min=1e-3 * float(A.abs().max()) or 1.0)
    v, w = above.max() + margin, below.min() - margin
    s, z = v - above, below - w
    for _ in range(80):
        gap = x @ z + y @ s
        system = _Newton(A, x, y, z, s, v - s - A @ x, w + z - y @ A)
        if system.failed:
            return
        dx, dy, dz, ds, *_ = system.solve(-x * z, -y * s)
        primal, dual = _reach((x, s), (dx, ds)), _reach((y, z), (dy, dz))
        predicted = (x + primal * dx) @ (z + dual * dz) + (y + dual * dy) @ (s + primal * ds)
        target = (predicted / gap) ** 3 * gap / (rows + columns)
        dx, dy, dz, ds, dv, dw = system.solve(target - x * z - dx * dz, target - y * s - dy * ds)
        primal, dual = 0.995 * _reach((x, s), (dx, ds)), 0.995 * _reach((y, z), (dy, dz))
        x, s, v = x + primal * dx, s + primal * ds, v + primal * dv
        y, z, w = y + dual * dy, z + dual * dz, w + dual * dw
        if not 1e-24 < x @ z + y @ s < 1e6:
            return
        yield x / x.sum(), y / y.sum(), z, s


def _reach(points: tuple[Tensor, Tensor], steps: tuple[Tensor, Tensor]) -> float:
    """The longest step, up to 1, that keeps the points non-negative."""
    return 1 / max(1.0, *(float((-step / point).max()) for point, step in zip(points, steps)))


class _Newton:
    """The Newton equations at one point, reduced to a positive definite system in dx and two scalars."""

    def __init__(self, A: Tensor, x: Tensor, y: Tensor, z: Tensor, s: Tensor, primal: Tensor, dual: Tensor) -> None:
        self.A, self.x, self.y, self.z, self.s, self.primal, self.dual = A, x, y, z, s, primal, dual
        self.weights = y / s
        # Centring the rows by their weighted mean eliminates dv.
        self.mean = self.weights @ A / self.weights.sum()
        scaled = (A - self.mean).mul_(self.weights.sqrt()[:, None])
        matrix = _lower_gram(scaled)
        diagonal = matrix.diagonal().add_(z / x)
        self.failed = True
        for damping in (1e-15, 1e-12, 1e-9):
            diagonal.mul_(1 + damping)
            self.factor, info = torch.linalg.cholesky_ex(matrix)
            if info == 0:
                self.failed = False
                self.for_ones = self._divide(torch.ones_like(x))
                break

    def _divide(self, vector: Tensor) -> Tensor:
        half = torch.linalg.solve_triangular(self.factor, vector[:, None], upper=False)
        return torch.linalg.solve_triangular(self.factor.T, half, upper=True)[:, 0]

    def solve(self, for_x: Tensor, for_y: Tensor) -> tuple[Tensor, ...]:
        """The step that changes x z by `for_x` and y s by `for_y`, and restores the linear conditions."""
        a, b = self.primal - for_y / self.y, self.dual + for_x / self.x
        total = self.weights.sum()
        shift = (self.weights @ a + 1 - self.y.sum()) / total
        particular = self._divide(b + (self.weights * (a - shift)) @ self.A)
        dw = (1 - self.x.sum() - particular.sum()) / self.for_ones.sum()
        dx = particular + dw * self.for_ones
        dv = self.mean @ dx - shift
        dy = self.weights * (self.A @ dx - dv - a)
        return dx, dy, (for_x - self.z * dx) / self.x, (for_y - self.s * dy) / self.y, dv, dw


def _lower_gram(B: Tensor, block: int = 192) -> Tensor:
    """The lower triangle of B^T B, which is all that Cholesky reads, for about half the work."""
    size = B.shape[1]
    gram = B.new_zeros(size, size)
    for start in range(0, size, block):
        gram[start : start + block, : start + block] = B[:, start : start + block].T @ B[:, : start + block]
    return gram
