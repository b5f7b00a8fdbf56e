"""Pictures, signals or plain vectors, as the trainer takes them."""

import functools
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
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
from ..._run.saved import RunDescription, SavedRun
from .._config import GanPlan
from ._copying import Nearness
from ._fine_tuning import take_networks
from ._game import PictureGan
from ._generator import Generator
from ._handover import Handover
from ._pretrained import features_for
from ._scores import FEWEST_IN_PRETRAINED, Scorer
from ._user_networks import UserGenerator, UserNetworks, fitted_to

_ELEMENTS_IN_A_REPORT = 2_000_000  # so that large images are scored on fewer samples than at the end
# The real data's scores, the search for copies and the plots take as long as scoring this many samples.
_GLANCES_FOR_THE_REST = 4
_CLEARLY_BETTER = 0.9  # the last weights' distance over the average's, which is otherwise the safer choice
_MOST_ROWS = 40  # classes in a picture


def picture_of(samples: Tensor, real: Tensor | None = None) -> Tensor:
    if samples.dim() == 4:
        return plots.grid(samples)
    return plots.points_or_signals(({} if real is None else {"data": real}) | {"generated": samples})


def picture_by_class(
    generator: Generator, names: Sequence[str], count: int, seed: int = 0, spread: float = 1.0
) -> Tensor:
    """About `count` pictures, in a named row for each class. A column shares its noise, which has this `spread`."""
    classes = (generator.shares > 0).nonzero()[:_MOST_ROWS, 0]
    noise = spread * generator.inputs(math.ceil(count / len(classes)), seed)[0]
    inputs = [torch.cat([noise] * len(classes)), classes.repeat_interleave(len(noise))]
    return plots.named_rows(torch.cat(list(generator.pieces(inputs))), {n: names[n] for n in classes.tolist()})


