"""Colour photographs in five minutes on one core: the trainer, the trainer under Adam, and a lean DCGAN under Adam.

PICTURES=folder python -m benchmarks.gans.colour [defaults] [five-minutes] [others] [sizes]

The folder holds cifar10.zip, flowers.zip and the folder emoji.
"""

import statistics
import sys

import numpy as np
import torch

from benchmarks.common import (
    CACHE,
    IMAGES,
    REPORTED_SEEDS,
    Trials,
    halved_and_doubled,
    publish,
    spread,
    table,
)
from benchmarks.gans.colour.trial import data_of, trial
from torch_vrhalpern.recipes._run import plots

SETS = {"cifar10.zip": "CIFAR-10", "flowers.zip": "Flowers"}
SEEDS = REPORTED_SEEDS[:3]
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


def label_of(name, settings):
    penalty = f", `r1_r2` {settings['r1_r2']:g}" if "r1_r2" in settings else ""
    return f"{name} under Adam (lr {settings['lr']:g}, critic's share {settings['share']:g}{penalty})"


def median(results, key):
    return statistics.median(result[key] for result in results)


def kept(result):
    return torch.from_numpy(np.load(CACHE / f"{result['kept']}.npy")) / 255


def five_minutes(trials):
    adams = {name: tuned(trials, name) for name in ADAMS}
    methods = {"The trainer": OURS} | {label_of(name, settings): settings for name, settings in adams.items()}
    trials.prepare([settings | {"data": data} for data in SETS for settings in methods.values()], SEEDS)
    rows, shown = [], []
    for data, title in SETS.items():
        found = {label: trials.over(settings | {"data": data}, SEEDS) for label, settings in methods.items()}
        for label, results in found.items():
            ratio = median(found["The trainer"], "fid") / median(results, "fid")
            fids, kids = (spread(result[key] for result in results) for key in ("fid", "kid"))
            steps, seconds = (f"{median(results, key):,.0f}" for key in ("steps", "seconds"))
            rows.append([title, label, fids, f"**{ratio:.2f}**", kids, steps, seconds])
        real = data_of(data, 32).inputs
        shown += [real[:: len(real) // 16][:16], *(kept(results[0])[:16] for results in found.values())]
    publish("colour", table(["Data", "Method", "FID", "Ours over it", "KID", "Steps", "Seconds"], rows))
    (IMAGES / "colour.png").write_bytes(plots.png(plots.grid(torch.cat(shown), columns=16)))


def _at_defaults(trials, name, sets, minutes):
    """`sets` maps a title to its settings."""
    common = OURS | {"seed": REPORTED_SEEDS[0], "minutes": minutes, "model": "dcgan"}
    results = trials.run([common | settings for settings in sets.values()])
    rows = [
        [title, f"{each['fid']:.1f}", f"{each['distance']:.3g}", f"{each['steps']:,}", f"{each['seconds']:.0f}"]
        for title, each in zip(sets, results)
    ]
    publish(name, table(["Data", "FID", "The trainer's distance", "Steps", "Seconds"], rows))
    shown = [plots.grid(kept(result)[:16], columns=16) for result in results]
    width = max(row.shape[2] for row in shown)
    padded = [torch.nn.functional.pad(row, (0, width - row.shape[2]), value=0.35) for row in shown]
    (IMAGES / f"{name}.png").write_bytes(plots.png(torch.cat(padded, 1)))


def defaults(trials):
    _at_defaults(trials, "colour-defaults", {title: {"data": data} for data, title in SETS.items()}, minutes=5)


def others(trials):
    sets = {
        "5,000 of Fashion-MNIST, `hidden` 64": {"data": "fashion-mnist", "side": 28, "first": 5000, "hidden": 64},
        "Emoji, on white": {"data": "emoji"},
    }
    _at_defaults(trials, "colour-others", sets, minutes=1.5)


def few_and_large(trials):
    runs = {
        "500 flowers, 32x32, 5 minutes": {"first": 500},
        "All flowers, 64x64, 20 minutes": {"side": 64, "minutes": 20},
    }
    results = trials.run([OURS | {"data": "flowers.zip", "seed": 0} | settings for settings in runs.values()])
    rows = [
        [
            label,
            f"{result['fid']:.0f}",
            f"{result['nearness']:.2f}",
            f"{result['steps']:,}",
            f"{result['seconds']:,.0f}",
        ]
        for label, result in zip(runs, results)
    ]
    publish("colour-sizes", table(["", "FID", "Nearness", "Steps", "Seconds"], rows))
    (IMAGES / "flowers-nearest.png").write_bytes((CACHE / f"{results[0]['kept']}.png").read_bytes())
    (IMAGES / "flowers.png").write_bytes(plots.png(plots.grid(kept(results[1])[:60], columns=12)))


def main(names=()):
    parts = {"five-minutes": five_minutes, "defaults": defaults, "others": others, "sizes": few_and_large}
    trials = Trials("colour", trial)
    for name in names or parts:
        parts[name](trials)


if __name__ == "__main__":
    main(sys.argv[1:])
