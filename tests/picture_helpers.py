"""The picture trainer's parts, planned as for a new run."""

import torch

from torch_vrhalpern.recipes import GanConfig
from torch_vrhalpern.recipes._data.data import Data
from torch_vrhalpern.recipes._data.samples import Samples
from torch_vrhalpern.recipes.gan.pictures._game import PictureGan
from torch_vrhalpern.recipes.gan.pictures._recipe import plan_for
from torch_vrhalpern.recipes.gan.pictures._task import Pictures


def game_for(shape, class_counts=(), **settings):
    """As for grey samples of this shape, without augmentation unless it is asked for."""
    data = Data(Samples(torch.full((2, *shape), 0.5)), torch.arange(2))
    return PictureGan(plan_for(GanConfig(**{"augment": 0.0} | settings), data), shape, class_counts)


def task_for(data, **settings):
    return Pictures(plan_for(GanConfig(**settings), data), data)
