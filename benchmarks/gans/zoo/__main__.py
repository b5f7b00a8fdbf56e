"""Our defaults against Adam, as published and tuned, on the networks and loops that people have.

TABLES=folder/with/the/data python -m benchmarks.gans.zoo
"""

import statistics

import torch
from matplotlib.figure import Figure

from benchmarks.common import (
    IMAGES,
    REPORTED_SEEDS,
    TUNING_SEEDS,
    Trials,
    among,
    halved_and_doubled,
    publish,
    side_by_side,
    spread,
    table,
)
from benchmarks.gans.zoo.trial import HELD_OUT, LATER, MEMBERS, NEWER, POWERS, trial

SEEDS = REPORTED_SEEDS[:3]
AGAINST_ADAM = [name for name, member in MEMBERS.items() if hasattr(member, "source")]
GANS = [name for name in AGAINST_ADAM if MEMBERS[name].is_gan]
# Searches that begin elsewhere.
STARTS = {"WganGp": {"lr": 8e-3, "ratio": 0.25}, "StyleGan": {"lr": 8e-3, "ratio": 0.25}}
ROLES = {"Fairlearn": {"roles": {"generator": "model", "critic": "model"}}}  # both are classifiers
LOW_RANK = {"method": "ours", "rank": 32, "betas": [0.0, 0.99], "vector_share": 1.0, "critic": {"lr_share": 0.4}}


def at_best_power(result):
    return min(result[str(power)] for power in POWERS)


def tuned_adam(trials, name):
    """Its settings, and the power of its best average."""
    start = {"member": name, "method": "adam", "lr": 4e-3, "beta1": 0.0 if name in GANS else 0.5}
    moves = {"lr": halved_and_doubled, "beta1": among(0.0, 0.5, 0.9)}
    if name != "Skada":  # which has one optimizer
        start, moves = start | {"ratio": 0.5}, moves | {"ratio": halved_and_doubled}
    settings = trials.search(start | STARTS.get(name, {}), moves, at_best_power)

    def best_power():
        results = trials.over(settings, TUNING_SEEDS)
        return min(POWERS, key=lambda power: sum(result[str(power)] for result in results))

    return settings, trials.remembered({"power of": settings}, best_power)


def scores(trials, settings, power):
    return [result[str(power)] for result in trials.over(settings, SEEDS)]


def as_published(trials, name):
    """With the average that is best on the reported seeds, which favours it."""
    settings = {"member": name, "method": "adam"} | MEMBERS[name].source
    return min((scores(trials, settings, power) for power in POWERS), key=statistics.median)


def ratio(ours, theirs):
    return statistics.median(ours) / statistics.median(theirs)


def times_of(trials, name):
    """Over Adam's: Adam's, ours, and for a later member that of the low rank."""
    contenders = [{"method": "adam", "lr": 1e-3, "beta1": 0.0, "powers": [20]}, {"method": "ours"}]
    return trials.run([{"member": name, "contenders": contenders + ([LOW_RANK] if name in LATER else [])}])[0]


def title_of(name):
    return MEMBERS[name].title + (" (held out)" if name in HELD_OUT else "")


def low_rank_row(trials, name):
    _, our_time, its_time = times_of(trials, name)
    budget = round(our_time / its_time, 2)
    ours = scores(trials, {"member": name, "method": "ours"}, 20)
    low_rank = scores(trials, LOW_RANK | {"member": name, "budget": budget}, 20)
    return [title_of(name), spread(ours), f"{budget:.2f}", spread(low_rank), f"**{ratio(ours, low_rank):.2f}**"]


class Comparison:
    def __init__(self, trials, name):
        self.name, mine = name, {"member": name, "method": "ours"} | ROLES.get(name, {})
        self.ours, self.published = scores(trials, mine, 20), as_published(trials, name)
        self.settings, self.power = tuned_adam(trials, name)
        self.tuned = scores(trials, self.settings, self.power)
        self.at_equal_evaluations = ratio(self.ours, self.tuned)
        if name not in GANS:
            return
        self.time = round(times_of(trials, name)[1], 2)
        longer = self.settings | {"budget": self.time, "powers": [self.power]}
        self.at_equal_seconds = ratio(self.ours, scores(trials, longer, self.power))
        shown = {"ours": (mine, 20), "tuned Adam": (self.settings, self.power)}
        self.samples = {
            label: trials.over(settings, SEEDS[:1])[0][f"samples {power}"] for label, (settings, power) in shown.items()
        }

    def row(self):
        rates = ", ".join(f"{self.settings[key]:g}" for key in ("lr", "ratio", "beta1") if key in self.settings)
        timed = [f"{self.time:.2f}", f"**{self.at_equal_seconds:.2f}**"] if self.name in GANS else ["", ""]
        spreads = map(spread, (self.ours, self.published, self.tuned))
        return [title_of(self.name), *spreads, rates, f"**{self.at_equal_evaluations:.2f}**", *timed]


def draw(comparisons):
    figure = Figure(figsize=(13, 0.95 * len(comparisons)), layout="constrained")
    torch.manual_seed(0)
    for row, each in zip(figure.subplots(len(comparisons), 3), comparisons):
        real = MEMBERS[each.name]().real()[:8]
        for axes, (label, samples) in zip(row, ({"real": real} | each.samples).items()):
            strip = torch.cat(list(torch.as_tensor(samples)), -1).squeeze(0)
            if strip.dim() == 1:
                axes.plot(strip, linewidth=0.6)
                axes.set(ylim=(-1, 1), xlim=(0, len(strip)))
            else:
                shown = (strip if strip.dim() == 2 else strip.movedim(0, -1)).add(1).div(2).clamp(0, 1)
                axes.imshow(shown, cmap="gray", vmin=0, vmax=1, interpolation="nearest")
            axes.set(title=f"{MEMBERS[each.name].title}: {label}", xticks=[], yticks=[])
    figure.savefig(IMAGES / "zoo.png", dpi=80)


def main():
    trials = Trials("zoo", trial)
    found = side_by_side(lambda name: Comparison(trials, name), AGAINST_ADAM)
    gans = [found[name] for name in GANS]

    def means(title, comparisons):
        keys = "at_equal_evaluations", "time", "at_equal_seconds"
        each = (statistics.geometric_mean(getattr(comparison, key) for comparison in comparisons) for key in keys)
        return [title, "", "", "", "", *(f"**{mean:.2f}**" for mean in each)]

    header = ["Network", "Ours", "Adam as published", "Adam tuned", "Its lr, share, beta1", "Ours over it"]
    rows = [each.row() for each in found.values()]
    rows.append(means("The first ten GANs' geometric mean", [each for each in gans if each.name not in NEWER]))
    rows.append(means("The next four's", [found[name] for name in NEWER]))
    publish("zoo", table([*header, "Our time over Adam's", "At equal seconds"], rows))
    header = ["Network", "The defaults", "Their time over the low rank's", "The low rank, in that time", "Ratio"]
    publish("zoo-low-rank", table(header, side_by_side(lambda name: low_rank_row(trials, name), LATER).values()))
    draw(gans)


if __name__ == "__main__":
    main()
