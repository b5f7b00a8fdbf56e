"""The optimizers' base class. A step is atomic: it either completes or changes nothing."""

from collections.abc import Callable
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy
from torch.optim.optimizer import ParamsT

from ..._runtime import checks, ranks
from ..._runtime.closure import AnyClosure, Closure
from ..._runtime.replay import Replay
from ..._runtime.vectors import Group, Vector, dense_gradient, wide_dtype
from . import callers
from .conventions import Conventions, Modules
from .interrupt import InterruptHold
from .oracle import Oracle, evaluate
from .progress import Progress
from .requirements import Requirements
from .space import Space
from .step import Commit, Step


class BaseOptimizer(Conventions, Requirements):
    """The base class of this package's optimizers.

    A subclass names its per-parameter buffers and writes `_plan`, which evaluates, changes nothing, and returns the
    function that makes the update.

    Attributes:
        full_closure: used when `step` gets none, for wrappers that pass on only one closure.
        track_estimator_error: measure `estimator_error` at refreshes; this costs `VRHalpern` one more pair at each.
    """

    _decay_in_operator: ClassVar[bool] = True
    _theorems_lr: float | None = None  # the theorem's lr, if `lipschitz` was given
    _uncompiled_step: ClassVar[Callable[..., Any] | None] = None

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
        self.num_samples, self.batch_size = num_samples, batch_size
        self.full_closure: AnyClosure | None = None
        self.track_estimator_error = False
        self._losses: dict[str, Any] = {}  # of the latest step, for the logger
        super().__init__(params, defaults, modules, seed)

    def _default_lr(self, lr: float | Tensor | None, lipschitz: float | None, unit: float) -> Any:
        """`lr` if given, and otherwise the method's step for L = 1 divided by L."""
        if lr is not None:
            checks.positive("lr", lr, 1e-3)
        if lipschitz is not None:
            checks.positive("lipschitz", lipschitz)
            self._theorems_lr = unit / float(lipschitz)
        return self._theorems_lr if lr is None else lr

    # What a method defines

    def _plan(self, step: Step) -> Commit | None:
        raise NotImplementedError

    def _takes_gradients_as_found(self) -> bool:
        """Whether a plain closure is treated as torch's Adam treats it."""
        return False

    def _arranged(self, params: Vector) -> Vector:
        """A group's parameters in the order that the update prefers."""
        return params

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
        # A step reads the device and branches, so torch.compile would cut it into dozens of graphs and gain nothing.
        if BaseOptimizer._uncompiled_step is None:  # made only now, since making it loads the compiler
            BaseOptimizer._uncompiled_step = torch.compiler.disable(lambda optimizer, *rest: optimizer._step(*rest))
        return BaseOptimizer._uncompiled_step(self, closure, full_closure, tol)

    def _step(self, closure: AnyClosure | None, full_closure: AnyClosure | None, tol: float | None) -> Any:
        if full_closure is None:
            full_closure = self.full_closure
        if full_closure is None and self.needs_full_pass:
            full_closure = callers.full_closure_on_wrapper(self)
        if closure is None and self._is_asked_for_layout():
            return self._lay_out_state()
        self._require(closure, full_closure)
        if (self._takes_gradients_as_found() and not isinstance(closure, Closure)) or self._adds_to_gradients(closure):
            return self._step_as_adam_does(closure)
        if not self.state and any(is_lazy(param) for group in self.param_groups for param in group["params"]):
            if closure is not None and not isinstance(closure, Closure) and self._can_accumulate():
                self.zero_grad()
                return self._step_as_adam_does(closure)
            if (first := closure or full_closure) is not None:
                evaluate(first)  # which gives the parameters their shapes
                self.zero_grad()
        space = Space(self, self._trainable)
        if not space.params:
            raise ValueError(
                f"{type(self).__name__} has only frozen parameters. Set requires_grad=True on those to train."
            )
        if closure is None and full_closure is None and all(p.grad is None for p in space.params):
            return None
        if closure is None or isinstance(closure, Closure):
            return self._transact(self._begin(space, closure, full_closure, tol))
        closure, full_closure = self._leftovers.checking(closure, full_closure)
        with self._leftovers.stepping():
            return self._transact(self._begin(space, closure, full_closure, tol))

    def _step_as_adam_does(self, closure: AnyClosure | None) -> Any:
        """Call any closure once, without clearing gradients, and move the parameters that then have one."""
        loss, replay = None, None
        if closure is not None:
            replay = Replay(self.modules, [param for group in self.param_groups for param in group["params"]])
            try:
                with self._leftovers.stepping():
                    loss = evaluate(closure)
            except BaseException:
                replay.restore()
                raise
        space = Space(self, self._with_gradient)
        if not space.params:
            return loss
        step = self._begin(space, None, None, None)
        step.oracle.loss, step.oracle.replay = loss, replay
        return self._transact(step)

    def _begin(
        self, space: Space, closure: AnyClosure | None, full_closure: AnyClosure | None, tol: float | None
    ) -> Step:
        progress, fresh = self._prepare(space)
        if progress.steps == 0 and self.needs_full_pass:
            progress.seed = ranks.from_first(progress.seed)
        if not self._takes_gradients_as_found():  # a method that does has the answer read with its gradient's norm
            fresh |= self._follow_edits(space, progress)
        return Step(self._oracle(space, progress, closure, full_closure), fresh, tol)

    def _prepare(self, space: Space) -> tuple[Progress, bool]:
        """Return a copy of the progress, and whether any parameter got new state.

        That state is only in `space` so far.
        """
        progress = Progress.for_next_step(self._stored_progress)
        fresh = self._allocate(space, everything=progress.steps == 0)
        return progress, self._follow_casts(space) or fresh

    def _trainable(self, group: Group) -> Vector:
        return self._arranged([p for p in group["params"] if (p.requires_grad or p in self._manual) and not is_lazy(p)])

    def _with_gradient(self, group: Group) -> Vector:
        return self._arranged([param for param in group["params"] if param.grad is not None])

    @torch.no_grad()
    def _transact(self, step: Step) -> Any:
        """Plan the step, apply it, and return its loss. If planning fails, nothing has changed."""
        hold = InterruptHold()
        try:
            commit = self._plan(step)
            hold.begin()
        except BaseException:
            step.oracle.rewind()
            raise
        try:
            if commit is None:
                self._store(step.progress)
            else:
                commit()
                self._record(step.space, step.progress, step.fresh)
        finally:
            hold.end()
        self._losses = step.oracle.named_losses()
        return step.oracle.loss

    def _record(self, space: Space, progress: Progress, fresh: bool) -> None:
        """Update the counters once the parameters have moved."""
        progress.steps += 1
        if fresh:
            self.state.update(zip(space.params, space.states))
        self._edits.note(self._anchors(space.params, space.states), progress.was_edited)
        self._store(progress)

    def _lay_out_state(self) -> None:
        space = Space(self, self._trainable)
        self._allocate(space, everything=True)
        self.state.update(zip(space.params, space.states))

    def _is_asked_for_layout(self) -> bool:
        """torch.distributed.checkpoint learns the state's layout by stepping a new optimizer with lr = 0."""
        if self.state or any(float(group["lr"]) != 0 for group in self.param_groups):
            return False
        if not self._takes_gradients_as_found():
            return True
        # Its gradients are zero. With others, this is the first step of a warm-up.
        return not any(dense_gradient(p).any() for group in self.param_groups for p in self._with_gradient(group))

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
