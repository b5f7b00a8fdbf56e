"""Mehrotra's predictor-corrector method for a boxed problem. Its steps do not depend on the conditioning."""

from collections.abc import Iterator

import torch
from torch import Tensor

from .boxed import Boxed, Side

_MOST_STEPS = 120
_RIDGE = 1e-13  # on the Newton matrix alone, which is singular where the solution is not unique


class Reduction:
    """Bounded entries of a player with a diagonal Hessian are eliminated from the Newton equations.

    Attributes:
        size: of the dense system that is left.
    """

    def __init__(self, boxed: Boxed) -> None:
        for_x, for_y = _can_go(boxed.x), _can_go(boxed.y)
        self.swapped = bool(for_x.sum() > for_y.sum())
        self.first, self.second = (boxed.y, boxed.x) if self.swapped else (boxed.x, boxed.y)
        A, self.gone = (-boxed.A.T, for_x) if self.swapped else (boxed.A, for_y)
        self.rows_gone, self.rows_kept = A[self.gone], A[~self.gone]
        self.size = sum(self.rows_kept.shape)

    def multiplications(self) -> float:
        """For one factorisation."""
        return self.size**3 / 3 + self.rows_gone.numel() * self.rows_gone.shape[1]

    def split(self, vector: Tensor) -> tuple[Tensor, Tensor]:
        """Into the entries that stay and those that go."""
        columns = self.rows_kept.shape[1]
        vector = vector.roll(columns) if self.swapped else vector
        return torch.cat([vector[:columns], vector[columns:][~self.gone]]), vector[columns:][self.gone]

    def join(self, kept: Tensor, gone: Tensor) -> Tensor:
        columns, second = self.rows_kept.shape[1], torch.empty_like(self.second.linear)
        second[self.gone], second[~self.gone] = gone, kept[columns:]
        return torch.cat([second, kept[:columns]] if self.swapped else [kept[:columns], second])


def _can_go(side: Side) -> Tensor:
    if side.hessian.dim() == 2:
        return torch.zeros_like(side.linear, dtype=torch.bool)
    return side.low.isfinite() | side.high.isfinite() | (side.hessian > 1e-6)


class _Factorisation:
    """Of the Jacobian plus a diagonal."""

    def __init__(self, boxed: Boxed, reduction: Reduction, diagonal: Tensor) -> None:
        self._boxed, self._reduction, self._diagonal = boxed, reduction, diagonal + _RIDGE
        first, second, rows = reduction.first.hessian, reduction.second.hessian, reduction.rows_kept
        kept, self._pivots = reduction.split(self._diagonal)
        if second.dim() == 1:
            self._pivots, second = self._pivots + second[reduction.gone], second[~reduction.gone].diag()
        first = first.diag() if first.dim() == 1 else first
        first = torch.addmm(first, reduction.rows_gone.T, reduction.rows_gone / self._pivots[:, None])
        matrix = torch.cat([torch.cat([first, rows.T], 1), torch.cat([-rows, second], 1)])
        matrix.diagonal().add_(kept)
        self._units = matrix.diagonal().clamp(min=1).rsqrt()
        self._factors = torch.linalg.lu_factor_ex(matrix.mul_(self._units).mul_(self._units[:, None]))[:2]

    def solve(self, wanted: Tensor) -> Tensor:
        """With one round of refinement."""
        found = self._solve_once(wanted)
        return found + self._solve_once(wanted - self._boxed.times(found) - self._diagonal * found)

    def _solve_once(self, wanted: Tensor) -> Tensor:
        rows, (kept, gone) = self._reduction.rows_gone, self._reduction.split(wanted)
        kept[: rows.shape[1]] -= (gone / self._pivots) @ rows
        kept = self._units * torch.linalg.lu_solve(*self._factors, (self._units * kept)[:, None])[:, 0]
        return self._reduction.join(kept, (gone + rows @ kept[: rows.shape[1]]) / self._pivots)


class _Path:
    """Each finite bound has a slack, sign (u - bound), and a price. F(u) equals the signed prices, and their products
    with the slacks fall to zero together."""

    def __init__(self, boxed: Boxed, reduction: Reduction) -> None:
        self._boxed, self._reduction = boxed, reduction
        lows, highs = boxed.low.isfinite().nonzero()[:, 0], boxed.high.isfinite().nonzero()[:, 0]
        self._entries, self._bounds = torch.cat([lows, highs]), torch.cat([boxed.low[lows], boxed.high[highs]])
        self._signs = torch.cat([torch.ones_like(lows), -torch.ones_like(highs)]).to(self._bounds)
        self.point = torch.zeros_like(boxed.linear).clamp(boxed.low, boxed.high)
        typical = float((boxed.times(self.point) + boxed.linear).abs().max()) or 1.0
        self._slacks = (self._signs * (self.point[self._entries] - self._bounds)).clamp(min=typical)
        self._prices = typical**2 / self._slacks

    def advance(self) -> None:
        slacks, prices = self._slacks, self._prices
        system = _Factorisation(self._boxed, self._reduction, self._spread(prices / slacks))
        move, for_slacks, for_prices = self._direction(system, -slacks * prices)
        length = 1.0
        if len(slacks):
            length, gap = self._reach(for_slacks, for_prices), slacks @ prices
            predicted = (slacks + length * for_slacks) @ (prices + length * for_prices)
            target = (predicted / gap).clamp(max=1) ** 3 * gap / len(slacks)
            second_order = for_slacks * for_prices * (1 if length > 0.1 else length)
            move, for_slacks, for_prices = self._direction(system, target - slacks * prices - second_order)
            length = 0.995 * self._reach(for_slacks, for_prices)
        self.point = self.point + length * move
        self._slacks, self._prices = slacks + length * for_slacks, prices + length * for_prices

    def on_bounds(self) -> Tensor:
        """The point with exact bounds, where the price exceeds the slack."""
        active = self._prices > self._slacks
        return self.point.index_put((self._entries[active],), self._bounds[active])

    def _direction(self, system: _Factorisation, for_products: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        slacks, prices, signs = self._slacks, self._prices, self._signs
        missing = signs * (self.point[self._entries] - self._bounds) - slacks
        new_prices = prices + (for_products - prices * missing) / slacks  # if the point stood still
        move = system.solve(self._spread(signs * new_prices) - self._boxed.times(self.point) - self._boxed.linear)
        for_slacks = missing + signs * move[self._entries]
        return move, for_slacks, (for_products - prices * for_slacks) / slacks

    def _spread(self, values: Tensor) -> Tensor:
        return torch.zeros_like(self.point).index_add_(0, self._entries, values)

    def _reach(self, for_slacks: Tensor, for_prices: Tensor) -> float:
        """The longest step, up to 1, that keeps slacks and prices positive."""
        return 1 / max(1.0, float((-for_slacks / self._slacks).max()), float((-for_prices / self._prices).max()))


def interior_points(boxed: Boxed, reduction: Reduction) -> Iterator[tuple[Tensor, Tensor]]:
    """Yield each iterate twice: with exact bounds where they seem to hold, and as it is."""
    path = _Path(boxed, reduction)
    for _ in range(_MOST_STEPS):
        path.advance()
        if not path.point.norm().isfinite():
            return
        yield path.on_bounds(), path.point
