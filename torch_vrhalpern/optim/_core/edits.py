"""Noticing that the user has set the parameters between two steps, so that no stale anchor drags them back."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._runtime.norms import norms, read
from ..._runtime.vectors import Group, Vector
from .progress import Progress
from .reports import Reporting
from .space import Space

_SAME_WIDTH = {2: torch.int16, 4: torch.int32, 8: torch.int64}
_ENTRIES = 16  # about so many are in a fingerprint
_FAR = 1.5  # an edit that takes a parameter so many times further from its anchor has replaced it


class Edits(NamedTuple):
    changed: list[Tensor]
    replaced: list[Tensor]


def _some_entries(tensor: Tensor) -> Tensor:
    """The same ones in any memory format, and without a copy of the rest."""
    stride = (tensor.numel() // _ENTRIES) | 1
    if tensor.is_contiguous():
        return tensor.view(-1)[::stride]
    return tensor.take(torch.arange(0, tensor.numel(), stride, device=tensor.device))


def _fingerprints(params: list[Tensor]) -> list[list[int]]:
    """For each, the sum of its bits, which neither the device nor the order of summing changes, and some entries.

    The entries show what the sum cannot: a new order of the rows or columns, or new signs.
    """
    bits = [param.view(_SAME_WIDTH[param.element_size()]) for param in params]
    parts = [(each.sum(dtype=each.dtype), _some_entries(each)) for each in bits]
    if all(each.is_cpu for each in bits):
        return [[int(total), *entries.tolist()] for total, entries in parts]
    rows = [torch.cat([total[None], entries]).to(bits[0].device, torch.int64) for total, entries in parts]
    return [row.tolist() for row in torch.cat(rows).cpu().split(list(map(len, rows)))]


def _distances(params: list[Tensor], anchors: Mapping[Tensor, Tensor]) -> list[float]:
    return read([norms([param.detach() - anchors[param]])[0] for param in params])


class EditWatch:
    """The first edit counts as a replacement. From then on distances are kept too, which tells the clipping of weights
    after each step from the loading of others."""

    def __init__(self) -> None:
        self._fingerprints: dict[Tensor, list[int]] = {}
        self._distances: dict[Tensor, float] = {}

    def note(self, anchors: Mapping[Tensor, Tensor], with_distances: bool) -> None:
        """After a step. `anchors` maps each parameter to the point that it is pulled toward, or averaged into."""
        params = list(anchors)
        self._fingerprints.update(zip(params, _fingerprints(params)))
        if with_distances:
            self._distances.update(zip(params, _distances(params, anchors)))

    def find(self, anchors: Mapping[Tensor, Tensor]) -> Edits:
        known = [param for param in anchors if param in self._fingerprints]
        changed = [param for param, now in zip(known, _fingerprints(known)) if now != self._fingerprints[param]]
        distances = zip(changed, _distances(changed, anchors))
        return Edits(changed, [param for param, now in distances if now > _FAR * self._distances.get(param, -1.0)])


class FollowsEdits(Reporting):
    """The part of an optimizer that gives a replaced parameter a new anchor."""

    _edits: EditWatch

    def _new_state(self, param: Tensor, group: Group) -> dict[str, Any]:
        raise NotImplementedError

    def _anchor_in(self, state: dict[str, Any]) -> Tensor | None:
        """The stored point that would undo an edit of the parameter, if there is one."""
        return state.get("anchor", state.get("snapshot"))

    def _state_after_edit(self, param: Tensor, group: Group, state: dict[str, Any]) -> dict[str, Any]:
        """For a parameter that was replaced. `state` is not changed."""
        return self._new_state(param, group)

    def _replaced(self, edits: Edits) -> Vector:
        return edits.replaced

    def _anchors(self, params: Vector, states: list[dict[str, Any]]) -> dict[Tensor, Tensor]:
        anchors = zip(params, map(self._anchor_in, states))
        return {param: anchor for param, anchor in anchors if anchor is not None}

    def _unreplaced(self, params: Vector) -> Vector:
        """Those whose stored average is still theirs."""
        replaced = set(self._edits.find(self._anchors(params, [self.state[param] for param in params])).replaced)
        return [param for param in params if param not in replaced]

    def _follow_edits(self, space: Space, progress: Progress) -> bool:
        """Give new anchors to replaced parameters, in `space` only. Returns whether there were any."""
        edits = self._edits.find(self._anchors(space.params, space.states))
        if not edits.changed:
            return False
        replaced, progress.was_edited = set(self._replaced(edits)), True
        for group, block in space.blocks:
            for index in range(block.start, block.stop):
                if space.params[index] in replaced:
                    space.states[index] = self._state_after_edit(space.params[index], group, space.states[index])
        return bool(replaced)
