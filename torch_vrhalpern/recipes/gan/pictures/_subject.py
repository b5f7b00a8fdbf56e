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
from .._config import GanConfig
from .._subject import Balance
from ._copying import Nearness
from ._game import PictureGan
from ._scores import Scorer

_ELEMENTS_IN_A_REPORT = 2_000_000  # so that large images are scored on fewer samples than at the end


def picture_of(samples: Tensor, real: Tensor | None = None) -> Tensor:
    if samples.dim() == 4:
        return plots.grid(samples)
    return plots.scatter(({} if real is None else {"data": real}) | {"generated": samples})


class Pictures:
    def __init__(self, config: GanConfig, data: Data) -> None:
        if config.conditional and data.classes < 2:
            raise ValueError(f"A conditional GAN needs labels, and {config.data} has none. Give some, or leave it out.")
        if config.augment and not data.is_images:
            raise ValueError(f"augment is for images, and {config.data} holds vectors. Leave it out.")
        for name in "kinds", "rules", "no_rules", "holdout":
            if getattr(config, name) is not None:
                raise ValueError(f"{name} is for a table, in a config of format 3 or later. Leave it out.")
        self.config, self._data, self.record = config, data, data.record()
        self.fit_options: dict[str, Any] = {}

    @functools.cached_property
    def _scorer(self) -> Scorer:
        return Scorer(self._data)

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
            return Balance(None)
        # At the generator's rate a critic learns a small set of images by heart, and the generator then drops classes.
        is_small = self._data.is_images and len(self._data.train) < 5000
        return Balance(0.5 if game.r1_r2 else 0.25 if is_small else 1.0)

    def _picture(self, game: PictureGan) -> Tensor:
        if self._data.is_images:
            return picture_of(game.sample(100, weights=list(game.average)))
        return picture_of(game.sample(2000, weights=list(game.average)), self._data.train[:2000])

    def glance(self, game: PictureGan) -> tuple[Tensor, dict[str, float]]:
        count = max(500, min(self._scorer.count, _ELEMENTS_IN_A_REPORT // math.prod(self._data.train.shape)))
        return self._picture(game), self._scorer(game.sample_pieces(count, weights=list(game.average)))

    def scores(self, game: PictureGan) -> tuple[dict[str, Any], plots.ScoreCurve]:
        score, nearness, average = self._scorer, Nearness(self._data), list(game.average)
        scores: dict[str, Any] = {
            "last": score(game.sample_pieces(score.count)),
            "averaged": score(game.sample_pieces(score.count, weights=average)),
            "floor": score.floor(),
            "nearest_training_sample": nearness.scores(game.sample(nearness.count, weights=average)),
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
