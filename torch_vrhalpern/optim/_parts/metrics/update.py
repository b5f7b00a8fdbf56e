"""The update of the methods in Adam's metric, block by block."""

import math

from ...._runtime.norms import norm
from ...._runtime.vectors import Vector, copy_into
from ..._core.blocks import Block
from ..._core.oracle import Oracle
from .diagonal import DiagonalBlock
from .diagonal_kernels import Kernel, run_fused
from .terms import Terms


class PreconditionedUpdate:
    """u <- J(u + lambda (a - u) - lr M^-1 d), block by block. Nothing changes before `apply`."""

    def __init__(self, oracle: Oracle, point: Vector, kernel: Kernel = run_fused) -> None:
        self._oracle, self._space, self._point, self._kernel = oracle, oracle.space, point, kernel
        self._updates: dict[int, DiagonalBlock] = {}  # by their first index

    def move(
        self, block: Block, gradient: Vector, terms: Terms, anchor: Vector | None = None, *, ahead: bool = False
    ) -> None:
        """Add one update of `block`. With `ahead`, its new point can be read before the step is sure.

        `gradient` covers the space, and `anchor` the block.
        """
        first, point = block.span.start, self._point[block.span]
        if first not in self._updates:
            self._updates[first] = DiagonalBlock(self._oracle, block, point, anchor, ahead, self._kernel)
        self._updates[first].move(gradient[block.span], terms)

    def point(self) -> Vector:
        """The point after the moves so far, which were all made ahead."""
        point = list(self._point)
        for update in self._updates.values():
            point[update.block.span] = update.point
        return point

    def step_back(self) -> Vector:
        """Return the new point, and let the next move start from the old one, with the new moments."""
        reached = [u.to(param.dtype, copy=True) for u, param in zip(self.point(), self._space.params)]
        copy_into(self.point(), self._point)
        return reached

    def residual(self, gradient: Vector, gradient_norm: float) -> float:
        """The gradient's norm, with the gradient mapping in its place wherever there is a resolvent."""
        if not self._space.constrained:
            return gradient_norm
        return math.hypot(*(norm(update.mapping or gradient[update.block.span]) for update in self._updates.values()))

    def apply(self) -> None:
        for update in self._updates.values():
            update.apply()
            for state in self._space.states[update.block.span]:
                state["step"] = update.age
