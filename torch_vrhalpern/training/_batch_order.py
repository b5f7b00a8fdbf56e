"""The batches of a run, in an order that can be resumed in mid-epoch and shared between ranks."""

from collections.abc import Iterable, Iterator, Sized
from itertools import islice
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DistributedSampler

from .._runtime import ranks
from .._runtime.replay import RandomState
from ..game import _source
from ..sampling import ImportanceSampler

Batch = tuple[Any, Tensor | None]
"""A batch and its importance weights. The batch is `NO_SAMPLES` on a rank whose share is empty."""
NO_SAMPLES = object()


class StreamOrder:
    """Any iterable of batches. Each rank iterates its own, and a resumed epoch is read again up to its place.

    Attributes:
        epoch: how many epochs are complete.
        position: how many batches of the next have been used; the caller advances it.
    """

    def __init__(self, loader: Iterable[Any]) -> None:
        self.loader = loader
        self.epoch = self.position = 0
        self.num_samples = 1  # unknown
        self._random: dict[str, Any] | None = None

    def length(self) -> int | None:
        try:
            return len(self.loader) if isinstance(self.loader, Sized) else None
        except TypeError:  # a DataLoader over a stream
            return None

    def remaining(self) -> Iterator[Batch]:
        now = RandomState()
        if self.position and self._random is not None:
            RandomState.decode(self._random).restore()
        else:
            self._random = now.encode()
        batches = iter(self.loader)
        if self.position:
            for _ in islice(batches, self.position):
                pass
            now.restore()
        return ((batch, None) for batch in batches)

    def finish_epoch(self) -> None:
        if self.position == 0:
            if self.epoch:
                raise ValueError(
                    "The loader was used up in the first epoch. Pass a DataLoader or a list, not an iterator."
                )
            raise _source.empty_loader()
        self.epoch, self.position = self.epoch + 1, 0

    def state_dict(self) -> dict[str, Any]:
        return {"epoch": self.epoch, "position": self.position, "random": self._random}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.epoch, self.position, self._random = state["epoch"], state["position"], state["random"]

    def describe(self) -> str:
        return "a stream"


class IndexedOrder(StreamOrder):
    """A map-style DataLoader. Rank 0 draws an epoch's indices in advance, and each batch is split over the ranks."""

    def __init__(self, loader: Any) -> None:
        super().__init__(loader)
        self._source = source = _source.Source(loader)
        if isinstance(source.inner_sampler, DistributedSampler):
            raise ValueError(
                "fit() splits each batch over the ranks itself, and a DistributedSampler pads with repeats. "
                "Give every rank the loader that a single process would use."
            )
        self._indices, self._ends, self._seed = np.zeros(0, np.int64), np.zeros(0, np.int64), 0
        self._planned = False
        self.num_samples = len(source.indices) if source.has_known_rows() else len(loader.dataset)
        owners = {"generator": source.inner_sampler, "loader_generator": loader}
        found = {key: getattr(owner, "generator", None) for key, owner in owners.items()}
        self._generators = {key: each for key, each in found.items() if isinstance(each, torch.Generator)}
        self._seeding: Tensor | None = None  # the state of the generator from which this epoch's workers are seeded

    def remaining(self) -> Iterator[Batch]:
        if not self._planned:
            self._indices, self._ends, self._seed, self._seeding = ranks.from_first(self._draw())
            self._planned = True
        sampler, shares = self._source.sampler, list(self._shares())
        generator = torch.Generator().manual_seed((self._seed + ranks.rank()) % 2**63)
        if self._seeding is not None and ranks.rank() == 0:
            generator.set_state(self._seeding)
        done = sum(map(bool, shares[: self.position]))
        batches = self._source.read(filter(None, shares), generator, skip=done)
        for share in shares[self.position :]:
            weights = sampler.weights(share) if isinstance(sampler, ImportanceSampler) else None
            yield (next(batches) if share else NO_SAMPLES), weights

    def _draw(self) -> tuple[np.ndarray, np.ndarray, int, Tensor | None]:
        """Draw an epoch's order.

        Random numbers are used as in a plain loop: first the workers' seed, then the order.
        """
        for sampler in self._source.sampler, self._source.inner_sampler:
            if hasattr(sampler, "set_epoch"):
                sampler.set_epoch(self.epoch)
        generator = self._generators.get("loader_generator", torch.default_generator)
        seeding = generator.get_state() if generator.device.type == "cpu" else None
        seed = int(torch.empty((), dtype=torch.int64, device=generator.device).random_(generator=generator))
        try:
            batches = [
                np.asarray(batch).reshape(-1).astype(np.int64, casting="same_kind") for batch in self._source.sampler
            ]
        except TypeError:
            raise TypeError(
                "The loader's sampler yields keys that are not row numbers. Give fit() a list of its batches, or a "
                "dataset that takes row numbers."
            ) from None
        if not batches:
            raise _source.empty_loader()
        return np.concatenate(batches), np.cumsum([len(batch) for batch in batches]), seed, seeding

    def _shares(self) -> Iterator[list[int]]:
        rank, world_size = ranks.rank(), ranks.world_size()
        for number in range(len(self._ends)):
            first = self._ends[number - 1] if number else 0
            yield self._indices[first + rank : self._ends[number] : world_size].tolist()

    def finish_epoch(self) -> None:
        super().finish_epoch()
        self._planned = False

    def state_dict(self) -> dict[str, Any]:
        sampler = self._source.sampler
        return super().state_dict() | {
            "plan": (torch.tensor(self._indices), torch.tensor(self._ends), self._seed) if self._planned else None,
            "seeding": self._seeding,
            **{key: generator.get_state() for key, generator in self._generators.items()},
            "sampler": sampler.state_dict() if hasattr(sampler, "load_state_dict") else None,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        self._planned = state["plan"] is not None
        if self._planned:
            indices, ends, self._seed = state["plan"]
            self._indices, self._ends = indices.numpy(), ends.numpy()
        self._seeding = state["seeding"]
        for key in reversed(self._generators):
            if state.get(key) is not None:
                self._generators[key].set_state(state[key])
        if state["sampler"] is not None and hasattr(self._source.sampler, "load_state_dict"):
            self._source.sampler.load_state_dict(state["sampler"])

    def describe(self) -> str:
        return f"{self.num_samples} samples"


def batch_order_of(loader: Iterable[Any]) -> StreamOrder:
    return IndexedOrder(loader) if _source.is_indexable(loader) else StreamOrder(loader)
