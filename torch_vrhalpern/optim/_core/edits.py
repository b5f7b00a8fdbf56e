"""Detecting that the user has changed the parameters between steps, so that an old anchor does not undo that."""

from collections.abc import Mapping
from typing import NamedTuple

from torch import Tensor

from ..._runtime.norms import norms, read
from ..._runtime.vectors import Vector
from .signatures import Signatures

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

    def note(self, params: Vector, anchors: Mapping[Tensor, Tensor] | None) -> None:
        """Record the parameters after a step, and their distances from any `anchors` or running averages."""
        if not params:
            return
        if self._latest is not None and self._latest.covers(params):
            self._latest.note()
        else:
            self._earlier, self._latest = self._noted(), Signatures(params)
        if anchors is not None:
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
