"""The GAN's game on coded rows."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..._run.layers import mlp, with_spectral_norm
from ..._run.networks import copy_with
from ...gan._config import GanPlan
from ...gan._game import Gan
from .._coding.schema import Schema
from .model import RowModel
from .networks import CriticsView, RowGenerator

_CALIBRATING_ROWS = 100_000


class RowGan(Gan):
    """Batches are [codes], as `Schema.encode` makes them."""

    penalised_share = 0.25

    def __init__(self, plan: GanPlan, schema: Schema) -> None:
        given = schema.owners.index(schema.label) if plan.conditional and schema.label is not None else None
        of_generator, of_critic = (plan.networks[role]["arguments"] for role in ("generator", "critic"))
        generator = RowGenerator(schema.variables, of_generator["latent"], of_generator["hidden"], given)
        view = CriticsView(schema.variables)
        critic = mlp(view.size, 2 * of_critic["hidden"], 2 * of_critic["hidden"], 1)
        super().__init__(plan, generator, with_spectral_norm(critic, of_critic["spectral_norm"]))
        self.view, self._schema = view, schema

    def _parts(self, batch: Any) -> tuple[Tensor, None]:
        return self.view(*self.view.real(batch[0])), None

    def _fake(self, real: Tensor, labels: Tensor | None) -> Tensor:
        noise = torch.randn(len(real), self.generator.latent, device=real.device)  # type: ignore[call-overload]
        coded = self.generator(noise, torch.rand(len(real), len(self._schema.variables), device=real.device))
        return self.view(coded.one_hot, coded.numbers)

    def trained(self, weights: Sequence[Tensor] | None = None, roughly: bool = False) -> RowModel:
        """A copy of the generator on the CPU, with its own weights or others, whose columns have the data's shapes."""
        count = 8000 if roughly else _CALIBRATING_ROWS
        return RowModel(copy_with(self.generator, weights).cpu(), self._schema, count)  # type: ignore[arg-type]
