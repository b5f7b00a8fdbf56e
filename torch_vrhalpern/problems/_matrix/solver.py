"""Matrix games: a restarted Halpern iteration finds the strategies in play, and an exact solve on them finishes."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from ...optim import _schedules
from ...prox import Simplex
from .._affine import MatrixGame, spectral_norm
from .._goal import Goal
from .._monitor import Monitor
from .._result import SolveResult
from .interior import interior_points

_CHECK_EVERY = 20
_SIMPLEX = Simplex()


class _Search:
    """The best point so far, and the work spent. `A` is the game's matrix, shifted and scaled into [-2, 2].

    Attributes:
        error: the duality gap, or the residual if that is larger.
        target: about the duality gap that the goal asks for, in the units of `A`.
    """

    def __init__(self, game: MatrixGame, goal: Goal, monitor: Monitor) -> None:
        self.game, self.goal, self.epochs, self.monitor = game, goal, 0.0, monitor
        low, high = (float(bound) for bound in torch.aminmax(game.A))
        self.scale = high / 2 - low / 2 or 1.0
        typical = game.A.flatten()[:: 1 + game.A.numel() // 1000].median()  # an outlier would cost the others digits
        self.A = (game.A - typical).div_(self.scale)
        self.target = min(goal.bound, math.inf if goal.tol is None else goal.tol / self.scale)
        self.error = self.relative_gap = self._gap = math.inf
        rows, columns = self.A.shape
        self.offer(self.A.new_full((columns,), 1 / columns), self.A.new_full((rows,), 1 / rows))

    def offer(self, x: Tensor, y: Tensor) -> None:
        self.epochs += 1
        gap, bound = self.game.gap(x, y), self.goal.bound
        if gap >= (self.error if self.relative_gap <= bound else self._gap):
            return
        error = max(gap, self.game.residual(x, y))
        relative_gap = self._relative(gap, x, y) if gap <= bound * self.scale else gap / self.scale
        if self.relative_gap > bound or (relative_gap <= bound and error < self.error):
            self._gap, self.error, self.relative_gap, self.x, self.y = gap, error, relative_gap, x, y
            self.monitor.note(error, self.epochs, relative_gap)

    def _relative(self, gap: float, x: Tensor, y: Tensor) -> float:
        """Beyond rounding, over the spread of the payoffs in play. One that nobody plays may be far larger."""
        in_play, x, y = self.game.A[y > 0][:, x > 0], x[x > 0], y[y > 0]
        value = y @ in_play @ x
        spread = float(y @ (in_play - value).abs_() @ x)
        beyond_rounding = gap - 1e-14 * (abs(float(value)) + spread)
        return 0.0 if beyond_rounding <= 0 else beyond_rounding / spread if spread else math.inf

    @property
    def done(self) -> bool:
        return self.goal.is_ample(self.error, self.relative_gap) or self.epochs >= self.goal.max_epochs


def _halpern(search: _Search) -> Iterator[tuple[Tensor, Tensor]]:
    """Yield T(u) for the iteration u <- lambda u_0 + (1 - lambda) (2 T(u) - u), with T a primal-dual step."""
    A = search.A
    # Adding a constant to a row's or a column's direction does not move a projection onto the simplex.
    centred = A - A.mean(0)
    centred -= centred.mean(1, keepdim=True)
    step = 0.9 / max(spectral_norm(centred, 15), 1e-8)
    del centred
    search.epochs += 15
    columns = A.shape[1]
    point = anchor = torch.cat([search.x, search.y])
    k, total, at_anchor, last = 0, 0, math.inf, math.inf
    while True:
        x = _SIMPLEX(point[:columns] - step * (point[columns:] @ A), step)
        y = _SIMPLEX(point[columns:] + step * (A @ (2 * x - point[:columns])), step)
        search.epochs += 1
        yield x, y
        mapped = torch.cat([x, y])
        residual, total = float((mapped - point).norm()), total + 1
        if k == 0:
            at_anchor = residual
        if k and (_schedules.restart_due(residual, at_anchor, last) or k > 0.36 * total):
            point, anchor, k = mapped, mapped, 0
        else:
            point, k = (2 * mapped - point).lerp_(anchor, _schedules.halpern_weight(k)), k + 1
        last = residual


def _factorisation_cost(rows: int, columns: int, A: Tensor) -> float:
    """In epochs, that is in products with A and its transpose."""
    return rows * columns * min(rows, columns) / (3 * A.numel())


def _iterate(search: _Search, steps: int, hand_over: bool = False) -> tuple[Tensor, Tensor]:
    x, y = search.x, search.y
    for number, (x, y) in enumerate(_halpern(search), 1):
        if number % _CHECK_EVERY == 0 or search.epochs >= search.goal.max_epochs:
            search.offer(x, y)
            # The exact solve takes over early if it would cost less than the steps so far.
            exact_cost = 15 * _factorisation_cost(int(x.count_nonzero()), int(y.count_nonzero()), search.A)
            if search.done or number >= steps or (hand_over and exact_cost < number):
                break
    return x, y


def _widen(chosen: Tensor, payoffs: Tensor, extra: int) -> Tensor:
    """Add the `extra` best replies among the strategies not yet chosen."""
    wider = chosen.clone()
    wider[payoffs.masked_fill(chosen, -math.inf).topk(min(extra, len(chosen))).indices] = True
    return wider


def _spread(part: Tensor, chosen: Tensor) -> Tensor:
    return part.new_zeros(len(chosen)).masked_scatter_(chosen, part / part.sum())


def _solve_between(search: _Search, columns: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
    """Solve the game between the chosen strategies, to as many digits as are of use in the whole game."""
    A, x, y = search.A, search.x, search.y
    part, complete = A[rows][:, columns], bool(columns.all() and rows.all())
    for small_x, small_y, z, s in interior_points(part):
        search.epochs += _factorisation_cost(len(part), part.shape[1], A)
        x, y = _spread(small_x, columns), _spread(small_y, rows)
        inner_gap = float(small_x @ z + small_y @ s)
        if inner_gap <= 10 * search.target or inner_gap < 1e-9 or search.done:
            search.offer(x, y)
            if (small_x > z).any() and (small_y > s).any():  # exact zeros, where they do no harm
                search.offer(_spread(small_x * (small_x > z), columns), _spread(small_y * (small_y > s), rows))
        above, below = A @ x, y @ A
        missed = above.max() - above[rows].max() + below[columns].min() - below.min()
        if search.done or (not complete and missed > 20 * inner_gap):
            break
    search.offer(x, y)
    return x, y


def _thinned(chosen: Tensor) -> Tensor:
    return chosen & (chosen.cumsum(0) % 8 == 1)


def _solve_on_support(search: _Search, x: Tensor, y: Tensor) -> None:
    """Solve the game between the strategies in play, add those that do better against its solution, and repeat."""
    A = search.A
    columns, rows, share = x > 0, y > 0, 0.2
    if min(int(columns.sum()), int(rows.sum())) > 128:
        # Where many strategies are nearly alike, the iteration spreads over all of them, and a few would do.
        few = _thinned(columns), _thinned(rows)
        trial = _solve_between(search, *few)
        if search.game.gap(*trial) < 2 * search.game.gap(x, y):
            (x, y), (columns, rows) = trial, few
    while not search.done and not (share > 0.2 and columns.all() and rows.all()):
        columns = _widen(columns, -(y @ A), 16 + int(share * columns.sum()))
        rows = _widen(rows, A @ x, 16 + int(share * rows.sum()))
        share *= 1.5
        if int(columns.sum()) * int(rows.sum()) > 0.6 * A.numel():  # little cheaper than all, which needs no repeat
            columns, rows = torch.ones_like(columns), torch.ones_like(rows)
        x, y = _solve_between(search, columns, rows)


def _refine(search: _Search) -> None:
    """Make the payoffs equal on the best point's support by least squares, for the last digits."""
    x, y = search.x, search.y
    for threshold in (1e-7, 1e-10, 1e-13):
        columns, rows = x > threshold, y > threshold
        part = search.A[rows][:, columns]
        search.epochs += 12 * _factorisation_cost(len(part), part.shape[1], search.A)
        search.offer(_spread(_equalise(part, x[columns]), columns), _spread(_equalise(part.T, y[rows]), rows))
        if search.done:
            return


def _equalise(A: Tensor, x: Tensor) -> Tensor:
    system = torch.cat([A - A.mean(0), torch.ones_like(A[:1])])
    wanted = torch.zeros_like(system[:, 0])
    wanted[-1] = 1
    return (x + torch.linalg.pinv(system) @ (wanted - system @ x)).clamp(min=0)


def solve_matrix_game(game: MatrixGame, goal: Goal, monitor: Monitor) -> SolveResult:
    search, method = _Search(game, goal, monitor), "restarted Halpern"
    if not search.done:
        x, y = _iterate(search, max(40, min(game.A.shape) // 8), hand_over=True)
        if not search.done:
            method += ", then an exact solve on the support"
            _solve_on_support(search, x, y)
    if not search.done:
        _refine(search)
    if not search.done and not goal.is_met(search.error, search.relative_gap):
        _iterate(search, 2000)
    x, y, measures = search.x, search.y, (search.error, search.relative_gap)
    converged, message = goal.is_met(*measures), goal.message(*measures, search.epochs)
    residual, value, gap = game.residual(x, y), game.value(x, y), game.gap(x, y)
    solution = {"x": x, "y": y}
    return SolveResult(solution, residual, converged, search.epochs, method, message, value, gap, search.relative_gap)
