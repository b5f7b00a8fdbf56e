"""Swapping the running average into the parameters, with `averaged()` or with `eval()` and `train()`."""

import warnings
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from ..._runtime import checks
from ..._runtime.vectors import Group
from .._core import frameworks
from .._core.base import BaseOptimizer
from .._core.interrupt import InterruptHold
from .._core.space import Space
from .._core.stored import SET_ASIDE
from . import weight_norm
from .adam_family import check_adams_options
from .exports import ExportWatch

_LOST = (
    "{count} of the optimizer's parameters {what} since its last step, so the model now shows a mixture of averaged "
    "weights and others. Call optimizer.eval() before you change the model or remove its weight norm."
)
_hooked: "weakref.WeakSet[nn.Module]" = weakref.WeakSet()


class KeepsAverage(BaseOptimizer):
    """An optimizer whose running average is the better model."""

    _decay_in_operator = False  # decoupled, as in AdamW

    def _validate(self, group: Group) -> None:
        super()._validate(group)
        check_adams_options(group)
        checks.non_negative("anchor_pull", group["anchor_pull"])

    def _average_in(self, state: dict[str, Any]) -> Tensor | None:
        """The average, unless the parameter holds it anyway."""
        raise NotImplementedError

    def _allocate(self, space: Space, everything: bool) -> bool:
        if is_new := super()._allocate(space, everything):
            weight_norm.watch(self._all_params())
        return is_new

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        weight_norm.watch(self._all_params())

    @contextmanager
    def averaged(self) -> Iterator[None]:
        """Within this context the parameters hold their running average: sample or evaluate there.

        Afterwards they hold the iterate again, and so does a module that was traced in the block, since it shares
        them. A program from `torch.export` keeps the average.
        """
        averages, shared = self._averages(), self._shared
        iterates, blocks = {param: param.data for param in averages}, shared.blocks
        exports = ExportWatch(averages)

        def show(values: dict[Tensor, Tensor], open_blocks: int) -> None:
            for param, value in values.items():
                param.data = value
            shared.blocks = open_blocks
            torch.clear_autocast_cache()

        try:
            show(averages, blocks + 1)
            yield
        finally:
            try:
                show(iterates, blocks)
            except KeyboardInterrupt:
                with InterruptHold():
                    show(iterates, blocks)
                raise
        exports.give_averages()

    @torch.no_grad()
    def eval(self) -> None:
        """Put the running average into the parameters until `train()`: to evaluate, save or export the model."""
        self._refuse_in_block("eval")
        if not self._progress.shows_average:
            averages = self._averages()
            iterates = [param.detach().clone() for param in averages]
            with InterruptHold():
                for (param, average), iterate in zip(averages.items(), iterates):
                    self.state[param][SET_ASIDE] = iterate
                    param.copy_(average)
                self._stored_progress["shows_average"] = bool(averages)
                torch.clear_autocast_cache()

    @torch.no_grad()
    def train(self) -> None:
        """Put the iterate back after `eval()`. Weights that were loaded or edited meanwhile stay.

        If Lightning's `on_train_batch_start` calls this, every checkpoint of that module then holds the average.
        """
        module = frameworks.lightning_module_starting_a_batch()
        if module is not None and module not in _hooked:
            _hooked.add(module)
            module.register_state_dict_pre_hook(_show_averages_to_checkpoint)
        if not self._stored_progress.get("shows_average"):
            return
        self._refuse_in_block("train")
        with InterruptHold():
            for group in self.param_groups:
                for param in group["params"]:
                    if SET_ASIDE in self.state.get(param, {}):
                        self._put_back(param, group)
            self._stored_progress["shows_average"] = False
            torch.clear_autocast_cache()

    def _put_back(self, param: Tensor, group: Group) -> None:
        state = self.state[param]
        iterate, average = state.pop(SET_ASIDE), self._average_in(state)
        assert average is not None
        shown = average.to(iterate.dtype).to(param)
        if torch.equal(param, shown) or torch.equal(param, _edited_like(average, iterate).to(iterate.dtype).to(param)):
            param.copy_(iterate)
        else:
            self.state[param] = self._state_after_edit(param, group, state)

    @torch.no_grad()
    def _averages(self) -> dict[Tensor, Tensor]:
        """Copies of the averages that the parameters do not hold yet. Newly loaded weights have no average."""
        if self._shared.blocks or self._progress.shows_average:
            return {}
        stored = {param: self._average_in(state) for param, state in self.state.items() if state.get("step")}
        averages = {param: average for param, average in stored.items() if average is not None}
        changed, replaced = self._edits.find(averages)
        # Small edits, such as clipping, keep the average.
        if 0 < len(replaced) < len(averages) and not self._progress.was_edited:
            warnings.warn(
                _LOST.format(count=len(replaced), what="were replaced"), stacklevel=frameworks.users_stacklevel()
            )
        elif count := weight_norm.count_removed(list(averages)):
            warnings.warn(
                _LOST.format(count=count, what="have left the model"), stacklevel=frameworks.users_stacklevel()
            )
        for param in changed:  # since the last step
            averages[param] = _edited_like(averages[param], param)
        for param in replaced:
            del averages[param]
        return {param: average.to(param, copy=True) for param, average in averages.items()}

    def _refuse_in_block(self, method: str) -> None:
        if self._shared.blocks:
            raise RuntimeError(
                f"{method}() was called inside averaged(), where changes to the parameters are thrown away. "
                "Call it after the `with` block."
            )

    def _require_iterate(self) -> None:
        if self._hides_average():
            self._refuse_in_block("step")
        if self._stored_progress.get("shows_average"):
            raise RuntimeError(
                "step() was called while the parameters hold the average; nothing was changed. After eval(), or after "
                "loading a state that was saved then, call optimizer.train() before the forward pass."
            )

    def _hides_average(self) -> bool:
        return True

    def _state_after_small_edit(self, param: Tensor, group: Group, state: dict[str, Any]) -> dict[str, Any]:
        return state | {name: _edited_like(state[name], param) for name in ("average", "anchor") if name in state}


def _edited_like(point: Tensor, param: Tensor) -> Tensor:
    """The point with the parameter's zeros, and within its range.

    Otherwise the average and the pull would bring pruned weights back, and pin clipped ones to the edge of their box.
    """
    if not param.numel():
        return point
    values = param.to(point)
    return point.clamp(*torch.aminmax(values)).masked_fill_(values == 0, 0)


def _show_averages_to_checkpoint(module: Any, *_: object) -> None:
    """Lightning has no hook that comes before a checkpoint by steps or by time. The next batch calls `train()`."""
    if frameworks.lightning_saves_between_batches():
        for optimizer in module.trainer.optimizers:
            if isinstance(optimizer, KeepsAverage):
                optimizer.eval()
