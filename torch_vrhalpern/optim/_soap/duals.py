"""The scale of Lagrange multipliers, which is the loss's over the constraint's."""

from typing import Any

import torch
from torch import Tensor

from ..._runtime import ranks
from ..._runtime.closure import Closure
from ..._runtime.vectors import Group
from .._core.step import Step

_PACE = 3.0  # a step of lr moves a multiplier by this many times lr of its scale
_EVERY = 64  # steps between measurements, after the first few


def measure_scales(step: Step) -> None:
    """If it is due, renew the "scale" in the states that have one, in `step.space` only. It takes one forward pass."""
    closure, space, count = step.oracle.closure, step.space, step.progress.steps
    is_due = count % _EVERY == 0 or (count < _EVERY and count.bit_count() == 1)
    scaled = [param for param, state in zip(space.params, space.states) if "scale" in state] if is_due else []
    if not scaled or not isinstance(closure, Closure):
        return
    found = closure.dual_sizes()
    step.oracle.rewind()

    def renewed(param: Tensor, _: Group, state: dict[str, Any]) -> dict[str, Any]:
        sizes = ranks.from_first(found.get(param))
        if sizes is None:
            return state
        # Sizes are averaged, and not their inverses: a batch may lack the few rows that a constraint is about.
        size, old = sizes.to(state["scale"]) / _PACE, state["scale"]
        mean = size if count == 0 else ((size**2 + old**-2) / 2).sqrt()
        return state | {"scale": torch.where((size > 0) & size.isfinite(), 1 / mean, old)}

    step.fresh |= space.renew(scaled, renewed)
