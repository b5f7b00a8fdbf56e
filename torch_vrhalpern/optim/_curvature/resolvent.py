"""A step that ends in the resolvent, taken in a player's metric.

The metric is M = D + U U^T with D diagonal, where the group's own resolvent J_D serves. The step from c against d is
z(a) = J_D(c - D^-1 (d + U a)) for the a with a = U^T (z(a) - c). The mismatch in that equation is the gradient of a
strongly convex function of a, so Newton's method with a line search solves it (Becker, Fadili and Ochs).
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.func import vjp, vmap

from ... import prox as resolvents
from ..._runtime.vectors import is_separable
from .._core.oracle import Oracle
from .._parts.updates import resolve
from .flat import Flat, Piece, Player
from .metric import Metric, PlayerMetric

_ACCURACY = 1e-3  # of the mismatch, as a share of the step's length
_NEWTON_STEPS, _HALVINGS = 200, 50


def step_in_metric(
    oracle: Oracle, flat: Flat, metric: Metric, steps: Tensor, centre: Tensor, direction: Tensor, subgradient: Tensor
) -> tuple[Tensor, Tensor]:
    """The z that minimises <direction, z> + |z - centre|_M^2 / (2 steps) + G(z), and the subgradient of G there.

    `subgradient` is the last one, from which the search starts.
    """
    point, found = torch.empty_like(centre), torch.zeros_like(centre)
    for player, block in zip(flat.players, metric.blocks):
        span, block = player.span, block.over(steps[player.span])
        move = -block.solve((direction + subgradient)[span, None])[:, 0]
        if player.is_constrained:
            point[span], found[span] = _Dual(oracle, player, block, centre[span], direction[span]).solve(move)
        else:
            point[span] = centre[span] + move
    return point, found


class _Trial(NamedTuple):
    coefficients: Tensor  # a
    argument: Tensor  # of J_D
    point: Tensor  # z(a)
    mismatch: Tensor


class _Dual:
    def __init__(self, oracle: Oracle, player: Player, block: PlayerMetric, centre: Tensor, direction: Tensor) -> None:
        self._oracle, self._player, self._block, self._centre, self._direction = (
            oracle,
            player,
            block,
            centre,
            direction,
        )
        self._pieces = [piece for piece in player.pieces if piece.is_constrained and piece.span.stop > piece.span.start]
        least = block.eigenvalues[-1]
        self._steps = 1 / (least * block.scale**2)  # D^-1
        self._factor = block.scale[:, None] * block.basis * (block.eigenvalues - least).sqrt()  # U

    def solve(self, guessed_move: Tensor) -> tuple[Tensor, Tensor]:
        trial = self._at(guessed_move @ self._factor)
        for _ in range(_NEWTON_STEPS):
            length = math.sqrt(float(self._block.squared_length(trial.point - self._centre)))
            if float(trial.mismatch.norm()) <= _ACCURACY * length:
                break
            better = self._search(trial, self._newton_direction(trial))
            if better is None:  # only rounding is left
                break
            trial = better
        return trial.point, (trial.argument - trial.point) / self._steps

    def _at(self, coefficients: Tensor) -> _Trial:
        argument = self._centre - self._steps * torch.addmv(self._direction, self._factor, coefficients)
        point = argument.clone()
        for piece in self._pieces:
            point[self._player.within(piece)] = self._resolve(piece, argument[self._player.within(piece)])
        return _Trial(coefficients, argument, point, coefficients - (point - self._centre) @ self._factor)

    def _resolve(self, piece: Piece, entries: Tensor) -> Tensor:
        param, steps = self._oracle.space.params[piece.number], self._steps[self._player.within(piece)]
        step = steps.view(param.shape).to(param.device) if is_separable(piece.group["prox"]) else float(steps[0])
        resolved = resolve(self._oracle, piece.group, piece.number, entries.view(param.shape).to(param.device), step)
        return resolved.reshape(-1).to(entries)

    def _newton_direction(self, trial: _Trial) -> Tensor:
        responses = self._steps[:, None] * self._factor
        for piece in self._pieces:
            rows = self._player.within(piece)
            responses[rows] = self._derivative(piece, trial.argument[rows], trial.point[rows], responses[rows])
        hessian = self._factor.t() @ responses
        hessian.diagonal().add_(1)
        direction = torch.linalg.solve_ex(hessian, -trial.mismatch).result
        return direction if float(direction @ trial.mismatch) < 0 else -trial.mismatch

    def _derivative(self, piece: Piece, argument: Tensor, point: Tensor, columns: Tensor) -> Tensor:
        """The derivative of one parameter's J_D, which is symmetric, times `columns`."""
        if type(piece.group["prox"]).__module__ == resolvents.__name__:
            pull_back = vjp(lambda entries: self._resolve(piece, entries), argument)[1]
            if is_separable(piece.group["prox"]):
                return pull_back(torch.ones_like(point))[0][:, None] * columns
            return vmap(pull_back, in_dims=1, out_dims=1)(columns)[0]

        # A user's resolvent may leave autograd, or search for a threshold that autograd takes for a constant.
        largest = float(argument.abs().max())
        size = float(point.abs().max()) or largest or 1.0
        nudge = math.sqrt(torch.finfo(point.dtype).eps * size * (size + largest))

        def difference(column: Tensor) -> Tensor:
            length = nudge / (float(column.abs().max()) or 1.0)
            return (self._resolve(piece, argument + length * column) - point) / length

        if is_separable(piece.group["prox"]):
            return difference(torch.ones_like(point))[:, None] * columns
        return torch.stack([difference(column) for column in columns.t()], 1)

    def _search(self, start: _Trial, direction: Tensor) -> _Trial | None:
        """Where the slope along `direction` has nearly vanished, by bisection."""
        first_slope = float(start.mismatch @ direction)
        low, high, length = 0.0, 1.0, 1.0
        for _ in range(_HALVINGS):
            trial = self._at(start.coefficients + length * direction)
            slope = float(trial.mismatch @ direction)
            if abs(slope) <= -0.1 * first_slope:
                return trial
            if slope < 0 and length == 1:
                return None if torch.equal(trial.argument, start.argument) else trial
            if slope < 0:
                low = length
            else:
                high = length
            length = (low + high) / 2 if low else high / 4
        return None
