"""Adversarial training with the trainer's defaults, beside other recipes, optimizers and attacks at equal seconds.

PICTURES=folder python -m benchmarks.robust.training [cifar] [few] [others] [attackers]
"""

import sys

from benchmarks.common import REPORTED_SEEDS, Trials, halved_and_doubled, publish, table
from benchmarks.robust.trial import trial

CIFAR = {"data": "cifar10-all.zip"}
SEED = {"seed": REPORTED_SEEDS[0]}


def quartered_and_quadrupled(value):
    return [value / 4, value * 4]


# Where each search starts, and how it moves. The watch acts on the attack under every optimizer.
RATES = {"lr": halved_and_doubled, "weight_decay": quartered_and_quadrupled}
BASELINES = {
    "AdamW": ({"optimizer": "adam", "lr": 2e-3, "weight_decay": 0.01}, RATES),
    "SGD": ({"optimizer": "sgd", "lr": 0.04, "weight_decay": 1e-4}, RATES),
}


def tuned(trials, start, moves, **task):
    best = trials.search(start | task, moves, lambda result: -result["robust"], finalists=1)
    return {key: best[key] for key in start}, ", ".join(f"{key} {best[key]:g}" for key in moves)


def cells(result):
    return [f"{100 * result['clean']:.1f}", f"{100 * result['robust']:.1f}", f"{result['seconds']:.0f}"]


def actions(result):
    curves = result["curves"]
    done = [f"pull {max(curves['anchor_pull']):.0f}"] if max(curves["anchor_pull"], default=1) > 1 else []
    if len(set(curves["attack_steps"])) > 1 or "weak" in str(result["watch"]):
        done.append(f"{max(curves['attack_steps']):.0f} attack steps")
    if result["watch"] and result["watch"]["kept_step"]:
        done.append("kept an earlier model")
    return ", ".join(done)


def cifar(trials):
    runs = {"The defaults": {"confirm": 200}}
    for name, (start, moves) in BASELINES.items():
        settings, described = tuned(trials, start, moves, **CIFAR, minutes=0.5)
        runs[f"{name}, at {described}"] = settings
    results = trials.run([CIFAR | SEED | {"minutes": 5, "from_file": True} | settings for settings in runs.values()])
    rows = [
        [name, *cells(result), " and ".join(f"{100 * share:.1f}" for share in result.get("confirmed", ()))]
        for name, result in zip(runs, results)
    ]
    publish("robust-cifar", table(["Run", "Clean", "Robust", "Seconds", "On 200: `audit` and AutoAttack"], rows))


def few(trials):
    task = CIFAR | {"first": 3000}
    start = {"watch": False, "weight_decay": 3.2}
    decay, described = tuned(trials, start, {"weight_decay": halved_and_doubled}, **task, minutes=2)
    runs = {
        "The defaults, 1 minute": {"minutes": 1},
        "The defaults, 10 minutes": {"minutes": 10},
        f"No watch and {described}, 10 minutes": decay | {"minutes": 10},
    }
    results = trials.run([task | SEED | settings for settings in runs.values()])
    rows = [[name, *cells(result), actions(result)] for name, result in zip(runs, results)]
    publish("robust-few", table(["Run", "Clean", "Robust", "Seconds", "The watch's actions"], rows))


OTHERS = {
    "Fashion-MNIST at 0.1": {"data": "fashion-mnist", "minutes": 1, "count": 1000},
    "4,000 MNIST digits at 0.3": {"data": "mnist-5000", "epsilon": 0.3, "minutes": 1, "count": 500},
    "Flowers at 8/255 (held out)": {"data": "flowers.zip", "minutes": 1, "count": 800},
    "CIFAR-10, a CNN with BatchNorm (held out)": CIFAR | {"network": "batch norm", "minutes": 1, "count": 1000},
    "CIFAR-10, a pretrained ResNet-18": CIFAR | {"network": "pretrained", "minutes": 3, "count": 200},
}


def others(trials):
    rows = []
    for name, task in OTHERS.items():
        ours, by_pgd = trials.run([task | SEED, task | SEED | {"attack": "pgd"}])
        rows.append([name, *cells(ours), actions(ours), *cells(by_pgd)])
    header = ["", "Clean", "Robust", "Seconds", "The watch's actions", "With PGD: clean", "Robust", "Seconds"]
    publish("robust-others", table(header, rows))


ATTACKERS = {
    "Halpern, pull 0.3": {},
    "Memory without the pull": {"attack_pull": 0.0},
    "No memory: pull 1": {"attack_pull": 1.0},
    "N-FGSM": {"attack": "n-fgsm"},
}


def attackers(trials):
    tasks = [
        {"data": "mnist-5000", "epsilon": 0.3, "shift": 2, "evaluations": 40_000, "count": 500},
        CIFAR | {"first": 10_000, "evaluations": 50_000},
    ]
    rows, one_step = [], {"fade": True, "watch": False, "attack": "halpern", "attack_steps": 1}
    for name, settings in ATTACKERS.items():
        results = trials.run([task | SEED | one_step | settings for task in tasks])
        rows.append([name, *(cell for result in results for cell in cells(result)[:2])])
    publish("robust-attackers", table(["Attacker", "MNIST: clean", "Robust", "CIFAR-10: clean", "Robust"], rows))


def main(names=()):
    trials = Trials("robust", trial)
    for part in cifar, few, others, attackers:
        if part.__name__ in names or not names:
            part(trials)


if __name__ == "__main__":
    main(sys.argv[1:])
