"""Keeping the ranks' copies of the weights equal.

Machines whose matrix products round differently find other bases from the same gradients, and their weights drift
apart. Now and then the ranks compare checksums. While their gradients agree and their weights do not, the first rank's
weights are sent to the others after every step. Ranks on equal machines send nothing else.
"""

import gc
from typing import Any

import torch
import torch.distributed as dist
from torch.nn.parallel import DistributedDataParallel

from ..._runtime.closure import Closure
from ..._runtime.private_torch import may_be_left_early
from ..._runtime.vectors import Vector, copy_into, dense_gradient
from .._core.step import Step

_EVERY = 32  # steps between comparisons, after the first few


class Replicas:
    """Only ranks that are known to step together take part: those of a game's closure, or of the DDP that holds the
    parameters. So an optimizer that only some ranks have waits for nobody."""

    def __init__(self) -> None:
        self._wrappers: list[DistributedDataParallel] | None = None
        self._steps = 0
        self._are_apart: dict[int, bool] = {}  # by the team's number

    def keep_equal(self, step: Step) -> None:
        """Call this after the update."""
        self._steps += 1
        is_due = self._steps % _EVERY == 0 or (self._steps < _EVERY and self._steps.bit_count() == 1)
        if not (is_due or any(self._are_apart.values())):
            return
        for number, (group, indices) in enumerate(self._teams(step)):
            params = [step.space.params[index] for index in indices]
            if is_due:
                gradients_agree, weights_agree = _agreement(group, list(map(dense_gradient, params)), params)
                gradients_agree |= isinstance(step.oracle.closure, Closure)  # whose `.grad` may be this rank's alone
                was_apart = self._are_apart.get(number, False)
                self._are_apart[number] = gradients_agree and (was_apart or not weights_agree)
            if self._are_apart.get(number):
                _send_from_first(group, params + [step.space.states[index]["average"] for index in indices])

    def _teams(self, step: Step) -> list[tuple[Any, list[int]]]:
        """Process groups, each with the numbers of the parameters that its ranks share."""
        places = {param: index for index, param in enumerate(step.space.params)}
        if isinstance(step.oracle.closure, Closure):
            return [(dist.group.WORLD, list(places.values()))]
        if self._wrappers is None:  # a parameter does not know its wrapper
            wrappers = [each for each in gc.get_objects() if issubclass(type(each), DistributedDataParallel)]
            self._wrappers = [each for each in wrappers if any(param in places for param in each.parameters())]
        teams = {}
        for wrapper in self._wrappers:
            indices = sorted(places[param] for param in wrapper.parameters() if param in places)
            if indices and not may_be_left_early(wrapper):
                teams[indices[0]] = wrapper.process_group, indices
        return [teams[first] for first in sorted(teams)]


def _agreement(group: Any, *vectors: Vector) -> list[bool]:
    """Whether each vector is the same on all ranks. Integer sums of the bits are the same on any machine."""
    kinds = {2: torch.int16, 4: torch.int32, 8: torch.int64}
    device = vectors[0][0].device
    sums = [
        sum(each.detach().view(kinds[each.element_size()]).sum().to(device) for each in vector) for vector in vectors
    ]
    own = torch.stack([torch.as_tensor(each) for each in sums])
    gathered = [torch.empty_like(own) for _ in range(dist.get_world_size(group))]
    dist.all_gather(gathered, own, group)
    return (torch.stack(gathered) == own).all(0).tolist()


def _send_from_first(group: Any, tensors: Vector) -> None:
    flat = torch.cat([tensor.detach().reshape(-1).to(tensors[0].device) for tensor in tensors])
    dist.broadcast(flat, dist.get_global_rank(group, 0), group)
    copy_into(tensors, [part.view(like.shape) for part, like in zip(flat.split([t.numel() for t in tensors]), tensors)])
