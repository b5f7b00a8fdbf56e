"""What all our optimizers share: torch's conventions, and a step that happens whole or not at all."""

from collections.abc import Iterable
from typing import Any, ClassVar

import torch
from torch import Tensor, nn
from torch.optim.optimizer import Optimizer, ParamsT

from ..._runtime import checks, ranks
from ..._runtime.closure import AnyClosure
from ..._runtime.private_torch import NoticesGradScaler, holds_optimizer_hooks
from ..._runtime.vectors import Group, Vector, wide_dtype
from . import stored
from .interrupt import InterruptHold
from .oracle import Oracle
from .progress import Progress
from .reports import Reporting
from .space import Space, screened
from .step import Commit, Step

Modules = nn.Module | Iterable[nn.Module] | None

_NO_CLOSURE = """{name}.step needs a closure, because it evaluates each batch at more than one point:

    def closure():
        loss = criterion(model(x), y)
        loss.backward()
        return loss
    optimizer.step(closure)

For a plain `loss.backward(); optimizer.step()` loop, use VRHalpernAdam(..., variance_reduction=False)."""

_NO_SCALER = (
    "{name} evaluates a closure, whose gradients GradScaler cannot unscale. Use bfloat16 autocast, which needs no "
    "scaler, or VRHalpernAdam(..., variance_reduction=False) with `scaler.step(optimizer)` and no closure."
)


def default_lr(lr: float | Tensor | None, lipschitz: float | None, unit: float) -> Any:
    """`lr` if given, and otherwise the method's step for L = 1 divided by L."""
    if lipschitz is not None:
        checks.positive("lipschitz", lipschitz)
        if lr is None:
            return unit / float(lipschitz)
    return lr


