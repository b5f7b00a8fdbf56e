"""The optimizers' base class. A step is atomic: it either completes or changes nothing."""

import math
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy
from torch.optim.optimizer import ParamsT

from ..._runtime import checks, ranks
from ..._runtime.closure import AnyClosure, Closure
from ..._runtime.norms import read
from ..._runtime.private_torch import notice_grad_scaler
from ..._runtime.replay import Replay
from ..._runtime.vectors import Group, Vector, dense_gradient, wide_dtype
from . import frameworks, requirements, sizes
from .conventions import Conventions, Modules
from .edits import Edits
from .interrupt import InterruptHold
from .oracle import Oracle, evaluate
from .progress import Progress
from .space import Space
from .step import Commit, Step


class BaseOptimizer(Conventions):
    """The base class of this package's optimizers.

    A subclass names its per-parameter buffers and writes `_plan`, which evaluates, changes nothing, and returns the
    function that makes the update.

    Attributes:
        full_closure: used when `step` gets none, for wrappers that pass on only one closure.
        track_estimator_error: measure `estimator_error` at refreshes; this costs `VRHalpern` one more pair at each.
    """

    needs_full_pass: ClassVar[bool] = False
    _full_closure_suffices: ClassVar[bool] = False
    _decay_in_operator: ClassVar[bool] = True
    num_samples = batch_size = 0  # n and b, or 0 while they are unknown
    _left_open: frozenset[str] = frozenset()  # the arguments that were not given, and that follow a game's closures
    _under_scaler = False
    _theorems_lr: float | None = None  # the theorem's lr, if `lipschitz` was given
    _uncompiled_step: ClassVar[Callable[..., Any] | None] = None

    def __init__(
        self,
        params: ParamsT,
        defaults: Group,
        *,
        modules: Modules,
        seed: int | None,
    ) -> None:
        self.full_closure: AnyClosure | None = None
        self.track_estimator_error = False
        self._losses: dict[str, Any] = {}  # of the latest step, for the logger
        super().__init__(params, defaults, modules, seed)

    def _default_lr(self, lr: float | Tensor | None, lipschitz: float | None) -> Any:
        """`lr` if given, and otherwise the step of the method's theorem."""
        if lr is not None:
            checks.positive("lr", lr, 1e-3)
        if lipschitz is not None:
            checks.positive("lipschitz", lipschitz)
            self._theorems_lr = self._theorems_step(float(lipschitz))
        return self._theorems_lr if lr is None else lr

    # What a method defines

    def _plan(self, step: Step) -> Commit | None:
        raise NotImplementedError

    def _theorems_step(self, lipschitz: float) -> float:
        raise NotImplementedError

    def _needs_closure(self) -> bool:
        return True

    def _advice_without_closure(self) -> str:
        """The advice to give if `step` is called without a closure."""
        return requirements.OTHER_OPTIMIZER

    def _can_accumulate(self) -> bool:
        """Whether one evaluation at the parameters is all that this step needs of a plain closure."""
        return not self._needs_closure()

    def _default_batch_size(self, num_samples: int) -> int:
        """The b of plain closures, for a method that makes full passes."""
        return math.ceil(math.sqrt(num_samples))

    def _follow_sizes(self, progress: Progress) -> None:
        """Set whatever depends on n and b."""

    def _require_iterate(self) -> None:
        """Raise if the parameters do not hold the point to step from."""

    def _takes_gradients_as_found(self) -> bool:
        """Whether a plain closure is treated as torch's Adam treats it."""
        return False

    def _anchor_in(self, state: dict[str, Any]) -> Tensor | None:
        """The stored point that would undo an edit of the parameter, if there is one."""
        return state.get("anchor", state.get("snapshot"))

    def _replaced(self, edits: Edits) -> Vector:
        return edits.replaced

    def _state_after_edit(self, param: Tensor, group: Group, state: dict[str, Any]) -> dict[str, Any]:
        """The new state of a parameter into which weights were loaded. `state` is not changed."""
        return self._new_state(param, group)

    def _state_after_small_edit(self, param: Tensor, group: Group, state: dict[str, Any]) -> dict[str, Any]:
        """The same for a parameter that was clipped or masked."""
        return state

    def _state_after_cast(self, param: Tensor, group: Group, state: dict[str, Any]) -> dict[str, Any]:
        """The state follows its parameter to another dtype or device. A method with full passes starts afresh."""
        new = self._new_state(param, group)
        for name in () if self.needs_full_pass else state.keys():
            like = new.get(name, param.new_empty(0, dtype=wide_dtype(param)))
            new[name] = state[name].to(like, copy=True) if isinstance(state[name], Tensor) else state[name]
        return new

    # The step, in its order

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
        """Every step of every method: check the call, gather the parameters, plan the update, and apply it."""
        if full_closure is None:
            full_closure = self.full_closure
        if full_closure is None and self.needs_full_pass:
            full_closure = frameworks.full_closure_on_wrapper(self)
        if closure is None and self._is_asked_for_layout():
            return self._lay_out_state()
        requirements.check_closures(self, closure, full_closure)
        self._require_iterate()

        watching = self._leftovers.stepping(self._all_params()) if _is_plain(closure) else nullcontext()
        with watching, ranks.on_device_of(self.param_groups[0]["params"]):
            oracle = self._gather(closure, full_closure)
            if not oracle.space.params:
                return oracle.loss
            with torch.no_grad():
                hold = InterruptHold()
                try:
                    step = Step(oracle, self._prepare(oracle.space, oracle.progress), tol)
                    commit = self._plan(step)
                    hold.begin()
                except BaseException:
                    oracle.rewind()
                    raise
                try:
                    self._apply(step, commit)
                finally:
                    hold.end()
        return oracle.loss

    def _gather(self, closure: AnyClosure | None, full_closure: AnyClosure | None) -> Oracle:
        """The parameters that take part, and the closures that are still to be called, with a copy of the progress."""
        progress = Progress.for_next_step(self._stored_progress)
        if self.needs_full_pass:
            sizes.learn(self, progress, closure, full_closure)
        if not self._steps_as_adam_does(closure):
            space = self._trainable_space(closure, full_closure)
            if _is_plain(closure):
                closure, full_closure = self._leftovers.refusing(space.params, closure, full_closure)
            return self._oracle(space, progress, closure, full_closure)
        loss, replay = (None, None) if closure is None else self._call_once(closure)
        oracle = self._oracle(Space(self, self._with_gradient), progress, None, None)
        oracle.loss, oracle.replay = loss, replay
        return oracle

    def _prepare(self, space: Space, progress: Progress) -> bool:
        """Give state to new, recast and replaced parameters, in `space` only. Returns whether there were any."""
        if progress.steps == 0 and self.needs_full_pass:
            progress.seed = ranks.from_first(progress.seed)
        fresh = self._allocate(space, everything=progress.steps == 0)
        fresh |= space.renew(self._edits.recast(space.params), self._state_after_cast)
        if not self._takes_gradients_as_found():  # a method that does has the answer read with its gradient's norm
            fresh |= self._follow_edits(space, progress, read(self._probe_edits(space, progress)))
        return fresh

    def _apply(self, step: Step, commit: Commit | None) -> None:
        """Without a `commit` the step has converged, and the parameters stay."""
        space, progress = step.space, step.progress
        if commit is not None:
            commit()
            progress.steps += 1
            if step.fresh or progress.was_edited:
                self.state.update(zip(space.params, space.states))
            self._edits.note(
                space.params, self._anchors(space) if progress.was_edited else None, self._is_anchored(space)
            )
        self._store(progress)
        self._losses = step.oracle.named_losses()

    # Which parameters take part

    def _steps_as_adam_does(self, closure: AnyClosure | None) -> bool:
        """Whether any closure is called once, on top of the user's gradients, and what then has a gradient moves."""
        if self._takes_gradients_as_found() and not isinstance(closure, Closure):
            return True
        if requirements.adds_to_gradients(self, closure):
            return True
        if not (_is_plain(closure) and self._can_accumulate()):
            return False
        outside = set(self._leftovers.outside(self._all_params(), first_counts=True))
        if not (self._has_lazy_parameters() or any(dense_gradient(param).any() for param in outside)):
            return False
        for param in self._all_params():
            if param not in outside:
                param.grad = None
        return True

    def _call_once(self, closure: AnyClosure) -> tuple[Any, Replay]:
        replay = Replay(self.modules, self._all_params())
        try:
            return evaluate(closure), replay
        except BaseException:
            replay.restore()
            raise

    def _has_lazy_parameters(self) -> bool:
        return not self.state and any(is_lazy(param) for group in self.param_groups for param in group["params"])

    def _trainable_space(self, closure: AnyClosure | None, full_closure: AnyClosure | None) -> Space:
        """It is empty if there is neither a closure nor a gradient."""
        first = closure or full_closure
        if first is not None and self._has_lazy_parameters():
            evaluate(first)  # which gives the parameters their shapes
            self.zero_grad()
        space = Space(self, self._trainable)
        if not space.params:
            raise ValueError(
                f"{type(self).__name__} has only frozen parameters. Set requires_grad=True on those to train."
            )
        if first is None and all(param.grad is None for param in space.params):
            return Space(self, self._with_gradient)
        return space

    def _trainable(self, group: Group) -> Vector:
        return [p for p in group["params"] if (p.requires_grad or p in self._manual) and not is_lazy(p)]

    def _with_gradient(self, group: Group) -> Vector:
        return [param for param in group["params"] if param.grad is not None]

    # Parameters that the user has changed between steps

    def _anchors(self, space: Space) -> dict[Tensor, Tensor]:
        anchors = zip(space.params, map(self._anchor_in, space.states))
        return {param: anchor for param, anchor in anchors if anchor is not None}

    def _is_anchored(self, space: Space) -> bool:
        """The methods keep an anchor for all their parameters or for none."""
        return self._anchor_in(space.states[0]) is not None

    def _probe_edits(self, space: Space, progress: Progress) -> list[Tensor | float]:
        """What `_follow_edits` needs from the device. Once the user has edited, that is all the details."""
        if not self._is_anchored(space):
            return [0.0]
        return self._edits.probe(self._anchors(space)) if progress.was_edited else [self._edits.suspicion(space.params)]

    def _follow_edits(self, space: Space, progress: Progress, probed: list[float]) -> bool:
        """Give new anchors to replaced parameters, in `space` only. Returns whether there were any."""
        if not (self._is_anchored(space) and (progress.was_edited or probed[0])):
            return False
        anchors = self._anchors(space)
        edits = self._edits.judge(anchors, probed) if progress.was_edited else self._edits.find(anchors)
        if not edits.changed:
            return False
        progress.was_edited, replaced = True, self._replaced(edits)
        space.renew(list(set(edits.changed) - set(replaced)), self._state_after_small_edit)
        return space.renew(replaced, self._state_after_edit)

    # State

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


def _is_plain(closure: AnyClosure | None) -> bool:
    """Whether it is the user's own function, and not a game's."""
    return closure is not None and not isinstance(closure, Closure)


notice_grad_scaler(BaseOptimizer, requirements.before_scaled_step)
