"""The optimizer's public counters and residuals."""

from dataclasses import dataclass
from typing import Any

from torch.optim import Optimizer

from ..._runtime.norms import distance
from .progress import Progress


@dataclass
class Shared:
    """State that is changed in place, so that the shallow copy which Lightning steps shares it with the original."""

    progress: dict[str, Any]  # the latest, in case the user deletes the group that holds it
    blocks: int = 0  # how many `averaged()` blocks are open

    def __deepcopy__(self, _: object) -> "Shared":
        return Shared(dict(self.progress))


class Reporting(Optimizer):
    """Read-only views of the `Progress` in the first parameter group."""

    _shared: Shared

    @property
    def _stored_progress(self) -> dict[str, Any]:
        return self.param_groups[0].setdefault("progress", self._shared.progress)

    def _store(self, progress: Progress) -> None:
        self.param_groups[0]["progress"] = self._shared.progress = vars(progress)

    @property
    def _progress(self) -> Progress:
        """A copy of the stored progress."""
        return Progress(**self._stored_progress)

    @property
    def steps(self) -> int:
        """How many updates have been made."""
        return self._progress.steps

    @property
    def residual(self) -> float | None:
        """The latest |F(u) + g|, with g in G(u), at the point where step `residual_step` + 1 began."""
        return self._progress.residual

    @property
    def residual_is_exact(self) -> bool:
        """Whether `residual` comes from a full pass, and not from the estimator."""
        return self._progress.residual_is_exact

    @property
    def residual_step(self) -> int:
        """How many updates had been made at the point where `residual` was measured."""
        return self._progress.residual_step

    @property
    def converged(self) -> bool:
        """Whether the latest step found its `tol` met, and so left the parameters where they were."""
        return self._progress.converged

    @property
    def batch_evaluations(self) -> int:
        """Calls of `closure` in completed steps."""
        return self._progress.batch_evaluations

    @property
    def full_evaluations(self) -> int:
        """Calls of `full_closure` in completed steps."""
        return self._progress.full_evaluations

    @property
    def sample_evaluations(self) -> int:
        """Evaluations of single F_i: counted by a game's closures, or else from `batch_size` and `num_samples`."""
        return self._progress.sample_evaluations

    @property
    def restarts(self) -> int:
        """How often `restart="adaptive"` has moved the anchor."""
        return self._progress.restarts

    @property
    def estimator_error(self) -> float | None:
        """|estimate - F| if the latest step was a refresh that measured it."""
        return self._progress.estimator_error

    def anchor_distance(self) -> float | None:
        """The distance from the iterate to the anchor, or None if there is no anchor."""
        # Whichever of the two is not in the state is in the parameters.
        iterate, anchor = [], []
        for param, state in self.state.items():
            if "anchor" in state or "iterate" in state:
                iterate.append(state.get("iterate", param.detach()))
                anchor.append(state.get("anchor", param.detach()))
        return distance(iterate, anchor) if anchor else None
