"""The trainer's defaults that depend on the data."""

import dataclasses
import random

import torch
from torch import Tensor

from ..._files.data import Data
from ..._files.pictures.kinds import has_flat_background
from ..._runtime.replay import seeded
from ...game._ball import check_pixel_epsilon
from . import _threat
from ._config import RobustConfig
from ._watch import FEWEST_HELD_OUT, HELD_OUT, OF_TRAINING

_PICTURES_FROM = 16  # pixels on the shorter side; smaller images are treated as vectors are
_SURVEYED = 1000  # samples
# At a larger epsilon a network learns to hide its gradients. It does so less with a monotone activation, and against
# an attacker who takes several steps and whose stored perturbations meet the same pixels each time.
_USUAL_UP_TO = 0.1
_SYMMETRIC = 3.0  # times what chance gives


def config_on(config: RobustConfig, data: Data, is_new: bool) -> RobustConfig:
    """The config, with every default filled in. Only a run that `is_new` gets the stricter checks of this release."""
    if config.relative_epsilon and data.is_images:
        raise ValueError(f"relative_epsilon is for tables and vectors, and {config.data} holds images. Leave it out.")
    if (config.shift or config.flip) and not data.is_images:
        raise ValueError(f"shift and flip are for images, and {config.data} holds vectors. Leave them out.")
    if config.fixed and config.epsilon and _threat.fixed_in(config, data.train.shape, data.columns).all():
        raise ValueError(
            "Every column is fixed or a category, so an attack can change nothing. Fix fewer, or pass --epsilon 0."
        )
    shape = data.train.shape
    is_large = data.is_images and min(shape[1:]) >= _PICTURES_FROM
    may_augment = is_large and data.batches is None  # a Dataset has its own transforms
    epsilon = _threat.usual_epsilon(config.norm, shape) if config.epsilon is None else config.epsilon
    is_strong = is_large and config.norm == "linf" and epsilon > _USUAL_UP_TO
    defaults = {
        "model": "resnet" if is_large else "mlp",
        "epsilon": epsilon,
        "attack_steps": 3 if is_strong else 1,
        "shift": round(min(shape[1:]) / 16) if may_augment and not is_strong else 0,
        "flip": config.flip is None and may_augment and _are_photographs(data),
    }
    config = config._changed(**{key: value for key, value in defaults.items() if getattr(config, key) is None})
    if config.model == "resnet" and config.activation is None:
        config = config._changed(activation="relu" if is_strong else "silu")
    if data.is_images and is_new:
        check_pixel_epsilon(config.epsilon or 0.0, config.norm)
    return config


def _are_photographs(data: Data) -> bool:
    """Whether they are colour images without a flat background, whose class means are symmetric, unlike writing."""
    pictures, labels = data.some(min(_SURVEYED, 2**24 // data.train[:1].numel() + 20), columns=1)
    if pictures.shape[1] != 3 or has_flat_background(2 * pictures - 1):
        return False
    lopsided = torch.nn.functional.adaptive_avg_pool2d(pictures - pictures.flip(3), 16).flatten(1)
    classes = [lopsided[labels == label] for label in labels.unique() if (labels == label).sum() > 1]
    found = sum(len(each) * float(each.mean(0).square().sum()) for each in classes)
    return found < _SYMMETRIC * sum(float(each.var(0).sum()) for each in classes)


def with_watched_slices(data: Data) -> tuple[Data, list[list[Tensor]]]:
    """Set held-out samples aside. Returns the remaining data, a batch of it, and a batch of the held-out samples."""
    count = min(HELD_OUT, data.size // 10)
    if count < FEWEST_HELD_OUT:
        return dataclasses.replace(data, notes=[*data.notes, "There are too few samples to watch the run on some."]), []
    rows = random.Random(0).sample(range(data.size), count + OF_TRAINING)
    with seeded(0):
        held_out, training = data.loader(1, batch_sampler=[rows[:count], rows[count:]])
    rest = data.without(rows[:count])
    notes = [*data.notes, f"Set aside {count:,} training samples, on which the run is watched."]
    return dataclasses.replace(rest, notes=notes), [training, held_out]


def has_random_transforms(data: Data) -> bool:
    """Whether samples differ each time they are read, which makes stored perturbations useless."""
    with seeded(0):
        first, second = data.loader(0, batch_sampler=[range(min(8, data.size))] * 2)
    return not torch.equal(first[0], second[0])
