"""The DCGAN recipe at 28x28: ours, Adam with the same recipe, and the recipe of format 1.

python -m benchmarks.gans.dcgan [fashion] [fashion-3000] [fashion-300] [plain]
"""

import dataclasses
import functools
import statistics
import sys
import time

import torch

from benchmarks.common import IMAGES, REPORTED_SEEDS, Trials, halved_and_doubled, publish, side_by_side, spread, table
from torch_vrhalpern import fit
from torch_vrhalpern.recipes import GanConfig, OptimizerConfig, load_data
from torch_vrhalpern.recipes._run import plots
from torch_vrhalpern.recipes.gan._trainer import set_up
from torch_vrhalpern.recipes.gan.pictures._copying import Nearness
from torch_vrhalpern.recipes.gan.pictures._scores import Scorer
from torch_vrhalpern.recipes.gan.pictures._subject import Pictures

SETTINGS = {"data": "fashion-mnist", "model": "dcgan", "hidden": 64, "evaluations": 100_000}
SOAP = {"name": "vrhalpern-soap", "lr": 3e-3, "critic_lr_ratio": 0.4}
ADAM = {"name": "alternating-adam", "lr": 4e-3, "critic_lr_ratio": 0.5}
RECIPES = {
    "The defaults": {},
    "Alternating Adam, the same recipe": ADAM,
    "The recipe of format 1": {"format": 1, "lr": 4e-3},
}
# Each table's data and methods. Ours comes first, and a method that names both its rates has them tuned.
TABLES = {
    "fashion": ("fashion", RECIPES),
    "fashion-3000": ("fashion-3000", RECIPES | {"`VRHalpernSOAP`, tuned as Adam is": SOAP}),
    "fashion-300": ("fashion-300", {"With `augment` 0.3": {"augment": 0.3}, "Without": {"augment": 0.0}}),
    "plain": ("fashion", {"`VRHalpernSOAP`": {"format": 1} | SOAP, "Alternating Adam": {"format": 1} | ADAM}),
}


@functools.cache
def data_of(task):
    if task == "fashion":
        return load_data(SETTINGS["data"])
    whole, count = data_of("fashion"), int(task.removeprefix("fashion-"))
    return dataclasses.replace(whole, train=whole.train.part(torch.arange(count)), labels=whole.labels[:count])


@functools.cache
def scorer():
    """Every GAN is scored against the whole set, so that learning a few images by heart does not pay."""
    return Scorer(data_of("fashion"))


def trial(task, seed, name=None, lr=None, **options):
    config = GanConfig(seed=seed, optimizer=OptimizerConfig(name, lr), **SETTINGS, **options)
    game, optimizers, loader = set_up(Pictures(config, data_of(task)))
    start = time.process_time()
    fit(game, optimizers, loader, None, max_evaluations=config.evaluations, on_step=game.update_average, progress=False)
    seconds, weights, nearness = time.process_time() - start, list(game.average), Nearness(data_of(task))
    samples = game.sample(nearness.count, weights=weights)
    if (task, seed, name, lr) == ("fashion", REPORTED_SEEDS[0], None, None):
        (IMAGES / "dcgan.png").write_bytes(plots.png(plots.grid(samples[:60], columns=12)))
    scores = scorer()(game.sample_pieces(scorer().count, weights=weights))
    return scores | nearness.scores(samples) | {"seconds": seconds}


def median(results, key):
    return statistics.median(result[key] for result in results)


def rows_of(trials, task, methods):
    def reported(method):
        label, settings = method, {"task": task} | methods[method]
        if "critic_lr_ratio" in settings:
            moves = dict.fromkeys(("lr", "critic_lr_ratio"), halved_and_doubled)
            settings = trials.search(settings, moves, lambda result: result["frechet_distance"], finalists=1)
            label += f", at lr {settings['lr']:g} and a critic's share of {settings['critic_lr_ratio']:g}"
        return label, trials.over(settings, REPORTED_SEEDS[:3])

    found = list(side_by_side(reported, methods).values())
    ours = median(found[0][1], "frechet_distance")
    for label, results in found:
        yield [
            label,
            spread(result["frechet_distance"] for result in results),
            f"**{ours / median(results, 'frechet_distance'):.2f}**",
            f"{median(results, 'precision'):.2f}",
            f"{median(results, 'recall'):.2f}",
            f"{median(results, 'samples') / median(results, 'real'):.2f}",
            f"{median(results, 'seconds'):.0f}",
        ]


def main(names=()):
    trials = Trials("dcgan", trial)
    header = ["Method", "Distance", "Ours over it", "Precision", "Recall", "Nearness", "Seconds"]
    for name in names or TABLES:
        publish(f"dcgan-{name}", table(header, list(rows_of(trials, *TABLES[name]))))


if __name__ == "__main__":
    main(sys.argv[1:])
