"""Swapping the running average into the parameters, with `averaged()` or with `eval()` and `train()`."""

import warnings
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from ..._runtime import checks
from ..._runtime.vectors import Group, pointing_at
from .._core import frameworks
from .._core.base import BaseOptimizer
from .._core.stored import SET_ASIDE
from . import weight_norm
from .adam_family import check_adams_options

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

    def add_param_group(self, param_group: Group) -> None:
        super().add_param_group(param_group)
        self._watch_weight_norm()

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._watch_weight_norm()

    def _watch_weight_norm(self) -> None:
        weight_norm.watch([param for group in self.param_groups for param in group["params"]])

    @contextmanager
    def averaged(self) -> Iterator[None]:
        """Within this context the parameters hold their running average: sample or evaluate there.

        Afterwards they hold the iterate again, and so does a program that was exported or traced in the block, since
        it shares them. To export, call `eval()`.
        """
        averages = self._averages()
        self._shared.blocks += 1
        try:
            with pointing_at(list(averages), list(averages.values())):
                yield
        finally:
            self._shared.blocks -= 1

    @torch.no_grad()
    def eval(self) -> None:
        """Put the running average into the parameters until `train()`: to evaluate, save or export the model."""
        self._refuse_in_block("eval")
        if not self._progress.shows_average:
            for param, average in self._averages().items():
                self.state[param][SET_ASIDE] = param.detach().clone()
                param.copy_(average)
            self._stored_progress["shows_average"] = any(SET_ASIDE in state for state in self.state.values())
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
        if torch.equal(param, average.to(iterate.dtype).to(param)):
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
        replaced = self._edits.find(averages).replaced
        # Small edits, such as clipping, keep the average.
        if 0 < len(replaced) < len(averages) and not self._progress.was_edited:
            warnings.warn(
                _LOST.format(count=len(replaced), what="were replaced"), stacklevel=frameworks.users_stacklevel()
            )
        elif count := weight_norm.count_removed(list(averages)):
            warnings.warn(
                _LOST.format(count=count, what="have left the model"), stacklevel=frameworks.users_stacklevel()
            )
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

    def _state_after_cast(self, param: Tensor, group: Group, state: dict[str, Any]) -> dict[str, Any]:
        new = self._new_state(param, group)
        for name in new.keys() & state.keys():
            if not isinstance(new[name], Tensor):
                new[name] = state[name]
            elif new[name].shape == state[name].shape:
                new[name].copy_(state[name])
        return new


def _show_averages_to_checkpoint(module: Any, *_: object) -> None:
    """Lightning has no hook that comes before a checkpoint by steps or by time. The next batch calls `train()`."""
    if frameworks.lightning_saves_between_batches():
        for optimizer in module.trainer.optimizers:
            if isinstance(optimizer, KeepsAverage):
                optimizer.eval()
