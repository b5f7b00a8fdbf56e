"""One run on photographs, by the trainer or by the baseline, and its scores."""

import functools
import hashlib
import os
import tempfile
import time
from pathlib import Path

import numpy as np
import torch

from benchmarks.common import CACHE
from benchmarks.gans.colour import baseline
from torch_vrhalpern.recipes import GanConfig, OptimizerConfig, load_data, sample, train_gan
from torch_vrhalpern.recipes.gan.pictures._pretrained import Features, PretrainedScorer

NETWORK, COUNT = "timm/resnet18.a1_in1k", 3000


def path_of(name):
    return name if name == "fashion-mnist" else str(Path(os.environ["PICTURES"], name))


@functools.cache
def data_of(name, side):
    return load_data(path_of(name), image_size=side, transparency="white")


@functools.cache
def scorer_of(name, side):
    return PretrainedScorer(data_of(name, side), Features(NETWORK, 2 * side), COUNT)


def _by_trainer(data, side, seed, minutes, method, lr=None, share=None, first=None, **options):
    """As a user runs it, so its minutes also cover reading and scoring. `first` limits it to this many pictures."""
    with tempfile.TemporaryDirectory() as folder:
        source, run = path_of(data), Path(folder, "run")
        if first:
            images = data_of(data, side).inputs
            rows = torch.randperm(len(images), generator=torch.Generator().manual_seed(0))[:first]
            np.save(source := f"{folder}/few.npy", images[rows].mul(255).round().byte().numpy())
        optimizer = OptimizerConfig("alternating-adam" if method == "adam" else None, lr)
        settings = {"data": source, "image_size": side, "seed": seed, "critic_lr_ratio": share}
        settings["transparency"] = "white"  # so that all learn the same pictures
        began = time.monotonic()
        metrics = train_gan(GanConfig(minutes=minutes, optimizer=optimizer, **settings, **options), run, progress=False)
        facts = {"seconds": time.monotonic() - began, "steps": metrics["steps"]}
        facts["distance"], nearest = metrics["averaged"]["frechet_distance"], metrics["nearest_training_sample"]
        facts |= {"nearness": nearest["samples"] / nearest["real"]}
        return sample(run, COUNT), facts, (run / "nearest.png").read_bytes()


def trial(recipe, data, seed, side=32, minutes=5, **options):
    """The first samples stay in the cache, under the name that the result has as "kept"."""
    name = hashlib.sha256(repr((recipe, data, seed, side, minutes, sorted(options.items()))).encode()).hexdigest()[:12]
    if recipe == "trainer":
        samples, facts, nearest = _by_trainer(data, side, seed, minutes, **options)
        (CACHE / f"{name}.png").write_bytes(nearest)
    else:
        generator, steps = baseline.train(data_of(data, side).inputs, 60 * minutes, seed, **options)
        samples, facts = torch.cat(baseline.pieces(generator, COUNT)), {"seconds": 60 * minutes, "steps": steps}
    np.save(CACHE / f"{name}.npy", samples[:500].mul(255).round().byte().numpy())
    return scorer_of(data, side)([samples]) | facts | {"kept": name}
