"""Colour photographs in five minutes on one core: the trainer, the trainer under Adam, and a lean DCGAN under Adam.

PICTURES=folder python -m benchmarks.gans.colour [five-minutes] [why] [few] [large]

The folder holds cifar10.zip and flowers.zip.
"""

import statistics
import sys

import numpy as np
import torch

from benchmarks.common import CACHE, IMAGES, REPORTED_SEEDS, TUNING_SEEDS, Trials, halved_and_doubled, publish, spread, table
from benchmarks.gans.colour.trial import data_of, trial
from torch_vrhalpern.recipes._run import plots

SETS = {"cifar10.zip": "CIFAR-10", "flowers.zip": "Flowers"}
OURS = {"recipe": "trainer", "method": "soap"}
SHORT = {"data": "flowers.zip", "minutes": 2}
RATES = dict.fromkeys(("lr", "share"), halved_and_doubled)
# Where each search starts, and how it moves.
ADAMS = {
    "The lean DCGAN": ({"recipe": "lean", "method": "adam", "lr": 2e-3, "share": 1.0}, RATES),
    "The trainer": (
        {"recipe": "trainer", "method": "adam", "lr": 1e-3, "share": 1.0, "r1_r2": 0.2},
        RATES | {"r1_r2": lambda weight: [weight / 4, weight * 4]},
    ),
}


def tuned(trials, name):
    start, moves = ADAMS[name]
    best = trials.search(start | SHORT, moves, lambda result: result["fid"], finalists=1)
    return {key: best[key] for key in start}
