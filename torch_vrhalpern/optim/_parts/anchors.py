"""Anchors: when one is moved, and how hard a critic is pulled toward its start."""

import math

from ..._runtime import checks
from ..._runtime.norms import norms, read
from ..._runtime.vectors import Vector, copy_into, wide_copy
from .._core.blocks import Block
from .._core.progress import Progress
from .._core.space import Space
from .schedules import restart_due


def check_restart(restart: str | None) -> str | None:
    checks.one_of("restart", restart, (None, "adaptive"))
    return restart


def observe(progress: Progress, residual: float | None, restart: str | None) -> bool:
    """Note a residual that the method has anyway. Returns whether the anchor moves to the point that has it."""
    if restart is None or residual is None:
        return False
    at_anchor, last = progress.anchor_residual, progress.last_residual
    progress.last_residual = residual
    if at_anchor is None or last is None:
        progress.anchor_residual = residual
        return False
    if not (at_anchor > 0 and restart_due(residual, at_anchor, last)):
        return False
    progress.anchor_residual = residual
    progress.restarts += 1
    return True


_PULL = 1.5  # lambda over the step size, at a strain of 1
_LONGEST_PULL = 4.0  # in steps; at rest the pull balances the gradient, so it is at most about 1


class StartAnchor:
    """The paper's anchor u_0 for one block, with a pull that stiffens as the block moves away from it.

    The strain is the mean over the weight matrices of |W - W_0|^2, each in units of the squared norm that torch gives a
    new layer of its shape. A critic that is winning keeps moving one way, and so meets an ever harder pull; one that
    only follows the generator stays near, and is left alone.

    Attributes:
        point: u_0, or None if the block keeps no anchor. At its first step, and after its weights were replaced, that
            is where the block is now.
    """

    def __init__(self, space: Space, block: Block) -> None:
        self._stored = [state["anchor"] for state in space.states[block.span] if "anchor" in state]
        self._stiffness = 0.0
        self.point = self._stored or None
        if self.point is None:
            return
        params = space.params[block.span]
        strain, distance = _strain_and_distance(params, self._stored)
        self._stiffness = _PULL * block.group["anchor_pull"] * strain
        # No gradient can hold the weights against so long a pull, so the user has put them there.
        replaced = self._stiffness * distance > _LONGEST_PULL
        if block.age == 0 or replaced:
            self.point = [wide_copy(param) for param in params]

    def weight(self, step_size: float) -> float:
        """lambda_k. It is in proportion to the step, so that a scheduler slows both alike."""
        return min(0.5, self._stiffness * step_size)

    def commit(self) -> None:
        if self.point is not None:
            copy_into(self._stored, self.point)


def _strain_and_distance(point: Vector, anchor: Vector) -> tuple[float, float]:
    """The distance is the root mean square over the matrices' entries. A block without matrices has strain 1."""
    moves = [u - start for u, start in zip(point, anchor) if u.dim() > 1 and u.numel() > 0]
    if not moves:
        return 1.0, 0.0
    squares = [length**2 for length in read(norms(moves))]
    strains = [square / (move.shape[0] / 3) for square, move in zip(squares, moves)]
    return sum(strains) / len(moves), math.sqrt(sum(squares) / sum(move.numel() for move in moves))
