"""The metric in which each player has its own curvature, and its stored form."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .flat import Flat, Player


class PlayerMetric(NamedTuple):
    """M = S (Q diag(eigenvalues) Q^T + least (I - Q Q^T)) S, with S = diag(scale) and orthonormal columns in Q.

    The last eigenvalue is the least. The metric is dense if Q, the `basis`, is square, and otherwise of low rank.
    """

    scale: Tensor
    basis: Tensor
    eigenvalues: Tensor

    def power(self, columns: Tensor, exponent: float) -> Tensor:
        """The part between the two S, to a power, times `columns`."""
        factors = self.eigenvalues[:, None] ** exponent
        inside = self.basis.t() @ columns
        if len(self.basis) == len(self.eigenvalues):
            return self.basis @ (factors * inside)
        return torch.addmm(factors[-1] * columns, self.basis, (factors - factors[-1]) * inside)

    def solve(self, columns: Tensor) -> Tensor:
        """M^-1 times `columns`."""
        scale = self.scale[:, None]
        return self.power(columns / scale, -1) / scale

    def squared_length(self, move: Tensor) -> Tensor:
        """move^T M move."""
        return self._form(move * self.scale, self.eigenvalues)

    def squared_size(self, force: Tensor) -> Tensor:
        """force^T M^-1 force."""
        return self._form(force / self.scale, 1 / self.eigenvalues)

    def _form(self, vector: Tensor, factors: Tensor) -> Tensor:
        inside = (vector @ self.basis).square_()
        if len(self.basis) == len(self.eigenvalues):
            return inside @ factors
        return inside @ factors + factors[-1] * (vector @ vector - inside.sum()).clamp_(min=0)

    def over(self, steps: Tensor) -> "PlayerMetric":
        """The metric in which a step of 1 is as long as `steps`, entry by entry, are in this one."""
        return self._replace(scale=self.scale / steps.sqrt())


class Metric:
    """A block for each player."""

    def __init__(self, players: list[Player], blocks: list[PlayerMetric]) -> None:
        self.players, self.blocks = players, blocks

    def lengths(self, move: Tensor) -> list[float]:
        """The norm of each player's part of a move, in the metric."""
        squares = [block.squared_length(move[player.span]) for player, block in zip(self.players, self.blocks)]
        return torch.stack(squares).sqrt().tolist()

    def length(self, move: Tensor) -> float:
        return math.hypot(*self.lengths(move))

    def size(self, force: Tensor) -> float:
        """The norm of a value of the operator, in the inverse metric."""
        squares = [block.squared_size(force[player.span]) for player, block in zip(self.players, self.blocks)]
        return math.sqrt(float(sum(squares)))

    def random_move(self, generator: torch.Generator) -> Tensor:
        """A Gaussian vector whose covariance is M^-1."""
        parts = []
        for block in self.blocks:
            noise = torch.randn(len(block.scale), 1, generator=generator, dtype=block.scale.dtype).to(block.scale)
            parts.append(block.power(noise, -0.5)[:, 0] / block.scale)
        return torch.cat(parts)

    def store(self, flat: Flat) -> None:
        """Each parameter's state gets its own rows."""
        for player, block in zip(self.players, self.blocks):
            for piece in player.pieces:
                state, rows = flat.space.states[piece.number], player.within(piece)
                state["scale"].copy_(block.scale[rows].view(state["scale"].shape))
                state["basis"], state["eigenvalues"] = block.basis[rows].clone(), block.eigenvalues.clone()

    @classmethod
    def stored(cls, flat: Flat) -> "Metric":
        def block_of(states: list[dict[str, Any]]) -> PlayerMetric:
            basis = torch.cat([state["basis"].to(flat.device) for state in states])
            scale = flat.join([state["scale"] for state in states])
            return PlayerMetric(scale, basis, states[0]["eigenvalues"].to(flat.device))

        states = flat.space.states
        return cls(flat.players, [block_of([states[piece.number] for piece in each.pieces]) for each in flat.players])
