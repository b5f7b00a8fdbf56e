"""What an optimizer reports of its progress."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from ..._runtime.norms import distance


@dataclass
class Shared:
    """State that is changed in place, so that the shallow copy which Lightning steps shares it with the original."""

    progress: dict[str, Any]  # the latest, in case the user deletes the group that holds it
    blocks: int = 0  # how many `averaged()` blocks are open

    def __deepcopy__(self, _: object) -> "Shared":
        return Shared(dict(self.progress))


def reported(field: str, doc: str) -> Any:
    """A read-only property that shows one field of the optimizer's `Progress`."""
    return property(lambda optimizer: optimizer._stored_progress[field], doc=doc)


def distance_from_anchor(states: Mapping[Tensor, dict[str, Any]]) -> float | None:
    # Whichever of the two is not in the state is in the parameters.
    iterate, anchor = [], []
    for param, state in states.items():
        if "anchor" in state or "iterate" in state:
            iterate.append(state.get("iterate", param.detach()))
            anchor.append(state.get("anchor", param.detach()))
    return distance(iterate, anchor) if anchor else None
