"""One run of the trainer on pictures, and its scores."""

import functools
import hashlib
import os
import time
from pathlib import Path
from unittest import mock

import numpy as np
import torch
from torchvision.transforms.functional import gaussian_blur

from benchmarks.common import CACHE
from torch_vrhalpern.recipes import GanConfig, OptimizerConfig, load_data, sample, train_gan
from torch_vrhalpern.recipes._data.samples import shuffled
from torch_vrhalpern.recipes._run.precision import has_quick_bfloat16
from torch_vrhalpern.recipes.gan.pictures import _pretrained
from torch_vrhalpern.recipes.gan.pictures._distances import frechet_distance, share_near

SAMPLES, REFERENCE, SIZE = 1000, 2000, 98


def path_of(name):
    return str(Path(os.environ["PICTURES"], name))


@functools.cache
def pictures_of(name, side):
    """In a fixed random order."""
    pictures = load_data(path_of(name), image_size=side, transparency="white").train
    return pictures[shuffled(len(pictures))[: REFERENCE + SAMPLES]]


@functools.cache
def _network():
    precision = "bfloat16" if has_quick_bfloat16(torch.device("cpu")) else "float32"
    return _pretrained.Features(_pretrained.DEFAULT, SIZE, precision=precision)


def _reference(name, side):
    if not (path := CACHE / f"{name}-{side}.npy").exists():
        np.save(path, _network()([pictures_of(name, side)[:REFERENCE]]).numpy())
    return torch.from_numpy(np.load(path))


def _trained(data, folder, seed, minutes, adam_lr=None, first=None, **settings):
    """As a user runs it, so its minutes also cover reading and scoring. `first` limits it to so many pictures."""
    source = path_of(data)
    if first:
        np.save(source := f"{folder}-data.npy", pictures_of(data, 64)[-first:].mul(255).round().byte().numpy())
    optimizer = OptimizerConfig("alternating-adam", adam_lr) if adam_lr else OptimizerConfig()
    config = GanConfig(data=source, minutes=minutes, seed=seed, optimizer=optimizer, **settings)
    began = time.process_time()
    with mock.patch("time.monotonic", time.process_time):  # the minutes are of one core, whatever else the machine does
        metrics = train_gan(config, folder, overwrite=True, progress=False)
    facts = {"seconds": time.process_time() - began, "own": metrics.get("averaged", {}).get("frechet_distance")}
    facts |= {name: metrics[name] for name in ("steps", "copies", "kept", "kept_step")}
    return sample(folder, SAMPLES, protect=False), facts


def trial(data, seed=0, minutes=5, blur=None, **settings):
    """The run and its first samples stay in the cache, under the result's "name". With `blur`, real pictures serve."""
    name = hashlib.sha256(repr((data, seed, minutes, blur, sorted(settings.items()))).encode()).hexdigest()[:12]
    if "start_from" in settings:
        settings["start_from"] = CACHE / settings["start_from"]
    if blur is None:
        samples, facts = _trained(data, CACHE / name, seed, minutes, **settings)
    else:
        samples, facts = pictures_of(data, 64)[REFERENCE:], {}
        samples = gaussian_blur(samples, 6 * blur + 1, blur) if blur else samples
    np.save(CACHE / f"{name}.npy", samples[:100].clamp(0, 1).mul(255).round().byte().numpy())
    real, features = _reference(data, samples.shape[-1]), _network()([samples])
    scores = {"precision": share_near(features, real), "recall": share_near(real, features)}
    return facts | scores | {"distance": frechet_distance(real, features), "name": name}
