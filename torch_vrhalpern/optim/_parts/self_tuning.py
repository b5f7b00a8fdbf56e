"""What the methods that find their own step share. A group's lr multiplies that step, and 0 leaves the group out."""

from ..._runtime.vectors import Group, Vector
from .._core.base import BaseOptimizer
from .._core.step import Commit, Step
from .controls import batches_in_a_pass


class SelfTuning(BaseOptimizer):
    needs_full_pass = True

    def _batches_in_a_pass(self, step: Step) -> int:
        """0 if every step is to be a full pass."""
        return 0 if step.oracle.closure is None else batches_in_a_pass(self.num_samples, self.batch_size)

    def _trainable(self, group: Group) -> Vector:
        is_left_out = self._tunes_itself and not float(group["lr"]) and not self._is_paused()
        return [] if is_left_out else super()._trainable(group)

    def _is_paused(self) -> bool:
        return not any(float(group["lr"]) for group in self.param_groups)

    @staticmethod
    def _stand_still(step: Step) -> Commit:
        step.oracle.check(step.oracle.full())
        return lambda: None
