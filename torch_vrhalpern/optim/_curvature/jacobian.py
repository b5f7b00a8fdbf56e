"""Products with the operator's Jacobian at the parameters: from autograd, or else by finite differences."""

import math

import torch
from torch import Tensor

from ..._runtime import ranks
from ..._runtime.closure import AnyClosure, Closure, NoSecondDerivative
from .._core.oracle import Oracle
from .flat import Flat, Player

# Autograd batches the products. With few parameters a gradient's time goes into reading the data, so this many
# products take about as long as one gradient.
_PRODUCTS_PER_GRADIENT, _FEW_PARAMETERS = 16, 500


class Jacobian:
    """Autograd multiplies by J^T and finite differences by J. A metric that bounds the one bounds the other.

    Each product with each sample counts as one evaluation.

    Attributes:
        work: the time that the products so far took, in gradients of single samples.
    """

    def __init__(self, oracle: Oracle, flat: Flat, point: Tensor, samples: int, seed: int) -> None:
        assert oracle.full_closure is not None
        self._oracle, self._flat, self._point = oracle, flat, point
        self._closure: AnyClosure = oracle.full_closure
        if isinstance(self._closure, Closure) and self._closure.subsample is not None:
            self._closure = self._closure.subsample(samples, seed)
        self._has_autograd = isinstance(self._closure, Closure)
        self._operator: Tensor | None = None
        self._decay = flat.ridge + flat.per_entry(lambda group: group["weight_decay"])
        self._speed_up = max(2.0, _PRODUCTS_PER_GRADIENT * min(1.0, _FEW_PARAMETERS / max(flat.size, 1)))
        self.work = 0.0

    def times_own(self, player: Player, vectors: Tensor) -> Tensor:
        """The products with columns that are zero outside one player."""
        whole = self._flat.zeros(self._flat.size, vectors.shape[1])
        whole[player.span] = vectors
        return self.times(whole)

    def times(self, vectors: Tensor) -> Tensor:
        """The products with the columns of `vectors`."""
        progress = self._oracle.progress
        before = progress.sample_evaluations
        if self._has_autograd:
            try:
                products = self._by_autograd(vectors)
            except NoSecondDerivative:
                products = None
            if products is not None and products.isfinite().all():
                self.work += (progress.sample_evaluations - before) / self._speed_up
                return products
            self._has_autograd = False
        products = torch.stack([self._by_difference(vector) for vector in vectors.t()], 1)
        self.work += progress.sample_evaluations - before
        return products

    def _by_autograd(self, vectors: Tensor) -> Tensor:
        assert isinstance(self._closure, Closure)
        flat, params, count = self._flat, self._flat.space.params, vectors.shape[1]
        if not vectors.any():
            return vectors
        rows = vectors.t() * flat.sign
        parts = [rows[:, piece.span].reshape(count, *param.shape) for piece, param in zip(flat.pieces, params)]
        stacks = [part.to(param) if part.any() else None for part, param in zip(parts, params)]
        self._oracle.rewind()
        products, samples = self._closure.products(params, stacks)
        if ranks.world_size() > 1:
            samples, _ = ranks.average(products, samples, vote=False)
        self._oracle.progress.sample_evaluations += count * samples
        joined = torch.cat([part.reshape(count, -1).to(flat.device, flat.dtype) for part in products], 1)
        return joined.t() + self._decay[:, None] * vectors

    def _by_difference(self, vector: Tensor) -> Tensor:
        longest = float(vector.abs().max())
        if longest == 0:
            return vector
        if self._operator is None:
            self._operator = self._at(self._point)
        magnitude = float((self._point * vector).abs().max()) / longest
        length = math.sqrt(self._flat.rounding) * max(magnitude, 0.1) / longest
        return (self._at(self._point + length * vector) - self._operator) / length

    def _at(self, point: Tensor) -> Tensor:
        gradients = self._oracle.probe(self._closure, self._flat.as_parameters(point))
        self._oracle.check(gradients)
        return self._flat.operator(gradients, point)
