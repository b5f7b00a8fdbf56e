"""Pictures, or plain vectors, as the trainer takes them."""

import dataclasses
import functools
import math
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import DataLoader

from ...._files.data import Data
from ..._run import plots
from ..._run.layers import check_parameters
from ..._run.reports import seconds_for
from .._config import GanConfig, is_lean
from .._subject import Balance
from ._copying import Nearness
from ._game import PictureGan
from ._scores import Scorer

_ELEMENTS_IN_A_REPORT = 2_000_000  # so that large images are scored on fewer samples than at the end
_GLANCES_FOR_THE_REST = 4  # the floor, nearness and the pictures take as long as so many
_DCGAN_FROM = 16  # pixels on the shorter side


def picture_of(samples: Tensor, real: Tensor | None = None) -> Tensor:
    if samples.dim() == 4:
        return plots.grid(samples)
    return plots.scatter(({} if real is None else {"data": real}) | {"generated": samples})


class Pictures:
    def __init__(self, config: GanConfig, data: Data) -> None:
        if config.conditional and data.classes < 2:
            raise ValueError(f"A conditional GAN needs labels, and {config.data} has none. Give some, or leave it out.")
        for name in "augment", "flip":
            if getattr(config, name) and not data.is_images:
                raise ValueError(f"{name} is for images, and {config.data} holds vectors. Leave it out.")
        if config.model is None:
            is_large = data.is_images and min(data.train.shape[1:]) >= _DCGAN_FROM
            config = dataclasses.replace(config, model="dcgan" if is_large else "mlp")
        if config.whiten and not is_lean(config):
            raise ValueError("whiten is for a dcgan, in a config of format 3 or later. Leave it out.")
        for name in "kinds", "rules", "no_rules", "holdout":
            if getattr(config, name) is not None:
                raise ValueError(f"{name} is for a table, in a config of format 3 or later. Leave it out.")
        self.config, self._data, self.record = config, data, data.record()
        self.fit_options: dict[str, Any] = {}

    @functools.cached_property
    def _scorer(self) -> Scorer:
        return Scorer(self._data, self.config.minutes or math.inf)

    def build(self) -> tuple[PictureGan, DataLoader]:
        config, data = self.config, self._data
        if config.augment is None:
            config = dataclasses.replace(config, augment=0.3 if len(data.train) < 1000 else 0.0)
        labels = [data.labels] if config.conditional and data.labels is not None else []
        counts = labels[0].bincount(minlength=data.classes).tolist() if labels else []
        check_parameters(lambda: PictureGan(dataclasses.replace(config, spectral_norm=False), data.train.shape, counts))
        torch.manual_seed(config.seed)
        game = PictureGan(config, data.train.shape, counts, data.columns or ())
        order = {"batch_size": min(config.batch_size or 1, len(data.train)), "shuffle": True, "drop_last": True}
        return game, data.train.loader(*labels, prepare=game.standardiser(data.train), **order)

    def balance(self, game: PictureGan) -> Balance:
        if self.config.optimizer.name == "vrhalpern-soap":
            return Balance(None, pull=0.3, soap_lr=1.5e-3, relative=True) if is_lean(self.config) else Balance(None)
        if is_lean(self.config):
            return Balance(1.0)
        # At the generator's rate a critic learns a small set of images by heart, and the generator then drops classes.
        is_small = self._data.is_images and len(self._data.train) < 5000
        return Balance(0.5 if game.r1_r2 else 0.25 if is_small else 1.0)

    def _picture(self, game: PictureGan) -> Tensor:
        if self._data.is_images:
            return picture_of(game.sample(100, weights=list(game.average)))
        return picture_of(game.sample(2000, weights=list(game.average)), self._data.train[:2000])

    def _glanced(self) -> int:
        return max(500, min(self._scorer.count, _ELEMENTS_IN_A_REPORT // math.prod(self._data.train.shape)))

    def glance(self, game: PictureGan, scored: bool) -> tuple[Tensor, dict[str, float]]:
        scores = self._scorer(game.sample_pieces(self._glanced(), weights=list(game.average))) if scored else {}
        return self._picture(game), scores

    def closing_seconds(self, game: PictureGan) -> float:
        glances = 2 * self._scorer.count / self._glanced() + _GLANCES_FOR_THE_REST
        return glances * seconds_for(lambda: self.glance(game, scored=True))

    def scores(self, game: PictureGan) -> tuple[dict[str, Any], plots.ScoreCurve]:
        score, nearness, average = self._scorer, Nearness(self._data), list(game.average)
        scores: dict[str, Any] = {
            "last": score(game.sample_pieces(score.count)),
            "averaged": score(game.sample_pieces(score.count, weights=average)),
            "floor": score.floor(),
            "nearest_training_sample": nearness.scores(game.sample(nearness.count, weights=average)),
            "features": score.features(),
        }
        if score.knows_classes:
            scores["classes"] = self._data.classes
        name, label = "frechet_distance", "Frechet distance"
        if name not in scores["averaged"]:
            name, label = "sliced_wasserstein", "sliced Wasserstein distance"
        return scores, plots.ScoreCurve(name, label, scores["floor"].get(name))

    def files(self, game: PictureGan, scores: dict[str, Any], folder: Path) -> dict[str, bytes]:
        files = {"samples.png": plots.png(self._picture(game))}
        if self._data.is_images:
            nearness = Nearness(self._data)
            files["nearest.png"] = nearness.picture(game.sample(nearness.count, weights=list(game.average)))
        return files
