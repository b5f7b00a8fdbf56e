"""The methods for a matrix game."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from ...prox import Simplex
from .._affine import MatrixGame, spectral_norm
from .._judge import Goal, Status
from .._monitor import Monitor
from .._search import Restarts, Search
from .interior import interior_points

_CHECK_EVERY = 20
_SIMPLEX = Simplex()


class MatrixSearch(Search):
    """The search for a matrix game. Its `residual` is the duality gap if that is larger, since `tol` bounds both."""

    def __init__(self, game: MatrixGame, goal: Goal, monitor: Monitor) -> None:
        super().__init__(goal, monitor)
        low, high = (float(bound) for bound in torch.aminmax(game.A))
        self._game, self._scale, self._duality_gap = game, high / 2 - low / 2 or 1.0, math.inf
        typical = game.A.flatten()[:: 1 + game.A.numel() // 1000].median()  # an outlier would cost the others digits
        self._A = (game.A - typical).div_(self._scale)  # in [-2, 2]
        self._target = min(goal.bound, math.inf if goal.tol is None else goal.tol / self._scale)  # in those units
        rows, columns = self._A.shape
        self._latest = self._A.new_full((columns,), 1 / columns), self._A.new_full((rows,), 1 / rows)
        self._offer(*self._latest)

    def find_support(self) -> Status:
        self.methods.append("restarted Halpern")
        if not self.ending():
            self._iterate(max(40, min(self._A.shape) // 8), hand_over=True)
        return self.ending() or Status.STALLED

    def solve_on_support(self) -> Status:
        """Solve the game between the strategies in play, add those that do better against its solution, and repeat."""
        self.methods.append("an exact solve on the support")
        A, (x, y) = self._A, self._latest
        columns, rows, share = x > 0, y > 0, 0.2
        if min(int(columns.sum()), int(rows.sum())) > 128:
            # Where many strategies are nearly alike, the iteration spreads over all of them, and a few would do.
            few = _thinned(columns), _thinned(rows)
            trial = self._solve_between(*few)
            if self._game.gap(*trial) < 2 * self._game.gap(x, y):
                (x, y), (columns, rows) = trial, few
        while not self.ending() and not (share > 0.2 and columns.all() and rows.all()):
            columns = _widen(columns, -(y @ A), 16 + int(share * columns.sum()))
            rows = _widen(rows, A @ x, 16 + int(share * rows.sum()))
            share *= 1.5
            if int(columns.sum()) * int(rows.sum()) > 0.6 * A.numel():  # little cheaper than all, which needs no repeat
                columns, rows = torch.ones_like(columns), torch.ones_like(rows)
            x, y = self._solve_between(columns, rows)
        return self.ending() or Status.STALLED

    def refine(self) -> Status:
        """Make the payoffs equal on the best point's support by least squares, for the last digits."""
        x, y = self.point.values()
        for threshold in (1e-7, 1e-10, 1e-13):
            columns, rows = x > threshold, y > threshold
            part = self._A[rows][:, columns]
            self.epochs += 12 * _factorisation_cost(len(part), part.shape[1], self._A)
            self._offer(_spread(_equalise(part, x[columns]), columns), _spread(_equalise(part.T, y[rows]), rows))
            if self.ending():
                break
        return Status.CONVERGED if self.goal.is_met(self.residual, self.gap) else self.ending() or Status.STALLED

    def iterate(self) -> Status:
        self._iterate(2000)
        return self.ending() or Status.ROUNDING

    def _offer(self, x: Tensor, y: Tensor) -> None:
        self.epochs += 1
        gap, bound = self._game.gap(x, y), self.goal.bound
        if gap >= (self.residual if self.gap <= bound else self._duality_gap):
            return
        residual = max(gap, self._game.residual(x, y))
        relative = self._relative(gap, x, y) if gap <= bound * self._scale else gap / self._scale
        if self.gap > bound or (relative <= bound and residual < self.residual):
            self._duality_gap, self.residual, self.gap, self.point = gap, residual, relative, {"x": x, "y": y}
            self.monitor.note(residual, self.epochs, relative)

    def _relative(self, gap: float, x: Tensor, y: Tensor) -> float:
        """Beyond rounding, over the spread of the payoffs in play. One that nobody plays may be far larger."""
        in_play, x, y = self._game.A[y > 0][:, x > 0], x[x > 0], y[y > 0]
        value = y @ in_play @ x
        spread = float(y @ (in_play - value).abs_() @ x)
        beyond_rounding = gap - 1e-14 * (abs(float(value)) + spread)
        return 0.0 if beyond_rounding <= 0 else beyond_rounding / spread if spread else math.inf

    def _iterate(self, steps: int, hand_over: bool = False) -> None:
        self.epochs += 15  # for the step size
        for number, (x, y) in enumerate(_halpern(self._A, torch.cat(list(self.point.values()))), 1):
            self.epochs, self._latest = self.epochs + 1, (x, y)
            if number % _CHECK_EVERY == 0 or self.epochs >= self.goal.max_epochs:
                self._offer(x, y)
                # The exact solve takes over early if it would cost less than the steps so far.
                exact_cost = 15 * _factorisation_cost(int(x.count_nonzero()), int(y.count_nonzero()), self._A)
                if self.ending() or number >= steps or (hand_over and exact_cost < number):
                    return

    def _solve_between(self, columns: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
        """Solve the game between the chosen strategies, to as many digits as are of use in the whole game."""
        A, (x, y) = self._A, self.point.values()
        part, complete = A[rows][:, columns], bool(columns.all() and rows.all())
        for small_x, small_y, z, s in interior_points(part):
            self.epochs += _factorisation_cost(len(part), part.shape[1], A)
            x, y = _spread(small_x, columns), _spread(small_y, rows)
            inner_gap = float(small_x @ z + small_y @ s)
            if inner_gap <= 10 * self._target or inner_gap < 1e-9 or self.ending():
                self._offer(x, y)
                if (small_x > z).any() and (small_y > s).any():  # exact zeros, where they do no harm
                    self._offer(_spread(small_x * (small_x > z), columns), _spread(small_y * (small_y > s), rows))
            above, below = A @ x, y @ A
            missed = above.max() - above[rows].max() + below[columns].min() - below.min()
            if self.ending() or (not complete and missed > 20 * inner_gap):
                break
        self._offer(x, y)
        return x, y


def _halpern(A: Tensor, start: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
    """Yield T(u) for the iteration u <- lambda u_0 + (1 - lambda) (2 T(u) - u), with T a primal-dual step."""
    # Adding a constant to a row's or a column's direction does not move a projection onto the simplex.
    centred = A - A.mean(0)
    centred -= centred.mean(1, keepdim=True)
    step, columns = 0.9 / max(spectral_norm(centred, 15), 1e-8), A.shape[1]
    del centred
    point, anchor, restarts = start, start, Restarts()
    while True:
        x = _SIMPLEX(point[:columns] - step * (point[columns:] @ A), step)
        y = _SIMPLEX(point[columns:] + step * (A @ (2 * x - point[:columns])), step)
        yield x, y
        mapped, weight = torch.cat([x, y]), restarts.weight
        if restarts.is_due(float((mapped - point).norm())):
            point = anchor = mapped
        else:
            point = (2 * mapped - point).lerp_(anchor, weight)


def _factorisation_cost(rows: int, columns: int, A: Tensor) -> float:
    """The cost of one factorisation in epochs, that is in products with A and its transpose."""
    return rows * columns * min(rows, columns) / (3 * A.numel())


def _widen(chosen: Tensor, payoffs: Tensor, extra: int) -> Tensor:
    """Add the `extra` best replies among the strategies not yet chosen."""
    wider = chosen.clone()
    wider[payoffs.masked_fill(chosen, -math.inf).topk(min(extra, len(chosen))).indices] = True
    return wider


def _spread(part: Tensor, chosen: Tensor) -> Tensor:
    return part.new_zeros(len(chosen)).masked_scatter_(chosen, part / part.sum())


def _thinned(chosen: Tensor) -> Tensor:
    return chosen & (chosen.cumsum(0) % 8 == 1)


def _equalise(A: Tensor, x: Tensor) -> Tensor:
    system = torch.cat([A - A.mean(0), torch.ones_like(A[:1])])
    wanted = torch.zeros_like(system[:, 0])
    wanted[-1] = 1
    return (x + torch.linalg.pinv(system) @ (wanted - system @ x)).clamp(min=0)
