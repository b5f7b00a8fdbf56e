"""An optimizer apart from its step: checked parameter groups, counters, state dicts and copies, as torch has them."""

from collections.abc import Iterable
from typing import Any, ClassVar

import torch
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.optim.optimizer import ParamsT

from ..._runtime import checks
from ..._runtime.private_torch import holds_optimizer_hooks
from ..._runtime.vectors import Group, Vector, wide_dtype
from . import frameworks, stored, upgrades
from .edits import EditWatch
from .leftovers import LeftoverWatch
from .progress import Progress
from .reports import Shared, distance_from_anchor, reported
from .space import screened

Modules = nn.Module | Iterable[nn.Module] | None


class Conventions(Optimizer):
    """The parts of an optimizer other than its step: parameter groups, counters, state dicts and pickling.

    Attributes:
        modules: whose buffers are replayed in a pair and restored after a failure.
    """

    _points: tuple[str, ...] = ()  # buffers that start at the parameter's value, in its dtype
    _sums: tuple[str, ...] = ()  # buffers that start at zero, in float32 at least
    _resizable: tuple[str, ...] = ()  # buffers whose shape is whatever was saved
    _optional: tuple[str, ...] = ()  # entries that exist only under some options
    _tunes_itself = False  # whether its first group holds `controls`
    _transient: ClassVar[tuple[str, ...]] = ("_scratch_buffers", "_leftovers", "_replicas", "full_closure", "step")

    steps: int = reported("steps", "How many updates have been made.")
    residual: float | None = reported(
        "residual",
        "The latest |F(u) + g|, with g in G(u), at the point where step `residual_step` + 1 began. The methods that "
        "tune themselves give |u - J(u - F(u))| where it is exact.",
    )
    residual_is_exact: bool = reported(
        "residual_is_exact", "Whether `residual` comes from a full pass, and not from the estimator."
    )
    residual_step: int = reported(
        "residual_step", "How many updates had been made at the point where `residual` was measured."
    )
    converged: bool = reported(
        "converged", "Whether the latest step found its `tol` met, and so left the parameters where they were."
    )
    batch_evaluations: int = reported("batch_evaluations", "Calls of `closure` in completed steps.")
    full_evaluations: int = reported("full_evaluations", "Calls of `full_closure` in completed steps.")
    sample_evaluations: int = reported(
        "sample_evaluations",
        "Evaluations of single F_i: counted by a game's closures, or else from `batch_size` and `num_samples`.",
    )
    restarts: int = reported("restarts", "How often the anchor has been restarted.")
    estimator_error: float | None = reported(
        "estimator_error", "|estimate - F| if the latest step was a refresh that measured it."
    )

    def __init__(self, params: ParamsT, defaults: Group, modules: Modules, seed: int | None) -> None:
        self.modules = [modules] if isinstance(modules, nn.Module) else list(modules or ())
        if not all(isinstance(module, nn.Module) for module in self.modules):
            raise TypeError("modules= takes an nn.Module or a list of them. Pass the model, not its parameters.")
        if seed is not None:
            checks.count("seed", seed, least=0)
        self._manual: set[Tensor] = set()
        self._scratch_buffers: Vector = []
        self._edits, self._leftovers = EditWatch(), LeftoverWatch(type(self).__name__)
        frameworks.refuse_sharding_wrapper(type(self).__name__)
        super().__init__(params, defaults)
        if seed is None:
            seed = self._default_seed()
        self._shared = Shared({})
        self._store(Progress(int(seed)))

    @property
    def passes(self) -> float:
        """`sample_evaluations` over n, or if n is unknown, the calls of `full_closure`."""
        return self._progress.passes

    def anchor_distance(self) -> float | None:
        """The distance from the iterate to the anchor, or None if there is no anchor."""
        return distance_from_anchor(self.state)

    @property
    def _stored_progress(self) -> dict[str, Any]:
        return self.param_groups[0].setdefault("progress", self._shared.progress)

    @property
    def _progress(self) -> Progress:
        """A copy of the stored progress."""
        return Progress(**self._stored_progress)

    def _all_params(self) -> Vector:
        return [param for group in self.param_groups for param in group["params"]]

    def _store(self, progress: Progress) -> None:
        self.param_groups[0]["progress"] = self._shared.progress = vars(progress)

    def zero_grad(self, set_to_none: bool = True) -> None:
        """As in torch."""
        self._leftovers.saw_zero_grad = True
        super().zero_grad(set_to_none)

    def _default_seed(self) -> int:
        return int(torch.randint(2**62, (), device="cpu"))

    def _validate(self, group: Group) -> None:
        if group["lr"] is None:
            raise ValueError(
                f"{type(self).__name__} has no step size. Pass lr=, or lipschitz= (see estimate_lipschitz)."
            )
        checks.non_negative("lr", group["lr"])
        checks.non_negative("weight_decay", group["weight_decay"])
        if group["prox"] is not None and (isinstance(group["prox"], type) or not callable(group["prox"])):
            raise TypeError(f"prox must be a callable (tensor, step) -> tensor, not {group['prox']!r}. Try Simplex().")

    def _new_state(self, param: Tensor, group: Group) -> dict[str, Any]:
        if group["prox"] is None:
            return self._buffers_for(param, self._sums)
        return self._buffers_for(param, (*self._sums, "subgradient"))

    def _buffers_for(self, param: Tensor, sums: Iterable[str]) -> dict[str, Any]:
        points = {name: param.detach().clone() for name in self._points}
        return points | {name: torch.zeros_like(param, dtype=wide_dtype(param)) for name in sums}

    def add_param_group(self, param_group: Group) -> None:
        """Add a group. In mid-run it gets its own anchor, and the next step makes a fresh estimate."""
        group = {key: value for key, value in param_group.items() if key != "progress"}
        params = group["params"]
        if isinstance(params, Tensor):
            params = [params]
        if not isinstance(params, set):  # which torch refuses
            group["params"] = screened(self, list(params), self.modules)
        self._validate({**self.defaults, **group})
        super().add_param_group(group)
        # A plain tensor outside autograd gets its gradient by hand; a Parameter outside it is frozen.
        self._manual.update(p for p in group["params"] if not (p.requires_grad or isinstance(p, nn.Parameter)))

    def state_dict(self) -> stored.StateDict:
        """torch's state dict, with a format version. It loads with `weights_only=True`."""
        self._store(self._progress)
        with self.register_state_dict_post_hook(stored.encode, prepend=True):
            return super().state_dict()

    def load_state_dict(self, state_dict: stored.StateDict) -> None:
        """Continue exactly from a saved state. One that does not fit is refused before anything changes."""
        resolvents = [group["prox"] for group in self.param_groups]
        loaded: dict[Tensor, dict[str, Any]] = {}

        def decode(_: Optimizer, saved: stored.StateDict) -> stored.StateDict:
            groups, state = stored.decode(self, saved)
            loaded.update(state)
            return groups

        def finish(_: Optimizer) -> None:
            for group, prox in zip(self.param_groups, resolvents):
                group["prox"] = prox
            self.state.update(loaded)
            self._scratch_buffers = []
            self._edits.start_from(list(loaded))
            self._store(self._progress)

        # As hooks, these run after the user's pre-hooks and before the user's post-hooks.
        with (
            self.register_load_state_dict_pre_hook(decode),
            self.register_load_state_dict_post_hook(finish, prepend=True),
        ):
            super().load_state_dict(state_dict)

    def __getstate__(self) -> dict[str, Any]:
        kept = {k: v for k, v in vars(self).items() if k not in self._transient and not holds_optimizer_hooks(k)}
        return upgrades.OPTIMIZER.stamped(kept | {"_scratch_buffers": [], "full_closure": None})

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "defaults" in state:  # torch's load_state_dict calls this too, with only the groups and their state
            state = upgrades.unpickled(state)
        super().__setstate__(state)
        if "_leftovers" not in vars(self):
            self._leftovers = LeftoverWatch(type(self).__name__)