class Pictures:
    anchor_pull = 1.0
    game_type: Any = PictureGan

    def __init__(
        self,
        plan: GanPlan,
        data: Data,
        own: UserNetworks | None = None,
        stored: RunDescription | None = None,
        start: SavedRun | None = None,
    ) -> None:
        """`stored` is the run that is resumed, and `start` the one from whose networks a new run starts."""
        self.plan, self._data, self._is_resumed, self._start = plan, data, stored is not None, start
        self._own = own and fitted_to(own, data, plan.conditional, plan.latent, usable_device(plan.device))
        notes = list(data.notes)
        if self._own is not None and self._own.units != data.units:
            notes.append(f"Your networks get the pictures with {in_words(self._own.units)}.")
        if self._own is not None and self._own.reach is not None:
            notes.append(
                "Your networks get the data scaled into the generator's range, {:g} to {:g}. `sample` and `export` "
                "give it in its own units.".format(*self._own.reach)
            )
        self._features = features_for(plan.features, data, usable_device(plan.device), notes) if plan.score else None
        self._handover = Handover({} if stored is None else stored.handover)
        self.record = data.record() | {"notes": notes}
        self.parts: dict[str, Any] = {"handover": self._handover.state}
        self.parts |= {} if self._own is None else {"user_networks": self._own.description()}
        self.fit_options: dict[str, Any] = {}

    @functools.cached_property
    def _nearness(self) -> Nearness:
        return Nearness(self._data, self.plan.flip)

    @functools.cached_property
    def _scorer(self) -> Scorer:
        return Scorer(self._data, self.plan.minutes or math.inf, self._features)

    def build(self) -> tuple[Any, DataLoader]:
        plan, data = self.plan, self._data
        counts = [] if data.labels is None else data.labels.bincount(minlength=data.classes).tolist()
        if self._own is None:
            check_parameters(lambda: self.game_type(plan, data.train.shape, counts))
        seed_torch(plan.seed, [usable_device(plan.device)])
        if plan.data == DATASET:
            seed_python(plan.seed)
        game = self.game_type(plan, data.train.shape, counts, data.columns or (), self._own)
        self._prepare = game.cpu().standardiser(data.train)
        if self._start is not None:
            take_networks(game, self._start)
        order = {"batch_size": min(plan.batch_size, data.size), "shuffle": True, "drop_last": True}
        return game, data.loader(int(plan.conditional), self._prepare, plan.workers, **order)

    def prepare(self, game: Any) -> None:
        pass

    def after_step(self, game: PictureGan, step: int) -> None:
        game.update_average(step)
        self._handover.after_step(game, step, self._nearness if self._data.is_images else None)

    def quicker_precision(self, game: PictureGan) -> str:
        if self._own is not None and self._own.gives_probabilities:  # which bfloat16 would round to 1
            return "float32"
        real, *labels = self._data.some(2 * self.plan.batch_size, int(self.plan.conditional))
        return quicker_precision(game, [self._prepare(real), *labels], self.plan.batch_size)

    def _picture(self, generator: Generator) -> Tensor:
        if self._data.is_images and generator.conditional:
            return picture_by_class(
                generator, self._data.class_names, max(100, 8 * min(_MOST_ROWS, self._data.classes))
            )
        samples = torch.cat(list(generator.pieces(generator.inputs(100 if self._data.is_images else 2000, seed=0))))
        is_shown = not self._data.is_images and not self._data.columns  # a table's rows are people's
        return picture_of(samples, self._data.train[:2000] if is_shown else None)

    def _glanced(self) -> int:
        if self._features is not None:
            return FEWEST_IN_PRETRAINED
        return max(500, min(self._scorer.count, _ELEMENTS_IN_A_REPORT // math.prod(self._data.train.shape)))

    def preview(self, game: PictureGan, scored: bool) -> tuple[Tensor, dict[str, float]]:
        generator, is_scored = game.trained(list(game.average)), scored and self.plan.score
        scores = self._scorer(generator.pieces(generator.inputs(self._glanced(), seed=0))) if is_scored else {}
        return self._picture(generator), scores

    def closing_seconds(self, game: PictureGan) -> float:
        if not self.plan.score:
            return 0.0
        glances = 2 * self._scorer.count / self._glanced() + (_GLANCES_FOR_THE_REST if self._features is None else 1)
        return glances * seconds_for(lambda: self.preview(game, scored=True))

    def scores(self, game: PictureGan) -> tuple[dict[str, Any], plots.ScoreCurve | None]:
        state, curve = self._handover.state, None
        scores = self._handover.close(game, self._nearness if self._data.is_images else None)
        if self.plan.score:
            score = self._scorer
            models = {"last": None, "averaged": list(game.average)}
            models |= {"earlier": state["weights"]} if state["kept"] == "earlier" else {}
            scores |= {which: score(game.sample_pieces(score.count, weights=each)) for which, each in models.items()}
            name, label = "frechet_distance", "Frechet distance"
            if name not in scores["averaged"]:
                name, label = "sliced_wasserstein", "sliced Wasserstein distance"
            if "last" in state["passed"] and scores["last"][name] < _CLEARLY_BETTER * scores["averaged"][name]:
                self._handover.keep("last", list(game.generator.parameters()))
            nearest = self._nearness.scores(game.sample(self._nearness.count, weights=list(game.average)))
            scores |= {"floor": score.floor(), "nearest_training_sample": nearest, "features": score.features()}
            scores |= {"classes": self._data.classes} if score.knows_classes else {}
            curve = plots.ScoreCurve(name, label, scores["floor"].get(name))
        return scores | {"kept": state["kept"], "kept_step": state["kept_step"]}, curve

    def _kept(self, game: PictureGan) -> Generator:
        return game.trained(self._handover.state["weights"] or list(game.average))

    def files(self, game: PictureGan, scores: dict[str, Any], folder: Path) -> dict[str, bytes]:
        generator = self._kept(game)
        files = {"samples.png": plots.png(self._picture(generator))}
        if self._data.is_images:
            samples = torch.cat(list(generator.pieces(generator.inputs(self._nearness.count, seed=0))))
            files["nearest.png"] = self._nearness.picture(samples)
        return files

    def hand_over(self, game: PictureGan) -> None:
        if isinstance(game.generator, UserGenerator):
            game.generator.load_state_dict(self._kept(game).network.state_dict())
