"""Detecting that the user has changed the parameters between steps, so that an old anchor does not undo that."""

from collections.abc import Mapping
from typing import NamedTuple

from torch import Tensor

from ..._runtime.norms import distances, read
from ..._runtime.vectors import Vector
from .signatures import Kind, Signatures, kinds_of

_FAR = 1.5  # an edit that multiplies the distance from the anchor by this counts as loading new weights


class Edits(NamedTuple):
    changed: list[Tensor]
    replaced: list[Tensor]


def _distances(params: Vector, anchors: Mapping[Tensor, Tensor]) -> list[Tensor]:
    return distances(params, [anchors[param].to(param.device) for param in params])


class EditWatch:
    """Tells loaded weights from small edits, such as clipping.

    The first edit always counts as loading; after it, distances from the anchor are tracked to tell the two apart. Call
    its methods without autograd.
    """

    _kinds: Mapping[Tensor, Kind] = {}  # of the parameters, when their state was last written

    def __init__(self) -> None:
        self._latest: Signatures | None = None
        self._earlier: dict[Tensor, Signatures] = {}  # for the parameters that the latest step left out
        self._distances: dict[Tensor, Tensor | float] = {}

    def note(self, params: Vector, anchors: Mapping[Tensor, Tensor] | None, with_values: bool) -> None:
        """Record the parameters after a step, and their distances from any `anchors` or running averages."""
        if self._latest is not None and self._latest.covers(params):
            self._latest.note()
        else:
            self._kinds = {**self._kinds, **dict(zip(params, kinds_of(params)))}
            if with_values:
                self._earlier, self._latest = self._noted(), Signatures(params)
        if anchors:
            self._distances.update(zip(params, _distances(params, anchors)))

    def start_from(self, params: Vector) -> None:
        """Forget all, as these parameters have been given a stored state."""
        self._latest, self._earlier, self._distances = None, {}, {}
        self._kinds = dict(zip(params, kinds_of(params)))

    def _noted(self) -> dict[Tensor, Signatures]:
        return {} if self._latest is None else self._earlier | dict.fromkeys(self._latest.params, self._latest)

    def recast(self, params: Vector) -> Vector:
        """The parameters whose dtype or device has changed since their state was written."""
        if self._latest is not None and self._latest.covers(params):
            return []
        return [p for p, now in zip(params, kinds_of(params)) if self._kinds.get(p, now)[:2] != now[:2]]

    def suspicion(self, params: Vector) -> Tensor | float:
        """A tensor that is zero if no parameter was edited. It is cheap, and does not synchronise with the device."""
        if self._latest is None:
            return 0.0
        if not self._latest.covers(params):
            return 1.0
        return (self._latest.now() != self._latest.noted).any()

    def probe(self, anchors: Mapping[Tensor, Tensor]) -> list[Tensor | float]:
        """For each known parameter, whether it has changed, and its distance from its anchor, now and as noted."""
        noted = self._noted()
        known = [param for param in anchors if param in noted]
        parts = zip(known, _distances(known, anchors))
        return [each for p, now in parts for each in (noted[p].change_in(p), now, self._distances.get(p, -1.0))]

    def judge(self, anchors: Mapping[Tensor, Tensor], probed: list[float]) -> Edits:
        """`probed` has the values of `probe`."""
        noted = self._noted()
        rows = zip((param for param in anchors if param in noted), probed[::3], probed[1::3], probed[2::3])
        changed = [(param, now > _FAR * before) for param, change, now, before in rows if change]
        return Edits([param for param, _ in changed], [param for param, is_far in changed if is_far])

    def find(self, anchors: Mapping[Tensor, Tensor]) -> Edits:
        return self.judge(anchors, read(self.probe(anchors)))
