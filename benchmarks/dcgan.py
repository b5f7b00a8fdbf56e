"""The DCGAN recipe at 28x28: ours, Adam with the same recipe, and the recipe of format 1.

Name the data sets to run, or none for both: fashion, fashion-3000.
"""

import dataclasses
import functools
import statistics
import sys
import time

import torch
from common import IMAGES, REPORTED_SEEDS, Trials, halved_and_doubled, publish, side_by_side, spread, table

from torch_vrhalpern import fit
from torch_vrhalpern.recipes import GanConfig, OptimizerConfig, _pictures, load_data
from torch_vrhalpern.recipes.gan._copying import Nearness
from torch_vrhalpern.recipes.gan._scores import Scorer
from torch_vrhalpern.recipes.gan._trainer import set_up

SETTINGS = {"data": "fashion-mnist", "model": "dcgan", "hidden": 64, "evaluations": 100_000}
OURS, ADAM, OLDER = "The defaults", "Alternating Adam, the same recipe", "The recipe of format 1"
METHODS = {
    OURS: {},
    ADAM: {"name": "alternating-adam", "lr": 4e-3, "critic_lr_ratio": 0.5},
    OLDER: {"format": 1, "lr": 4e-3},
}


@functools.cache
def data_of(task):
    if task == "fashion":
        return load_data(SETTINGS["data"])
    whole = data_of("fashion")
    return dataclasses.replace(whole, train=whole.train.part(torch.arange(3000)), labels=whole.labels[:3000])


@functools.cache
def scorer():
    """Both sets' GANs are scored against the whole set, so that learning 3,000 images by heart does not pay."""
    return Scorer(data_of("fashion"))


def trial(task, seed, name=None, lr=None, **options):
    config = GanConfig(seed=seed, optimizer=OptimizerConfig(name, lr), **SETTINGS, **options)
    game, optimizers, loader = set_up(config, data_of(task))
    start = time.process_time()
    fit(game, optimizers, loader, None, max_evaluations=config.evaluations, on_step=game.update_average, progress=False)
    seconds, weights, nearness = time.process_time() - start, list(game.average), Nearness(data_of(task))
    samples = game.sample(nearness.count, weights=weights)
    if (task, seed, name, lr) == ("fashion", REPORTED_SEEDS[0], None, None):
        (IMAGES / "dcgan.png").write_bytes(_pictures.png(_pictures.grid(samples[:60], columns=12)))
    scores = scorer()(game.sample_pieces(scorer().count, weights=weights))
    return scores | nearness.scores(samples) | {"seconds": seconds}


def run(trials, task):
    def reported(method):
        settings = {"task": task} | METHODS[method]
        if method == ADAM:
            moves = dict.fromkeys(("lr", "critic_lr_ratio"), halved_and_doubled)
            settings = trials.search(settings, moves, lambda result: result["frechet_distance"], finalists=1)
        return settings, trials.over(settings, REPORTED_SEEDS[:3])

    def median(results, key):
        return statistics.median(result[key] for result in results)

    found, rows = side_by_side(reported, METHODS), []
    for method, (settings, results) in found.items():
        rates = (
            f", at lr {settings['lr']:g} and a critic's share of {settings['critic_lr_ratio']:g}"
            if method == ADAM
            else ""
        )
        distance = spread(result["frechet_distance"] for result in results)
        ratio = median(found[OURS][1], "frechet_distance") / median(results, "frechet_distance")
        others = [f"{median(results, key):.2f}" for key in ("precision", "recall")]
        nearest = median(results, "samples") / median(results, "real")
        rows.append(
            [
                method + rates,
                distance,
                f"**{ratio:.2f}**",
                *others,
                f"{nearest:.2f}",
                f"{median(results, 'seconds'):.0f}",
            ]
        )
    header = ["Method", "Distance", "Ours over it", "Precision", "Recall", "Nearness", "Seconds"]
    publish(f"dcgan-{task}", table(header, rows))


if __name__ == "__main__":
    trials = Trials("dcgan", trial)
    for task in sys.argv[1:] or ("fashion", "fashion-3000"):
        run(trials, task)
