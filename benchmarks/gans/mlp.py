"""VRHalpernSOAP against tuned baselines on GANs, with averaged weights on both sides.

python -m benchmarks.gans.mlp [evaluations] [seconds] [longer] [ablations] [picture]
"""

import statistics
import sys

from benchmarks.common import REPORTED_SEEDS, Trials, publish, side_by_side, spread, table
from benchmarks.gans.loop import trial
from benchmarks.gans.picture import draw
from benchmarks.gans.tuning import (
    ADAM,
    DECAY,
    DIAGONAL,
    IN_ADAMS_METRIC,
    IN_FIT,
    NO_ANCHOR,
    OURS,
    PENALISED,
    PUBLISHED,
    SETTLING,
    badness,
    tuned,
)

TITLES = {"fashion": "Fashion-MNIST", "fashion-3000": "3,000 of its images", "digits": "Digits"}
THREE_SEEDS = REPORTED_SEEDS[:3]
SMALL = ("fashion-3000", "digits")
BASELINES = (ADAM, PENALISED, SETTLING)


class Runs:
    """One method on one task, on the reported seeds. `changes` alter its tuned settings."""

    def __init__(self, trials, task, name, seeds=REPORTED_SEEDS, **changes):
        self.settings, self.power = tuned(trials, task, name)
        if self.settings["method"] in ("adam", "published-soap"):
            changes["powers"] = [self.power]
        self.results = trials.over(self.settings | changes, seeds)
        self.distances = [badness(result, self.power) for result in self.results]
        self.distance = statistics.median(self.distances)

    def scores(self, name):
        return [result[str(self.power)][name] for result in self.results]

    def described(self):
        shown = {"lr": "lr", "ratio": "critic's share", "beta1": "beta1", "penalty": "penalty"}
        parts = [f"{label} {self.settings[key]:.3g}" for key, label in shown.items() if key in self.settings]
        if "critic" in self.settings:
            parts.append(f"decay {self.settings['critic']['weight_decay']:g}")
        return ", ".join([*parts, f"power {self.power}"])

    def image_cell(self):
        precision, recall = (statistics.median(self.scores(name)) for name in ("precision", "recall"))
        return f"{spread(self.distances)}; {precision:.2f}, {recall:.2f}"


def run_all(trials, tasks, names, **options):
    keys = [(task, name) for task in tasks for name in names]
    return side_by_side(lambda key: Runs(trials, *key, **options), keys)


def image_table(trials, runs, names):
    floors = trials.run([{"task": task, "kind": "floor"} for task in TITLES])
    rows = [[name, *(runs[task, name].image_cell() for task in TITLES)] for name in names]
    rows.append(
        [
            "Held-out real images",
            *("{frechet_distance:.2f}; {precision:.2f}, {recall:.2f}".format(**floor) for floor in floors),
        ]
    )
    ratios = [runs[task, OURS].distance / min(runs[task, name].distance for name in BASELINES) for task in TITLES]
    rows.append(["Our distance over the best Adam's", *(f"**{ratio:.2f}**" for ratio in ratios)])
    return table(["Distance; precision, recall", *TITLES.values()], rows)


def evaluations(trials):
    names = (OURS, IN_FIT, *BASELINES, IN_ADAMS_METRIC)
    on_ring = (OURS, IN_FIT, ADAM, PENALISED)
    keys = [(task, name) for task in TITLES for name in names] + [("ring", name) for name in on_ring]
    runs = side_by_side(lambda key: Runs(trials, *key), keys)
    publish("gan-images", image_table(trials, runs, names))
    rows = []
    for name in on_ring:
        ring = runs["ring", name]
        within = spread((100 * share for share in ring.scores("within_3_sigma")), ".1f")
        rows.append([name, ring.described(), " ".join(map(str, ring.scores("modes"))), within])
    publish("gan-ring", table(["Method", "Settings", "Modes, by seed", "Within 3 sigma, %"], rows))


