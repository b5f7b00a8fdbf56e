"""What PAGE pairs gain on a GAN at equal cost, against how much a step changes a batch's gradient.

python -m benchmarks.gans.pairs
"""

import copy
import functools
import statistics

import torch
from matplotlib.figure import Figure
from sklearn.datasets import load_digits
from torch import nn
from torch.nn.functional import softplus

from benchmarks.common import IMAGES, REPORTED_SEEDS, Trials, publish, table
from torch_vrhalpern import GameModule, VRHalpernSOAP
from torch_vrhalpern.recipes.gan.pictures._distances import frechet_distance

SEEDS = REPORTED_SEEDS[:3]
EVALUATIONS = 600  # of batches
SITUATIONS = {
    "From the start": {"phase": "start"},
    "Late": {"phase": "late"},
    "Late, SiLU": {"phase": "late", "smooth": True},
    "Late, SiLU, batches of 4": {"phase": "late", "smooth": True, "batch": 4},
    "Fine-tuning, SiLU": {"phase": "other data", "smooth": True},
}
LENGTHS = (4.0, 1.0, 1 / 4, 1 / 16)  # of the step, over the default; fine-tuning gets four times these
MEMORIES = (0.5, 0.9)
DIGITS = torch.tensor(load_digits().images).float() / 8 - 1


class Gan(GameModule):
    def __init__(self, smooth):
        super().__init__()
        act = nn.SiLU() if smooth else nn.LeakyReLU(0.2)
        self.generator = nn.Sequential(nn.Linear(16, 64), act, nn.Linear(64, 64), nn.Tanh())
        self.critic = nn.Sequential(nn.Linear(64, 128), act, nn.Linear(128, 1))

    def players(self):
        return {"critic": self.critic, "generator": self.generator}

    def losses(self, real):
        on_fake = self.critic(self.generator(torch.randn(len(real), 16)))[:, 0]
        return {"critic": softplus(-self.critic(real)[:, 0]) + softplus(on_fake), "generator": softplus(-on_fake)}


def gradient_of(game, batch):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        return torch.cat([part.flatten() for part in game.operator(batch).values()])


def train(game, data, batch, length=1, memory=0.0, trained=False, evaluations=EVALUATIONS):
    """Leaves the average in the game. Returns the median change of a batch's gradient in a step, over its size."""
    groups = game.param_groups(generator={"lr_share": length}, critic={"lr_share": 0.4 * length})
    metric = {"betas": (memory, 0.99), "rank": 32, "vector_share": 1.0}
    optimizer = VRHalpernSOAP(groups, variance_reduction=memory > 0, pretrained=trained, **metric)
    changes = []
    while optimizer.batch_evaluations < evaluations:
        real, other = data[torch.randint(len(data), (2, batch))]
        before = gradient_of(game, other) if optimizer.steps % 40 == 39 else None
        optimizer.step(game.closure(real))
        if before is not None:
            changes.append(float((gradient_of(game, other) - before).norm() / before.norm()))
    optimizer.keep_average()
    return statistics.median(changes)


@functools.cache
def trained_gan(smooth, seed):
    torch.manual_seed(seed)
    train(game := Gan(smooth), DIGITS.flatten(1), 64, evaluations=2 * EVALUATIONS)
    return game


def trial(phase, seed, smooth=False, batch=64, **options):
    game = None if phase == "start" else copy.deepcopy(trained_gan(smooth, seed))
    torch.manual_seed(seed)
    game, data = game or Gan(smooth), (DIGITS.flip(2) if phase == "other data" else DIGITS).flatten(1)
    change = train(game, data, batch, trained=phase != "start", **options)
    with torch.no_grad():
        return {"change": change, "distance": frechet_distance(data, game.generator(torch.randn(20_000, 16)))}


def compared(trials, situation, length):
    """Pairs get the memory that does best on these seeds, which favours them."""
    length *= 4 if situation["phase"] == "other data" else 1

    def median(key, **settings):
        return statistics.median(result[key] for result in trials.over(situation | settings, SEEDS))

    paired = min(median("distance", length=length, memory=memory) for memory in MEMORIES)
    return {"change": median("change", length=length), "plain": median("distance", length=length), "paired": paired}


def main():
    trials, rows = Trials("pairs", trial), []
    figure = Figure(figsize=(8, 4.2), layout="constrained")
    axes = figure.subplots()
    for label, situation in SITUATIONS.items():
        points = [compared(trials, situation, length) for length in LENGTHS]
        axes.plot([p["change"] for p in points], [p["plain"] / p["paired"] for p in points], "o-", label=label)
        plain, paired = (min(point[key] for point in points) for key in ("plain", "paired"))
        rows.append([label, f"{plain:.3g}", f"{paired:.3g}", f"**{plain / paired:.2f}**"])
    axes.axhline(1, color="black", linewidth=0.8)
    axes.set(xscale="log", ylim=(0, None), xlabel="Change of a batch's gradient in one step, over its size")
    axes.set_ylabel("Gain: distance without pairs / with them")
    axes.legend()
    figure.savefig(IMAGES / "pairs.png", dpi=80)
    publish("pairs", table(["At each one's best length of step", "Without pairs", "With pairs", "Gain"], rows))


if __name__ == "__main__":
    main()
