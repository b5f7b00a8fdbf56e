"""Pictures, signals or plain vectors, as the trainer takes them."""

import functools
import math
from pathlib import Path
from typing import Any

from torch import Tensor
from torch.utils.data import DataLoader

from ...._runtime.replay import seed_python, seed_torch
from ..._data.data import Data
from ..._data.data_settings import DATASET
from ..._data.units import in_words
from ..._run import plots
from ..._run.devices import usable_device
from ..._run.layers import check_parameters
from ..._run.precision import quicker_precision
from ..._run.reports import seconds_for
from .._config import GanPlan
from ._copying import Nearness, nearness_of
from ._game import PictureGan
from ._scores import Scorer
from ._user_networks import UserNetworks, fitted_to

_ELEMENTS_IN_A_REPORT = 2_000_000  # so that large images are scored on fewer samples than at the end
# The real data's scores, the search for copies and the plots take as long as scoring this many samples.
_GLANCES_FOR_THE_REST = 4
_NOT_SEARCHED = "The samples are not searched for copies, as the data is not all in memory."


def picture_of(samples: Tensor, real: Tensor | None = None) -> Tensor:
    if samples.dim() == 4:
        return plots.grid(samples)
    return plots.points_or_signals(({} if real is None else {"data": real}) | {"generated": samples})


class Pictures:
    anchor_pull = 1.0

    def __init__(self, plan: GanPlan, data: Data, own: UserNetworks | None = None) -> None:
        self.plan, self._data = plan, data
        self._own = own and fitted_to(own, data, plan.conditional, plan.latent, usable_device(plan.device))
        notes = list(data.notes)
        if self._own is not None and self._own.units != data.units:
            notes.append(f"Your networks get the pictures with {in_words(self._own.units)}.")
        if self._own is not None and self._own.reach is not None:
            notes.append(
                "Your networks get the data scaled into the generator's range, {:g} to {:g}. `sample` and `export` "
                "give it in its own units.".format(*self._own.reach)
            )
        if data.size > len(data.train):
            notes.append(_NOT_SEARCHED)
        self.record = data.record() | {"notes": notes}
        self.parts = {} if self._own is None else {"user_networks": self._own.description()}
        self.fit_options: dict[str, Any] = {}

    @functools.cached_property
    def _scorer(self) -> Scorer:
        return Scorer(self._data, self.plan.minutes or math.inf)

    def build(self) -> tuple[PictureGan, DataLoader]:
        plan, data = self.plan, self._data
        counts = [] if data.labels is None else data.labels.bincount(minlength=data.classes).tolist()
        if self._own is None:
            check_parameters(lambda: PictureGan(plan, data.train.shape, counts))
        seed_torch(plan.seed, [usable_device(plan.device)])
        if plan.data == DATASET:
            seed_python(plan.seed)
        game = PictureGan(plan, data.train.shape, counts, data.columns or (), self._own)
        self._prepare = game.cpu().standardiser(data.train)
        order = {"batch_size": min(plan.batch_size, data.size), "shuffle": True, "drop_last": True}
        return game, data.loader(int(plan.conditional), self._prepare, plan.workers, **order)

    def after_step(self, game: PictureGan, step: int) -> None:
        game.update_average(step)

    def quicker_precision(self, game: PictureGan) -> str:
        if self._own is not None and self._own.gives_probabilities:  # which bfloat16 would round to 1
            return "float32"
        real, *labels = self._data.some(2 * self.plan.batch_size, int(self.plan.conditional))
        return quicker_precision(game, [self._prepare(real), *labels], self.plan.batch_size)

    def _picture(self, game: PictureGan) -> Tensor:
        if self._data.is_images:
            return picture_of(game.sample(100, weights=list(game.average)))
        real = None if self._data.columns else self._data.train[:2000]  # a table's rows are people's
        return picture_of(game.sample(2000, weights=list(game.average)), real)

    def _glanced(self) -> int:
        return max(500, min(self._scorer.count, _ELEMENTS_IN_A_REPORT // math.prod(self._data.train.shape)))

    def preview(self, game: PictureGan, scored: bool) -> tuple[Tensor, dict[str, float]]:
        scores = self._scorer(game.sample_pieces(self._glanced(), weights=list(game.average))) if scored else {}
        return self._picture(game), scores

    def closing_seconds(self, game: PictureGan) -> float:
        glances = 2 * self._scorer.count / self._glanced() + _GLANCES_FOR_THE_REST
        return glances * seconds_for(lambda: self.preview(game, scored=True))

    def scores(self, game: PictureGan) -> tuple[dict[str, Any], plots.ScoreCurve]:
        score, average = self._scorer, list(game.average)
        scores: dict[str, Any] = {
            "last": score(game.sample_pieces(score.count)),
            "averaged": score(game.sample_pieces(score.count, weights=average)),
            "floor": score.floor(),
            **nearness_of(game.trained(average), self._data),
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
        if self._data.is_images and self._data.size == len(self._data.train):
            nearness = Nearness(self._data)
            files["nearest.png"] = nearness.picture(game.sample(nearness.count, weights=list(game.average)))
        return files
