"""Classifiers that train alone: far past their fit, or from pretrained weights."""

import functools
import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import pandas as pd
import torch
from sklearn.datasets import load_digits
from torch import nn
from torch.nn.functional import cross_entropy, interpolate
from torch.optim.swa_utils import update_bn

from benchmarks.gans.zoo.trial import METHODS
from torch_vrhalpern.recipes import load_data


def _split(inputs, labels, training, held_out):
    order = torch.randperm(len(inputs), generator=torch.Generator().manual_seed(0))
    return [(inputs[rows], labels[rows]) for rows in (order[:training], order[training:][:held_out])]


@functools.cache
def _digits():
    inputs, labels = map(torch.tensor, load_digits(return_X_y=True))
    return _split(inputs.float() / 16, labels, 1300, 497)


@functools.cache
def _magic():
    frame = pd.read_csv(Path(os.environ["TABLES"], "magic.csv"))
    inputs = torch.tensor(frame.drop(columns="class").to_numpy("float32"))
    return _split((inputs - inputs.mean(0)) / inputs.std(0), torch.tensor(frame["class"].factorize()[0]), 2000, 10_000)


@functools.cache
def _cifar():
    """At 64x64, normalised as for ImageNet."""
    data = load_data(str(Path(os.environ["TABLES"], "cifar10.zip")))
    mean, spread = torch.tensor([[0.485, 0.456, 0.406], [0.229, 0.224, 0.225]])[..., None, None]
    parts = _split(torch.cat(list(data.train.pieces())), data.labels, 1000, 1000)
    return [((interpolate(inputs, 64, mode="bilinear") - mean) / spread, labels) for inputs, labels in parts]


def _resnet():
    import timm

    return timm.create_model("resnet18.a1_in1k", pretrained=True, num_classes=10)


class Task(NamedTuple):
    title: str
    data: Callable
    network: Callable
    steps: int
    batch_size: int


TASKS = {
    "digits": Task(
        "Digits", _digits, lambda: nn.Sequential(nn.Linear(64, 12), nn.Tanh(), nn.Linear(12, 10)), 12_000, 64
    ),
    "magic": Task(
        "MAGIC (held out)",
        _magic,
        lambda: nn.Sequential(nn.Linear(10, 32), nn.ReLU(), nn.Linear(32, 32), nn.ReLU(), nn.Linear(32, 2)),
        10_000,
        64,
    ),
    "cifar": Task("CIFAR-10 (held out)", _cifar, _resnet, 150, 32),
}


def trial(task, method, seed, **options):
    """The held-out loss and accuracy by the power of the average. BatchNorm's statistics are renewed for each."""
    task = TASKS[task]
    (inputs, labels), (test_inputs, test_labels) = task.data()
    torch.manual_seed(seed)
    network, builder = task.network(), METHODS[method](**options)
    optimizer, start = builder(network.parameters(), "model"), time.process_time()
    for _ in range(task.steps):
        rows = torch.randint(len(inputs), (task.batch_size,))
        optimizer.zero_grad()
        cross_entropy(network(inputs[rows]), labels[rows]).backward()
        optimizer.step()
    result = {"seconds": time.process_time() - start}
    for power in builder.averages():
        update_bn(inputs[:500].split(100), network)
        with torch.no_grad():
            logits = torch.cat([network.eval()(piece) for piece in test_inputs.split(100)])
        accuracy = 100 * float((logits.argmax(1) == test_labels).float().mean())
        result[str(power)] = {"loss": float(cross_entropy(logits, test_labels)), "accuracy": accuracy}
    return result
