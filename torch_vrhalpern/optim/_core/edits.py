"""Detecting that the user has changed the parameters between steps, so that an old anchor does not undo that."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._runtime.norms import norms, read
from ..._runtime.vectors import Group, Vector
from .progress import Progress
from .reports import Reporting
from .signatures import Signatures
from .space import Space

_FAR = 1.5  # an edit that multiplies the distance from the anchor by this counts as loading new weights


class Edits(NamedTuple):
    changed: list[Tensor]
    replaced: list[Tensor]


def _distances(params: Vector, anchors: Mapping[Tensor, Tensor]) -> list[float]:
    return read(norms([param - anchors[param].to(param.device) for param in params]))


class EditWatch:
    """Tells loaded weights from small edits, such as clipping.

    The first edit always counts as loading; after it, distances from the anchor are tracked to tell the two apart. Call
    its methods without autograd.
    """

    def __init__(self) -> None:
        self._latest: Signatures | None = None
        self._earlier: dict[Tensor, Signatures] = {}  # for the parameters that the latest step left out
        self._distances: dict[Tensor, float] = {}

    def note(self, anchors: Mapping[Tensor, Tensor], with_distances: bool) -> None:
        """Record the parameters after a step. `anchors` maps each one to its anchor or its running average."""
        params = list(anchors)
        if not params:
            return
        if self._latest is not None and self._latest.covers(params):
            self._latest.note()
        else:
            self._earlier, self._latest = self._noted(), Signatures(params)
        if with_distances:
            self._distances.update(zip(params, _distances(params, anchors)))

    def clear(self) -> None:
        self._latest, self._earlier, self._distances = None, {}, {}

    def _noted(self) -> dict[Tensor, Signatures]:
        return {} if self._latest is None else self._earlier | dict.fromkeys(self._latest.params, self._latest)

    def suspicion(self, params: Vector) -> Tensor | float:
        """A tensor that is zero if no parameter was edited. It is cheap, and does not synchronise with the device."""
        if self._latest is None:
            return 0.0
        if not self._latest.covers(params):
            return 1.0
        return (self._latest.now() != self._latest.noted).any()

    def recast(self, params: Vector) -> Vector:
        """The parameters whose dtype or device has changed since their last step."""
        if self._latest is None or self._latest.covers(params):
            return []
        noted = self._noted()
        return [p for p in params if p in noted and noted[p].was_cast(p)]

    def find(self, anchors: Mapping[Tensor, Tensor]) -> Edits:
        noted = self._noted()
        known = [param for param in anchors if param in noted]
        changed = [param for param, change in zip(known, read([noted[p].change_in(p) for p in known])) if change]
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
        """The new state of a parameter into which weights were loaded. `state` is not changed."""
        return self._new_state(param, group)

    def _state_after_cast(self, param: Tensor, group: Group, state: dict[str, Any]) -> dict[str, Any]:
        return self._new_state(param, group)

    def _replaced(self, edits: Edits) -> Vector:
        return edits.replaced

    def _anchors(self, params: Vector, states: list[dict[str, Any]]) -> dict[Tensor, Tensor]:
        anchors = zip(params, map(self._anchor_in, states))
        return {param: anchor for param, anchor in anchors if anchor is not None}

    def _watched(self, space: Space) -> Vector:
        """The methods keep an anchor for all their parameters or for none."""
        return space.params if self._anchor_in(space.states[0]) is not None else []

    def _follow_casts(self, space: Space) -> bool:
        """Give parameters of a new dtype or device state to match, in `space` only. Returns whether there were any."""
        return space.renew(self._edits.recast(self._watched(space)), self._state_after_cast)

    @torch.no_grad()
    def _follow_edits(self, space: Space, progress: Progress, suspicion: float | None = None) -> bool:
        """Give new anchors to replaced parameters, in `space` only. Returns whether there were any."""
        if suspicion is None:
            suspicion = float(self._edits.suspicion(self._watched(space)))
        if not suspicion:
            return False
        edits = self._edits.find(self._anchors(space.params, space.states))
        if not edits.changed:
            return False
        progress.was_edited = True
        return space.renew(self._replaced(edits), self._state_after_edit)
