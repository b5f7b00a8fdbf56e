"""The picture trainer's parts, planned as for a new run, and what stands in for photographs and pretrained networks."""

import json
from pathlib import Path

import timm
import torch
from safetensors.torch import save_file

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


def tiny_network(folder="network"):
    """In the hub's layout, with random weights."""
    network = timm.create_model("test_resnet").eval()
    Path(folder).mkdir()
    for layer in network.modules():
        if isinstance(layer, torch.nn.Conv2d):
            layer.weight.data *= 2  # or its features would be too faint to measure
    save_file(network.state_dict(), f"{folder}/model.safetensors")
    settings = {"architecture": "test_resnet", "num_classes": 1000, "pretrained_cfg": network.pretrained_cfg}
    Path(folder, "config.json").write_text(json.dumps(settings))
    return network


def photographs(count=120, shape=(32, 32), seed=0):
    """Smooth colours in whole grey levels. The first half are red, and the second blue."""
    coarse = 0.2 + 0.3 * torch.rand(count, 3, 3, 3, generator=torch.Generator().manual_seed(seed))
    coarse[: count // 2, 0] += 0.4
    coarse[count // 2 :, 2] += 0.4
    return torch.nn.functional.interpolate(coarse, shape, mode="bilinear").mul(255).round() / 255
