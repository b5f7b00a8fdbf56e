"""The model under attack, as a function from inputs to logits, whatever it returns itself."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from ..._runtime.modes import in_eval_mode
from ..._runtime.outputs import class_logits, ending_of, output_for, rows_in
from ..._runtime.replay import Buffers
from ..._runtime.vectors import without_autocast
from .._run.networks import copy_with

PASSES = 8  # over which a random model's logits are averaged
_ROUNDING, _SQUASHING = ("round", "floor", "ceil", "trunc", "sign"), ("softmax", "_softmax", "sigmoid")


class _Inspection(TorchFunctionMode):
    """Lets gradients pass through rounding as if it were not there, and keeps the input of the last softmax or sigmoid.

    The model's outputs stay exactly as they are.
    """

    def __init__(self) -> None:
        super().__init__()
        self.has_rounded = False
        self.logits: Tensor | None = None
        self.probabilities: Tensor | None = None

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result, name = func(*args, **kwargs or {}), getattr(func, "__name__", "").partition(".")[0]
        if name in _SQUASHING and args:
            self.logits, self.probabilities = args[0], result
        elif name in _ROUNDING and args and args[0].requires_grad:
            self.has_rounded = True
            return result.detach() + (args[0] - args[0].detach())
        return result

    def logits_behind(self, outputs: Tensor) -> Tensor | None:
        found = self.probabilities
        is_last = found is not None and found.numel() == outputs.numel()
        return self.logits if is_last and torch.equal(found.flatten(), outputs.flatten()) else None  # type: ignore[union-attr]


class Target:
    """Making it runs the model on `probe`, a batch of inputs.

    Attributes:
        is_differentiable, gives_probabilities, rounds, is_random, mixes_samples: what that has shown.
    """

    def __init__(self, model: nn.Module, probe: Tensor) -> None:
        self._model = model
        self._dtype = next((each.dtype for each in model.parameters() if each.is_floating_point()), probe.dtype)
        self.is_differentiable = self._gives_gradients(probe)
        with (
            _Inspection() as inspection,
            torch.set_grad_enabled(self.is_differentiable),
            torch.compiler.set_stance("force_eager"),
        ):
            outputs = self._outputs(probe.clone().requires_grad_(self.is_differentiable))
        self.rounds = inspection.has_rounded
        self._ends_in_softmax = inspection.logits_behind(outputs) is not None
        self._ending = ending_of(outputs, len(probe))
        self.gives_probabilities = self._ends_in_softmax or self._ending is not None
        self.classes = max(2, outputs.shape[1])
        with torch.no_grad():
            first, second, few = self._outputs(probe), self._outputs(probe), self._outputs(probe[:2])
        self.is_random = bool((first - second).abs().max() > 1e-3 * first.abs().max())
        self.mixes_samples = not self.is_random and bool((first[:2] - few).abs().max() > 0.05 * first.abs().max())

    def _gives_gradients(self, probe: Tensor) -> bool:
        """Whether gradients reach the inputs. They do not if the model detaches them, or calls numpy() on them."""
        probe = probe.clone().requires_grad_()
        try:
            torch.autograd.grad(self._outputs(probe).sum(), probe)
        except (ValueError, RuntimeError):
            return False
        return True

    def _outputs(self, inputs: Tensor) -> Tensor:
        own = inputs.to(self._dtype, copy=True)  # which the model may write into
        what, remedy = f"samples of shape {tuple(inputs.shape)}", "Give it data of the size that it was built for."
        return rows_in(output_for(self._model, "model", [own], what, remedy), len(inputs))

    @torch.no_grad()
    def predictions(self, inputs: Tensor) -> Tensor:
        """The predicted classes, from one pass of the unmodified model. Outputs with NaN give -1."""
        outputs = self._outputs(inputs)
        if outputs.shape[1] == 1:
            found = (outputs[:, 0] > (0.5 if self.gives_probabilities else 0.0)).long()
        else:
            found = outputs.argmax(1)
        return found.where(~outputs.isnan().any(1), -1)

    def logits(self, inputs: Tensor) -> Tensor:
        """The logits that an attack differentiates."""
        if self.is_random:
            return torch.stack([self._logits(inputs) for _ in range(PASSES)]).mean(0)
        return self._logits(inputs)

    def _logits(self, inputs: Tensor) -> Tensor:
        inspection = _Inspection()
        with inspection if self.rounds or self._ends_in_softmax else contextlib.nullcontext():
            outputs = self._outputs(inputs)
        if (logits := inspection.logits_behind(outputs)) is not None:  # which do not underflow as probabilities do
            return class_logits(logits.reshape(outputs.shape))
        return class_logits(outputs, self._ending)


@contextlib.contextmanager
def under_attack(model: nn.Module, device: torch.device) -> Iterator[nn.Module]:
    """The model or a copy, in eval mode and with autograd on. Its modes and buffers are as before afterwards."""
    with torch.inference_mode(False), torch.enable_grad(), without_autocast(device):
        tensors = [*model.parameters(), *model.buffers()]
        if any(each.is_inference() for each in tensors) or any(each.device != device for each in model.parameters()):
            model = copy_with(model).to(device)
        with in_eval_mode(model), contextlib.ExitStack() as stack:
            stack.callback(Buffers([model]).restore)
            yield model


def in_pieces(function: Callable[..., Tensor], size: int, *columns: Tensor) -> Tensor:
    return torch.cat([function(*piece) for piece in zip(*(column.split(size) for column in columns))])
