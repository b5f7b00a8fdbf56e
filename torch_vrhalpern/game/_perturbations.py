"""Each sample's perturbation, from one visit to the next."""

from typing import Any

import torch
from torch import Tensor, nn

from .._runtime.formats import Format

MOST_ENTRIES = 2**28  # of all perturbations together, at one byte each
_STATE = Format("memory of perturbations")


def keys_of(inputs: Tensor, labels: Tensor) -> Tensor:
    """A hash of each sample's bits and label, so that no loader has to supply indices."""
    bits = torch.cat([inputs.float().flatten(1).contiguous().view(torch.int32), labels[:, None]], 1)
    weights = torch.arange(1, bits.shape[1] + 1, device=bits.device) * 0x2545F4914F6CDD1D  # which wraps around
    return (bits * ((weights ^ (weights >> 29)) * 0x5851F42D4C957F2D | 1)).sum(1)


class Perturbations(nn.Module):
    """Stores the perturbations of the first `capacity` samples seen, as bytes in host memory.

    The latest batch's wait in buffers, and are stored when the next is looked up. So an evaluation whose buffers are
    put back, such as a pass that only measures the residual, leaves no trace here. Samples of another size
    replace all earlier ones.
    """

    latest_keys: Tensor
    latest_changes: Tensor
    _rows: dict[int, int]
    _bytes: Tensor
    _scales: Tensor

    def __init__(self, capacity: int) -> None:
        super().__init__()
        self._capacity = capacity
        self.set_extra_state(_STATE.stamped({"keys": torch.empty(0), "bytes": None, "scales": None}))

    def recall(self, keys: Tensor, like: Tensor) -> tuple[Tensor, Tensor]:
        """The perturbations, and whether each is known, in a shape that broadcasts over them."""
        self._store_latest()
        rows = torch.tensor([self._rows.get(key, -1) for key in keys.tolist()])
        shape = (-1, *[1] * (like.dim() - 1))
        changes = torch.zeros_like(like)
        if self._rows and self._bytes.shape[1] == like[0].numel():
            changes = self._bytes[rows].to(like).view(like.shape) * self._scales[rows].to(like).view(shape)
        return changes, (rows >= 0).to(like.device).view(shape)

    def remember(self, keys: Tensor, changes: Tensor) -> None:
        self.latest_keys, self.latest_changes = keys, changes.detach().flatten(1)

    def _store_latest(self) -> None:
        places = {}
        if len(self.latest_keys) and self.latest_changes.shape[1] != self._bytes.shape[1]:
            self._rows.clear()
            self._bytes = self._bytes[:0]
        for place, key in enumerate(self.latest_keys.tolist()):
            if key in self._rows or len(self._rows) < self._capacity:
                places[self._rows.setdefault(key, len(self._rows))] = place
        if places:
            changes = self.latest_changes[list(places.values())].float().cpu()
            scales = changes.abs().amax(1).clamp(min=1e-30) / 127
            self._put(list(places), (changes / scales[:, None]).round().to(torch.int8), scales)

    def _put(self, rows: list[int], values: Tensor, scales: Tensor) -> None:
        if not len(self._bytes):
            self._bytes = torch.empty(self._capacity, values.shape[1], dtype=torch.int8, device="cpu")
            self._scales = torch.zeros(self._capacity, device="cpu")
        self._bytes[rows], self._scales[rows] = values.cpu(), scales.cpu()

    def get_extra_state(self) -> dict[str, Any]:
        self._store_latest()
        used = len(self._rows)
        stored = {"bytes": self._bytes[:used].clone(), "scales": self._scales[:used].clone()}
        return _STATE.stamped({"keys": torch.tensor(list(self._rows), dtype=torch.long), **stored})

    def set_extra_state(self, state: dict[str, Any]) -> None:
        state = _STATE.upgraded(state)
        self._rows = {key: row for row, key in enumerate(state["keys"].tolist())}
        self._capacity = max(self._capacity, len(self._rows))
        self._bytes, self._scales = torch.empty(0, 0, dtype=torch.int8), torch.empty(0)
        if self._rows:
            self._put(list(self._rows.values()), state["bytes"], state["scales"])
        for name in "latest_keys", "latest_changes":
            self.register_buffer(name, torch.empty(0), persistent=False)