class BaseOptimizer(Reporting, NoticesGradScaler):
    """The base class of this package's optimizers.

    A subclass names its per-parameter buffers and writes `_plan`, which evaluates, changes nothing, and returns the
    function that makes the update.

    Attributes:
        modules: whose buffers are replayed in a pair and restored after a failure.
        full_closure: used when `step` gets none, for wrappers that pass on only one closure.
        track_estimator_error: measure `estimator_error` at refreshes; this costs `VRHalpern` one more pair at each.
    """

    needs_full_pass: ClassVar[bool] = False
    _points: tuple[str, ...] = ()  # buffers that start at the parameter's value, in its dtype
    _sums: tuple[str, ...] = ()  # buffers that start at zero, in float32 at least
    _full_closure_suffices: ClassVar[bool] = False
    _decay_in_operator: ClassVar[bool] = True
    _transient: ClassVar[tuple[str, ...]] = ("_scratch_buffers", "full_closure", "step")

    def __init__(
        self,
        params: ParamsT,
        defaults: Group,
        *,
        modules: Modules,
        seed: int | None,
        num_samples: int = 0,
        batch_size: int = 0,
    ) -> None:
        self.modules = [modules] if isinstance(modules, nn.Module) else list(modules or ())
        if not all(isinstance(module, nn.Module) for module in self.modules):
            raise TypeError("modules= takes an nn.Module or a list of them. Pass the model, not its parameters.")
        if seed is not None:
            checks.count("seed", seed, least=0)
        self.num_samples, self.batch_size = num_samples, batch_size
        self.full_closure: AnyClosure | None = None
        self.track_estimator_error = False
        self._manual: set[Tensor] = set()
        self._scratch_buffers: Vector = []
        self._losses: dict[str, Any] = {}  # of the latest step, for the logger
        self._under_scaler = False
        super().__init__(params, defaults)
        if seed is None:
            seed = int(torch.randint(2**62, (), device="cpu"))
        self.param_groups[0]["progress"] = Progress(int(seed))

    # What a method defines

    def _plan(self, step: Step) -> Commit | None:
        raise NotImplementedError

    def _needs_closure(self) -> bool:
        return True

    def _validate(self, group: Group) -> None:
        if group["lr"] is None:
            raise ValueError(
                f"{type(self).__name__} has no step size. Pass lr=, or lipschitz= (see estimate_lipschitz)."
            )
        checks.positive("lr", group["lr"], 1e-3)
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

    # Stepping

    def step(  # type: ignore[override]
        self, closure: AnyClosure | None = None, full_closure: AnyClosure | None = None, *, tol: float | None = None
    ) -> Any:
        """Take one step, and return the closure's loss. If anything raises, nothing has changed.

        Args:
            closure: calls `backward()` on the mean loss of one fixed batch, and returns the loss.
            full_closure: leaves the mean gradient over all samples.
            tol: if a full pass in this step shows a residual of at most `tol`, the parameters stay at that point
                and `converged` is set.
        """
        if full_closure is None:
            full_closure = self.full_closure
        space = Space(self, self._manual)
        if closure is None and self._is_asked_for_layout():
            self._allocate(space, everything=True)
            self.state.update(zip(space.params, space.states))
            return None
        self._require(closure, full_closure, space)
        if closure is None and full_closure is None and all(p.grad is None for p in space.params):
            return None

        progress = self._progress.for_next_step()
        if progress.steps == 0 and self.needs_full_pass:
            progress.seed = ranks.from_first(progress.seed)
        fresh = self._allocate(space, everything=progress.steps == 0)
        oracle = self._oracle(space, progress, closure, full_closure)
        self._transact(Step(oracle, fresh, tol))
        self._losses = oracle.named_losses()
        return oracle.loss

    @torch.no_grad()
    def _transact(self, step: Step) -> None:
        """Plan the step, and then make it whole. A failure in planning leaves no trace."""
        hold = InterruptHold()
        try:
            commit = self._plan(step)
            hold.begin()
        except BaseException:
            step.oracle.rewind()
            raise
        try:
            if commit is not None:
                commit()
                step.progress.steps += 1
                if step.fresh:
                    self.state.update(zip(step.space.params, step.space.states))
            self.param_groups[0]["progress"] = step.progress
        finally:
            hold.end()

    def _is_asked_for_layout(self) -> bool:
        """torch.distributed.checkpoint learns the state's layout by stepping a new optimizer with lr = 0."""
        return not self.state and all(float(group["lr"]) == 0 for group in self.param_groups)

    def _oracle(
        self, space: Space, progress: Progress, closure: AnyClosure | None, full_closure: AnyClosure | None
    ) -> Oracle:
        return Oracle(
            type(self).__name__,
            space,
            progress,
            closure,
            full_closure,
            batch_size=self.batch_size,
            num_samples=self.num_samples,
            modules=self.modules,
            adds_weight_decay=self._decay_in_operator,
        )

    def _require(self, closure: AnyClosure | None, full_closure: AnyClosure | None, space: Space) -> None:
        name = type(self).__name__
        under_scaler = self._under_scaler
        self._under_scaler = False
        if under_scaler and closure is not None:
            raise RuntimeError(_NO_SCALER.format(name=name))
        full_closure_stands_in = self._full_closure_suffices and full_closure is not None
        if closure is None and self._needs_closure() and not full_closure_stands_in:
            raise TypeError(_NO_CLOSURE.format(name=name))
        if full_closure is None and self.needs_full_pass:
            raise TypeError(
                f"{name}.step needs a full_closure that leaves the mean gradient over all samples: call "
                "step(closure, full_closure). If a pass over the data is not possible, use VRHalpernAdam."
            )
        if not all(each is None or callable(each) for each in (closure, full_closure)):
            raise TypeError(f"{name}.step takes functions. Pass `closure`, not `closure()`.")
        if not space.params:
            raise ValueError(f"{name} has only frozen parameters. Set requires_grad=True on those to train.")

    def _allocate(self, space: Space, everything: bool) -> bool:
        """Give new state to all parameters or those that lack it, in `space` only. Returns whether there were any."""
        if not everything and all(space.states):
            return False
        for group, block in space.blocks:
            for index in range(block.start, block.stop):
                if everything or not space.states[index]:
                    space.states[index] = self._new_state(space.params[index], group)
        self._scratch_buffers = []
        return True

    def _scratch(self, space: Space) -> Vector:
        """A working vector that is kept between steps, to spare the allocation, and never saved."""
        key = list(map(id, space.params))
        if not self._scratch_buffers or key != self._scratch_key:
            self._scratch_buffers = [torch.empty_like(p, dtype=wide_dtype(p)) for p in space.params]
            self._scratch_key: list[int] = key
        return self._scratch_buffers

    def _before_scaled_step(self) -> None:
        if self._needs_closure():
            raise RuntimeError(_NO_SCALER.format(name=type(self).__name__))
        self._under_scaler = True

    # torch's conventions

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

        # As hooks, these run after the user's pre-hooks and before the user's post-hooks.
        with (
            self.register_load_state_dict_pre_hook(decode),
            self.register_load_state_dict_post_hook(finish, prepend=True),
        ):
            super().load_state_dict(state_dict)

    def __getstate__(self) -> dict[str, Any]:
        kept = {k: v for k, v in vars(self).items() if k not in self._transient and not holds_optimizer_hooks(k)}
        return kept | {"_scratch_buffers": [], "full_closure": None}
