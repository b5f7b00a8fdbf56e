"""Copying a step's measurements to the host in one synchronisation, and checking that they are finite."""

import itertools
import math
from collections.abc import Sequence
from typing import NoReturn

from torch import Tensor, nn

from ..._runtime.norms import norms, read
from ..._runtime.vectors import Group, Vector
from .progress import Progress
from .space import Space


class NonFiniteError(FloatingPointError):
    """A step met NaN or infinity, and was undone."""


class HostSync:
    """Reads one step's measurements. Its errors name the optimizer (`owner`), the parameter and the step.

    Attributes:
        gradient_norms: for each parameter, the norm of its part of the first vector that was last checked.
    """

    def __init__(self, owner: str, space: Space, progress: Progress, modules: Sequence[nn.Module]) -> None:
        self.owner, self.space, self.progress, self.modules = owner, space, progress, list(modules)
        self.gradient_norms = [0.0] * len(space.params)
        self._waiting: list[tuple[Sequence[Tensor | float], list[float]]] = []

    def read_along(self, scalars: Sequence[Tensor | float]) -> list[float]:
        """A list that the next `checked_norms` fills with their values, so that a step reads the device once."""
        self._waiting.append((scalars, []))
        return self._waiting[-1][1]

    def checked_norms(self, *vectors: Vector, first: int = 0) -> list[float]:
        """The norm of each vector, which begins at parameter number `first`. Raises if one is not finite."""
        lengths = [self.read_along(norms(vector)) for vector in vectors]
        values = iter(read([scalar for scalars, _ in self._waiting for scalar in scalars]))
        for scalars, filled in self._waiting:
            filled += itertools.islice(values, len(scalars))
        self._waiting = []
        results = [math.hypot(*each) for each in lengths]
        for each, result in zip(lengths, results):
            if not math.isfinite(result):
                self.fail(first + list(map(math.isfinite, each)).index(False))
        self.gradient_norms[first : first + len(lengths[0])] = lengths[0]
        return results

    def fail(self, index: int, what: str = "gradient") -> NoReturn:
        """Raise the error for a non-finite value at parameter number `index`."""
        group = next(group for group, span in self.space.blocks if index < span.stop)
        self._raise(f"{what} for {self.space.name(index, self.modules)}", group)

    def _raise(self, subject: str, group: Group) -> NoReturn:
        remedy = f"Lower lr (now {float(group['lr']):g}), or check this batch for NaN."
        if "controls" in self.space.groups[0]:  # the method takes back a step that was too long by itself
            remedy = "Check the data for NaN, and that the loss is finite where the parameters start."
        raise NonFiniteError(
            f"{self.owner} got a non-finite {subject} at step {self.progress.steps + 1}; nothing was changed.\n{remedy}"
        )
