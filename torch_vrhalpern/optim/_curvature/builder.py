"""Making each player's metric from products with the Jacobian J.

The players are put in an order. The first one's metric is its Hessian. Each later one adds to its Hessian
B^T M^-1 B, where B is the cross-derivative with those before it and M is their metric: the curvature that it meets once
they have replied. In these metrics the operator's Lipschitz constant is near 1, whatever the units and the coupling.
"""

import itertools
from typing import NamedTuple

import torch
from torch import Tensor

from ..._runtime.vectors import decomposed, is_separable
from .flat import Flat, Player
from .jacobian import Jacobian
from .metric import Metric, PlayerMetric

_PROBES = 16  # vectors that estimate a large player's scale
_SCALING_ROUNDS = _POWER_STEPS = 4
_MOST_LATER_DAMPING = 1e-3  # the later players follow the first one's damping through its metric
_LEAST_UNDER_RESOLVENT = 1e-9  # of the top eigenvalue; below it, rounding would spoil the resolvent


class Shape(NamedTuple):
    """A player of at most `dense_up_to` entries gets a dense metric, and a larger one gets this `rank`."""

    dense_up_to: int
    rank: int

    def width(self, size: int) -> int:
        return size if size <= self.dense_up_to else min(size, self.rank)


class Builder:
    """Builds the metric, one player after another.

    Attributes:
        order: the players' numbers, in the order in which their metrics are made.
        has_leader: whether the others do best to follow the first player's Newton steps. If not, all are kept in
            balance.
        first_needs_damping: whether the first player's Hessian alone would make a poor start.
    """

    def __init__(self, flat: Flat, jacobian: Jacobian, shape: Shape, seed: int) -> None:
        self._flat, self._jacobian, self._shape = flat, jacobian, shape
        self._generator = torch.Generator().manual_seed(seed)
        self._done: dict[int, PlayerMetric] = {}
        self._floor: Tensor | None = None  # under the first player's diagonal, if that player needs damping
        probes = [self._probe(player) for player in flat.players] if len(flat.players) > 1 else []
        reaches = [[bool(probe[player.span].any()) for player in flat.players] for probe in probes] or [[True]]
        # Free players go first, as the formula gets their replies right; and of those, the ones with a Hessian.
        drawbacks = [(player.is_constrained, not reaches[n][n]) for n, player in enumerate(flat.players)]
        self.order = sorted(range(len(drawbacks)), key=drawbacks.__getitem__)
        later_are_coupled = any(reaches[one][other] for one, other in itertools.permutations(self.order[1:], 2))
        self.has_leader = not probes or not (later_are_coupled or flat.players[self.order[0]].is_constrained)
        self.first_needs_damping = not self.has_leader or (bool(probes) and any(drawbacks[self.order[0]]))

    def build(self, damping: float, old: Metric | None, operator: Tensor) -> Metric:
        """`damping` times the scale is added to the first player's metric. The `old` one is a starting point."""
        if self.first_needs_damping:
            first = self.order[0]
            self._floor = self._by_coupling(first, operator) if old is None else old.blocks[first].scale ** 2
        for number in self.order:
            player, previous = self._flat.players[number], None if old is None else old.blocks[number]
            is_dense = self._shape.width(player.size) == player.size
            scale, basis, eigenvalues = (self._dense if is_dense else self._low_rank)(player, previous)
            own_damping = min(damping, _MOST_LATER_DAMPING) if self._done else damping
            least = max(self._flat.rounding, _LEAST_UNDER_RESOLVENT if player.is_constrained else 1e-13)
            eigenvalues = (eigenvalues + own_damping).clamp(min=least * float(eigenvalues[0]))
            self._done[number] = PlayerMetric(scale, basis.contiguous(), eigenvalues)
        return Metric(self._flat.players, [self._done[number] for number in sorted(self._done)])

    def _by_coupling(self, number: int, operator: Tensor) -> Tensor:
        """A curvature for each entry of the player, from how far it must move to answer the others' gradient.

        Like a Hessian's diagonal, it follows any change in the units of the loss or of the entries.
        """
        span, noise = self._flat.players[number].span, self._noise(self._flat.size, _PROBES)
        noise[span] = 0
        coupling = self._jacobian.times(noise)[span].square().mean(1).sqrt()
        others = torch.cat([operator[: span.start], operator[span.stop :]]).norm()
        gains = operator[span].abs() * others / coupling  # in the loss, over that distance
        gains = gains[gains.isfinite() & (gains > 0)]
        return gains.median() * len(gains) ** 0.5 * (coupling / others) ** 2 if len(gains) else coupling

    def _probe(self, player: Player) -> Tensor:
        return self._jacobian.times_own(player, self._noise(player.size, 1))

    def _dense(self, player: Player, previous: PlayerMetric | None) -> tuple[Tensor, Tensor, Tensor]:
        products = self._jacobian.times_own(player, self._flat.zeros(player.size).add_(1).diag())
        matrix = products[player.span]
        if self._done:
            matrix = matrix + products.t() @ self._replies(products)
        diagonal = matrix.diagonal().abs()
        if self._done or self._floor is None:  # an entry without curvature is measured by its coupling to the others
            coupling = torch.cat([products[: player.span.start], products[player.span.stop :]]).norm(dim=0)
            diagonal = diagonal.where(diagonal > 0, coupling)
        scale = self._usable(player, diagonal, previous)
        scaled = matrix / scale / scale[:, None]
        eigenvalues, basis = decomposed(torch.linalg.eigh, (scaled + scaled.t()) / 2)
        eigenvalues, order = eigenvalues.abs().sort(descending=True)
        return scale, basis[:, order], eigenvalues

    def _low_rank(self, player: Player, previous: PlayerMetric | None) -> tuple[Tensor, Tensor, Tensor]:
        if previous is not None:
            return self._refined(player, previous.scale, previous.basis)
        scale = self._flat.zeros(player.size) + 1
        for _ in range(_SCALING_ROUNDS):  # which remove the units, by making the rows' norms equal
            products = self._scaled_times(player, scale, self._noise(player.size, _PROBES // 2))
            scale = self._usable(player, scale**2 * products.square().mean(1).sqrt())
        noise = self._noise(player.size, self._shape.width(player.size))
        return self._refined(player, scale, decomposed(torch.linalg.qr, self._scaled_times(player, scale, noise))[0])

    def _refined(self, player: Player, scale: Tensor, start: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """One step of subspace iteration finds the top directions, and the scale is then fitted to what they leave."""
        top, values = _directions(self._scaled_times(player, scale, start))

        def rest_times(columns: Tensor) -> Tensor:
            products = self._scaled_times(player, scale, columns - top @ (top.t() @ columns))
            return products - top @ (top.t() @ products)

        probes = rest_times(self._noise(player.size, _PROBES))
        # An entry that the top directions cover wholly would otherwise get an ever smaller scale.
        row_norms = probes.square().mean(1).sqrt().maximum(top.square() @ values / 100)
        new_scale = self._usable(player, scale**2 * row_norms)
        ratio = (scale / new_scale)[:, None]
        probes = probes[:, :2] * ratio
        for _ in range(_POWER_STEPS):  # for the largest eigenvalue that is left, in the new scale
            probes = ratio * rest_times(ratio * decomposed(torch.linalg.qr, probes)[0])
        least = torch.linalg.matrix_norm(probes, 2)
        basis, roots = _directions(ratio * top * values.sqrt())
        eigenvalues = (roots**2).clamp(min=least)
        eigenvalues[-1] = least
        return new_scale, basis, eigenvalues

    def _scaled_times(self, player: Player, scale: Tensor, columns: Tensor) -> Tensor:
        return self._curvature_times(player, columns / scale[:, None]) / scale[:, None]

    def _curvature_times(self, player: Player, columns: Tensor) -> Tensor:
        products = self._jacobian.times_own(player, columns)
        if not self._done:
            return products[player.span]
        return products[player.span] - self._jacobian.times(self._replies(products))[player.span]

    def _replies(self, products: Tensor) -> Tensor:
        """M^-1 times the rows of the players that have their metric, and zero elsewhere."""
        replies = torch.zeros_like(products)
        for number, block in self._done.items():
            span = self._flat.players[number].span
            replies[span] = block.solve(products[span])
        return replies

    def _usable(self, player: Player, diagonal: Tensor, previous: PlayerMetric | None = None) -> Tensor:
        """The scale for this diagonal: positive, slow to fall, and one number wherever a resolvent needs that."""
        if not self._done and self._floor is not None:
            diagonal = diagonal.maximum(self._floor)
        if previous is not None:
            diagonal = diagonal.maximum(previous.scale**2 / 10)
        known = diagonal > 0
        diagonal = diagonal.where(known, diagonal[known].mean() if known.any() else 1.0)
        for piece in player.pieces:
            if piece.is_constrained and not is_separable(piece.group["prox"]):
                diagonal[player.within(piece)] = diagonal[player.within(piece)].mean()
        return diagonal.sqrt()

    def _noise(self, rows: int, columns: int) -> Tensor:
        return torch.randn(rows, columns, generator=self._generator, dtype=self._flat.dtype).to(self._flat.device)


def _directions(columns: Tensor) -> tuple[Tensor, Tensor]:
    """Left singular vectors and values. A zero row stays exactly zero, or rounding would move an unused entry."""
    vectors, values, _ = decomposed(torch.linalg.svd, columns, full_matrices=False)
    return vectors * (columns.any(1, keepdim=True) | (values <= 1e-12 * values[0])), values
