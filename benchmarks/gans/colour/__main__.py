"""Photographs on one core: the projected model beside the dcgan and under Adam, and the score beside the pictures.

PICTURES=folder python -m benchmarks.gans.colour [models] [longer] [ranks] [few] [adam]
"""

import sys

import numpy as np
import torch

from benchmarks.common import CACHE, IMAGES, Trials, halved_and_doubled, publish, table
from benchmarks.gans.colour.trial import trial
from torch_vrhalpern.recipes._run import plots

CATS = {"data": "cats.zip"}
SETS = {
    "Cat faces": CATS,
    "Oxford flowers (held out)": {"data": "oxford-flowers.zip"},
    "Kaggle's flowers (held out)": {"data": "flowers.zip"},
    "CIFAR-10 (held out)": {"data": "cifar10.zip"},
}
COLUMNS = ["Distance", "Precision, recall", "Steps", "Seconds"]


def with_dcgan(settings):
    return settings | {"model": "dcgan", "image_size": 32 if "cifar" in settings["data"] else 64}


def cells(result):
    spent = [f"{result[key]:,.0f}" if key in result else "" for key in ("steps", "seconds")]
    return [f"{result['distance']:,.0f}", f"{result['precision']:.2f}, {result['recall']:.2f}", *spent]


def draw(name, results, rows=1, columns=14):
    """Each result's first samples."""
    firsts = (torch.from_numpy(np.load(CACHE / f"{each['name']}.npy")[: rows * columns]) / 255 for each in results)
    pictures = torch.cat([torch.nn.functional.interpolate(each, 64).expand(-1, 3, -1, -1) for each in firsts])
    (IMAGES / f"{name}.png").write_bytes(plots.png(plots.grid(pictures, columns)))


def models(trials):
    pairs = [trials.run([each, with_dcgan(each)]) for each in SETS.values()]
    rows = [
        [title, *cells(ours), *cells(dcgan)[::2], f"**{ours['distance'] / dcgan['distance']:.2f}**"]
        for title, (ours, dcgan) in zip(SETS, pairs)
    ]
    publish("colour", table(["Data", *COLUMNS, "The dcgan's distance", "Its steps", "Ratio"], rows))
    draw("colour", [each for pair in pairs for each in pair])
    draw("photographs", [ours for ours, _ in pairs[:2]], rows=2, columns=12)


def longer(trials):
    long, short = trials.run([CATS | {"minutes": 20}, CATS])
    row = ["20 minutes", *cells(long), f"**{long['distance'] / short['distance']:.2f}**"]
    publish("colour-longer", table(["Cat faces", *COLUMNS, "Over that of 5"], [row]))
    draw("colour-longer", [long], rows=3)


def ranks(trials):
    kinds = {"Other real pictures": CATS | {"blur": 0}, "The projected model": CATS, "The dcgan": with_dcgan(CATS)}
    kinds |= {f"Real pictures, blurred over {blur} pixels": CATS | {"blur": blur} for blur in (2, 4)}
    results = dict(sorted(zip(kinds, trials.run(list(kinds.values()))), key=lambda each: each[1]["distance"]))
    rows = [
        [title, *cells(each)[:2], f"{each['own']:,.0f}" if "own" in each else ""] for title, each in results.items()
    ]
    publish("colour-ranks", table(["Cat faces", *COLUMNS[:2], "The run's own score"], rows))
    draw("colour-ranks", results.values())


def few(trials):
    shared = {"data": "oxford-flowers.zip", "first": 150, "minutes": 2}
    sources = {"cat faces": CATS, "Kaggle's flowers": {"data": "flowers.zip"}}
    runs = {"From the start": shared}
    for title, earlier in zip(sources, trials.run(list(sources.values()))):
        runs[f"`--from` the run on {title}"] = shared | {"start_from": earlier["name"]}
    results = trials.run(list(runs.values()))
    rows = [
        [title, *cells(each), "{samples:.1%}, {allowed:.1%}".format(**each["copies"]), f"{each['kept_step']:,}"]
        for title, each in zip(runs, results)
    ]
    publish("colour-few", table(["150 Oxford flowers", *COLUMNS, "Copies at the end, and allowed", "Kept step"], rows))
    draw("colour-few", results)
    (IMAGES / "colour-nearest.png").write_bytes((CACHE / results[1]["name"] / "nearest.png").read_bytes())


def adam(trials):
    short = CATS | {"minutes": None, "evaluations": 10_000, "fade": True, "warm_steps": 200, "score": False}
    start, moves = {"adam_lr": 3e-3, "critic_lr_ratio": 1 / 32}, ("adam_lr", "critic_lr_ratio")
    best = trials.search(
        short | start, dict.fromkeys(moves, halved_and_doubled), lambda each: each["distance"], finalists=1
    )
    tuned = {key: best[key] for key in start}
    ours = CATS | {"seed": 1}
    runs = {"Ours": ours, "Adam (lr {adam_lr:g}, critic's share {critic_lr_ratio:.2g})".format(**tuned): ours | tuned}
    rows = [[title, *cells(each)] for title, each in zip(runs, trials.run(list(runs.values())))]
    publish("colour-adam", table(["Cat faces", *COLUMNS], rows))


def main(names=()):
    """Two runs that are compared go at the same time, since a shared machine's speed drifts."""
    trials = Trials("colour", trial)
    for part in models, longer, ranks, few, adam:
        if part.__name__ in names or not names:
            part(trials)


if __name__ == "__main__":
    main(sys.argv[1:])
