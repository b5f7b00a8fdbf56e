"""The projected model as the trainer takes it: what is measured and fitted before the game begins."""

import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import l1_loss
from torch.utils.data import DataLoader

from ...._runtime.replay import seeded
from ...._runtime.vectors import copy_into
from ....optim import VRHalpernSOAP
from ..._data.data import Data
from ..._data.samples import shuffled
from .._config import GanPlan
from ..pictures._generator import generated
from ..pictures._task import Pictures
from ._backbone import Backbone
from ._codes import summary_of
from ._game import ProjectedGan

_MOST_STORED = 2**28  # numbers in the stored feature maps. With more pictures, each batch's are computed anew.
_SURVEYED, _MEASURED = 5000, 512  # pictures, for the codes and the warm start; and for each channel's spread
_PULL = 12.0  # on the critic, which on pretrained features would otherwise win at once
_PIECE, _WARM_BATCH = 64, 32


class Projected(Pictures):
    game_type = ProjectedGan

    def __init__(self, plan: GanPlan, data: Data, backbone: Backbone | None = None, **runs: Any) -> None:
        self._backbone = backbone or Backbone(str(plan.backbone))
        if not math.isclose(self._backbone.checksum, plan.networks["critic"]["arguments"]["checksum"], rel_tol=1e-9):
            raise ValueError(f"{plan.backbone} is not the frozen network of that run. Name its own with --backbone.")
        super().__init__(plan, data, **runs)
        self.anchor_pull = _PULL if plan.optimizer.name == "vrhalpern-soap" else 1.0
        self.fit_options["residual_every"] = 0  # a full pass costs as much as an epoch

    def build(self) -> tuple[Any, DataLoader]:
        game, loader = super().build()
        game.backbone, data = self._backbone, self._data
        entries = sum(map(math.prod, self.plan.networks["critic"]["arguments"]["shapes"][:-1]))
        is_fixed = data.batches is None and not self.plan.flip and self.plan.device == "cpu"
        self._stores = is_fixed and entries * data.size <= _MOST_STORED
        if self._stores:
            columns = [data.labels] * self.plan.conditional + [torch.arange(data.size)]
            order = {"batch_size": loader.batch_size, "shuffle": True, "drop_last": True}
            loader = data.train.loader(*columns, prepare=self._prepare, **order)  # type: ignore[arg-type]
        return game, loader

    def _pictures(self, game: ProjectedGan, rows: Tensor) -> Tensor:
        return self._prepare(self._data.train[rows]).to(game.offset.device)

    def _maps(self, game: ProjectedGan, rows: Tensor) -> Iterator[list[Tensor]]:
        for some in rows.split(_PIECE):
            pictures = self._pictures(game, some)
            yield [*(each[some] for each in game.stored), pictures] if game.stored else game.maps_of(pictures)

    @torch.no_grad()
    def prepare(self, game: Any) -> None:
        """Store the real pictures' maps. A new run then finds their codes, and learns to draw those in pixels."""
        super().prepare(game)
        if self._stores:
            self._store_maps(game)
        if self._is_resumed:
            return
        rows, labels = shuffled(len(self._data.train))[:_SURVEYED], self._data.labels
        labels = labels[rows].to(game.offset.device) if labels is not None and self.plan.conditional else None
        with seeded(self.plan.seed, [game.offset]):
            summaries = torch.empty(len(rows), len(game.encoder.centre))
            for piece, maps in zip(summaries.split(_PIECE), self._maps(game, rows)):
                piece.copy_(summary_of(maps))
            if self.plan.start_from is None:
                game.critic.measure([torch.cat(each) for each in zip(*self._maps(game, rows[:_MEASURED]))])
                game.encoder.fit(summaries)
            codes = game.encoder(summaries.to(game.offset.device))
            inputs = generated(
                torch.nn.Identity(), codes.new_zeros(len(rows), *game.noise_shape), labels, self._data.classes
            )
            game.prior.fit(codes, inputs[:, game.noise_shape[0] :])
            self._warm_up(game, rows, codes, labels)

    def _store_maps(self, game: ProjectedGan) -> None:
        rows, shapes = torch.arange(self._data.size), self.plan.networks["critic"]["arguments"]["shapes"][:-1]
        options: dict[str, Any] = {"dtype": getattr(torch, game.precision), "memory_format": torch.channels_last}
        stored = [torch.empty(len(rows), *shape, **options) for shape in shapes]
        for some, maps in zip(rows.split(_PIECE), self._maps(game, rows)):
            for table, piece in zip(stored, maps):
                table[some] = piece
        game.stored = stored

    @torch.enable_grad()
    def _warm_up(self, game: ProjectedGan, rows: Tensor, codes: Tensor, labels: Tensor | None) -> None:
        """These steps need no frozen network, and so cost a third."""
        if not self.plan.warm_steps:
            return
        optimizer = VRHalpernSOAP(game.generator.parameters(), role="model")
        for _ in range(self.plan.warm_steps):
            some = torch.randint(len(rows), (_WARM_BATCH,))
            optimizer.zero_grad()
            drawn = game.drawn_from(codes[some], None if labels is None else labels[some])
            l1_loss(drawn, self._pictures(game, rows[some])).backward()
            optimizer.step()
        optimizer.zero_grad()
        optimizer.keep_average()
        with torch.no_grad():
            copy_into(list(game.average), list(game.generator.parameters()))