def step_times(trials, task):
    """Whole steps of Adam as it comes, fused, fused with the penalties, and ours."""
    adam = {"method": "adam", "lr": 1e-3}
    contenders = [adam | {"fused": False}, adam, adam | {"penalty": 0.5}, {"method": "soap", "lr": 3e-3}]
    return trials.run([{"task": task, "kind": "seconds", "contenders": contenders}])[0]


def seconds(trials):
    times = side_by_side(lambda task: step_times(trials, task), [*TITLES, "dcgan"])
    rows = []
    for task, label in ("fashion", "MLP, 14x14"), ("digits", "MLP, 8x8"), ("dcgan", "DCGAN, 28x28"):
        *baselines, ours = times[task]
        rows.append([label, f"{baselines[0] * 1e3:.1f}", *(f"{ours / each:.2f}" for each in baselines)])
    header = ["Our whole step", "Adam's, ms", "Over Adam's", "Over fused Adam's", "Over fused Adam's with R1 + R2"]
    publish("gan-step", table(header, rows))

    def given_our_time(key):
        task, name = key
        _, fused, penalised, ours = times[task]
        budget = round(ours / (fused if name == ADAM else penalised), 2)
        return budget, Runs(trials, task, name, THREE_SEEDS, budget=budget)

    longer_runs = side_by_side(given_our_time, [(task, name) for task in TITLES for name in (ADAM, SETTLING)])
    rows = []
    for (task, name), (budget, runs) in longer_runs.items():
        ratio = Runs(trials, task, OURS, THREE_SEEDS).distance / runs.distance
        rows.append([TITLES[task], name, f"{budget:g}", spread(runs.distances), f"{ratio:.2f}"])
    publish("gan-seconds", table(["Data", "Baseline", "Evaluations over ours", "Distance", "Ours over it"], rows))


def longer(trials):
    runs = run_all(trials, SMALL, [OURS], budget=5, seeds=THREE_SEEDS)
    rows = []
    for task in SMALL:
        long, usual = runs[task, OURS], Runs(trials, task, OURS, THREE_SEEDS)
        worse = sum(after > before for after, before in zip(long.distances, usual.distances))
        rows.append([TITLES[task], spread(long.distances), worse, min(long.scores("classes_covered"))])
    publish("gan-longer", table(["Data", "Distance", "Seeds that got worse", "Fewest classes"], rows))


def ablations(trials):
    names = (NO_ANCHOR, DECAY, DIAGONAL, PUBLISHED)
    runs = run_all(trials, SMALL, names)
    ours = run_all(trials, SMALL, [OURS])
    rows = []
    for name in names:
        rows.append([name])
        for task in SMALL:
            found = runs[task, name]
            rows[-1] += [
                f"{spread(found.distances)} at {found.described()}",
                f"{found.distance / ours[task, OURS].distance:.2f}",
            ]
    publish("gan-ablations", table(["Variant", TITLES[SMALL[0]], "Over ours", TITLES[SMALL[1]], "Over ours"], rows))


def picture(trials):
    """Samples from the first seed, of ours and of the best baseline at a constant rate."""

    def shown(task):
        runs = run_all(trials, [task], (OURS, ADAM, PENALISED))
        baseline = min((ADAM, PENALISED), key=lambda name: runs[task, name].distance)
        samples = {}
        for name in OURS, baseline:
            found = runs[task, name]
            settings = found.settings | {"picture": True, "powers": [found.power], "seed": REPORTED_SEEDS[0]}
            samples[name] = trials.run([settings])[0]["samples"]
        return samples

    draw(side_by_side(shown, [*TITLES, "ring"]), TITLES | {"ring": "Ring"})


def main(parts=()):
    trials = Trials("gans", trial)
    for part in evaluations, longer, seconds, ablations, picture:
        if part.__name__ in parts or not parts:
            part(trials)


if __name__ == "__main__":
    main(sys.argv[1:])
