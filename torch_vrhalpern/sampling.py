"""Batch samplers for `DataLoader(dataset, batch_sampler=...)` that draw as the paper's proofs assume."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Sampler

from ._runtime import checks
from ._runtime.formats import Format

__all__ = ["FreshSampler", "ImportanceSampler"]

_STATE = Format("sampler state")


class _IndependentBatches(Sampler[list[int]]):
    """Batch t depends on the seed and t alone, so two numbers resume the sequence."""

    def __init__(self, num_samples: int, batch_size: int, num_batches: int | None, seed: int | None) -> None:
        checks.count("batch_size", batch_size)
        self.num_samples, self.batch_size = num_samples, batch_size
        self.num_batches = math.ceil(num_samples / batch_size) if num_batches is None else num_batches
        checks.count("num_batches", self.num_batches)
        self._seed = int(torch.randint(2**62, (), device="cpu")) if seed is None else seed
        checks.count("seed", self._seed, least=0)
        self._drawn = self._position = self._resume_at = 0

    def _draw(self, generator: np.random.Generator) -> np.ndarray:
        raise NotImplementedError

    def __len__(self) -> int:
        return self.num_batches

    def __iter__(self) -> Iterator[list[int]]:
        start, self._resume_at = self._resume_at, 0
        for position in range(start, self.num_batches):
            batch = self._draw(np.random.default_rng([self._seed, self._drawn]))
            self._drawn, self._position = self._drawn + 1, (position + 1) % self.num_batches
            yield batch.tolist()

    def state_dict(self) -> dict[str, int]:
        """Where the sequence stands. A DataLoader with workers draws ahead of the loop; `fit` allows for that."""
        return _STATE.stamped({"seed": int(self._seed), "drawn": self._drawn, "position": self._position})

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """The next iteration finishes the epoch in which `state` was taken."""
        state = _STATE.upgraded(state)
        self._seed, self._drawn = state["seed"], state["drawn"]
        self._position = self._resume_at = state["position"]


class FreshSampler(_IndependentBatches):
    """At every step a new uniform subset, without replacement: the S_k of Algorithm 1.

    Args:
        num_samples: n.
        batch_size: b. Defaults to ceil(sqrt(n)).
        num_batches: the length of an epoch. Defaults to ceil(n / b).
        seed: drawn from torch's generator if absent.
    """

    def __init__(
        self,
        num_samples: int,
        batch_size: int | None = None,
        *,
        num_batches: int | None = None,
        seed: int | None = None,
    ) -> None:
        checks.count("num_samples", num_samples)
        batch_size = math.ceil(math.sqrt(num_samples)) if batch_size is None else batch_size
        super().__init__(num_samples, batch_size, num_batches, seed)
        if batch_size > num_samples:
            raise ValueError(f"A subset of {num_samples} samples cannot hold {batch_size}. Lower batch_size.")

    def _draw(self, generator: np.random.Generator) -> np.ndarray:
        return generator.choice(self.num_samples, self.batch_size, replace=False)


class ImportanceSampler(_IndependentBatches):
    """Independent draws with probabilities q_i in proportion to `importance`: the Q of Algorithms 2 and 3.

    `fit` applies the weights 1 / (n q_i) itself. In your loop, call `game.closure(batch, sampler.weights(indices))`.
    The other arguments are those of `FreshSampler`.
    """

    def __init__(
        self,
        importance: Tensor | np.ndarray | Sequence[float],
        batch_size: int = 1,
        *,
        num_batches: int | None = None,
        seed: int | None = None,
    ) -> None:
        values = torch.as_tensor(importance, dtype=torch.float64).detach().cpu()
        if values.dim() != 1 or len(values) == 0 or not (values.isfinite().all() and (values > 0).all()):
            raise ValueError(
                "importance must hold one positive, finite number per sample: one that is never drawn would bias "
                "the estimate. Clamp it from below, as in importance.clamp(min=1e-8)."
            )
        super().__init__(len(values), batch_size, num_batches, seed)
        self._draw_by(values / values.sum())

    def _draw_by(self, probabilities: Tensor) -> None:
        self.probabilities = probabilities
        self._cumulative = self.probabilities.cumsum(0).numpy()

    def _draw(self, generator: np.random.Generator) -> np.ndarray:
        return np.searchsorted(self._cumulative[:-1], generator.random(self.batch_size), side="right")

    def weights(self, indices: Sequence[int] | Tensor) -> Tensor:
        """1 / (n q_i) for each index, which makes the batch's mean unbiased."""
        return 1 / (self.num_samples * self.probabilities[torch.as_tensor(indices, dtype=torch.long)])
