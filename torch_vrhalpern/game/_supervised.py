"""What the ready-made games share: a user's model and loss, and batches that begin with inputs and targets."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from .._runtime import checks
from .._runtime.replay import Replay
from .._runtime.vectors import Prox, precise_dtype
from ..prox import SquaredL2
from . import _batches, _source
from ._module import GameModule


def one_per_sample(subject: str, value: Any, size: int) -> Tensor:
    if not isinstance(value, Tensor) or value.shape not in ((size,), (size, 1)):
        got = f"shape {tuple(value.shape)}" if isinstance(value, Tensor) else f"a {type(value).__name__}"
        raise ValueError(
            f"{subject} returned {got} for {size} samples. Return one number for each: use reduction='none', and "
            "give outputs and targets the same shape."
        )
    return value.reshape(size)


class SupervisedGame(GameModule):
    """The first player is the model. The second, named by `_opponent`, is a parameter of that name."""

    _opponent: str

    def __init__(self, model: nn.Module, loss: Callable[[Any, Any], Tensor], ridge: float) -> None:
        super().__init__()
        checks.non_negative("ridge", ridge)
        if not isinstance(model, nn.Module) or next(model.parameters(), None) is None:
            raise TypeError(f"{type(self).__name__} takes an nn.Module with parameters. Pass the model first.")
        self.model, self.loss, self.ridge = model, loss, ridge

    def players(self) -> dict[str, Any]:
        return {"model": self.model, self._opponent: getattr(self, self._opponent)}

    def resolvents(self) -> dict[str, Prox]:
        return {"model": SquaredL2(self.ridge)} if self.ridge else {}

    def param_groups(self, **options: Mapping[str, Any]) -> list[dict[str, Any]]:
        """As in `GameModule`. `VRHalpernSOAP` is told that the model has an opponent, whose role is dual."""
        model = {"has_opponent": True, **options.get("model", {})}
        dual = {"role": "dual", **options.get(self._opponent, {})}
        return super().param_groups(**options | {"model": model, self._opponent: dual})

    def _like_model(self) -> Tensor:
        return next(self.model.parameters())

    def _outputs_and_losses(self, batch: Any) -> tuple[Any, Tensor]:
        if not isinstance(batch, tuple | list) or len(batch) < 2:
            raise ValueError(f"{type(self).__name__} takes batches that begin (inputs, targets). Use a TensorDataset.")
        outputs = self.model(batch[0])
        return outputs, one_per_sample("The loss", self.loss(outputs, batch[1]), _batches.lengths(batch)[0])

    @torch.no_grad()
    def _mean_over(self, data: Any, rows_of: Callable[[Any], Tensor], batch_size: int | None = None) -> Tensor:
        """The mean of `rows_of(batch)` over a DataLoader's or a dataset's samples, leaving no trace."""
        source = _source.full_source(_source.loader_of(data, 1024))
        device, total, count = self._like_model().device, torch.zeros(()), 0
        with Replay([self], self.parameters()):
            for batch in source.read(source.chunks(batch_size)):
                rows = rows_of(_batches.to_device(batch, device))
                total, count = total + rows.sum(0, dtype=precise_dtype(device)), count + len(rows)
        return total / count
