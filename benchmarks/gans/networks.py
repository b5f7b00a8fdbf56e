"""The trainer's GAN, for benchmarks that step it themselves."""

import torch

from torch_vrhalpern.recipes import GanConfig
from torch_vrhalpern.recipes._data.data import Data
from torch_vrhalpern.recipes._data.samples import Samples
from torch_vrhalpern.recipes.gan.pictures._game import PictureGan
from torch_vrhalpern.recipes.gan.pictures._recipe import plan_for


def plain_dcgan(shape, **settings):
    """A DCGAN as in the tutorials: with BatchNorm, and with no hidden linear layer, penalty or augmentation."""
    config = GanConfig(model="dcgan", batch_norm=True, loss="non-saturating", r1_r2=0.0, augment=0.0, **settings)
    plan = plan_for(config, Data(Samples(torch.zeros(2, *shape))))
    for network in plan.networks.values():
        network["arguments"]["dense_layer"] = False
    return PictureGan(plan, shape)
