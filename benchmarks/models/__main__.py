"""role="model" at its defaults, against tuned AdamW, and against tuned weight decay in place of its pull.

TABLES=folder/with/the/data python -m benchmarks.models [long] [pretrained]
"""

import statistics
import sys

from benchmarks.common import (
    REPORTED_SEEDS,
    Trials,
    halved_and_doubled,
    publish,
    side_by_side,
    spread,
    table,
)
from benchmarks.models.tasks import TASKS, trial

SEEDS = REPORTED_SEEDS[:3]
OURS = {"method": "ours"}
ADAMW = {"method": "adam", "lr": 1e-3, "beta1": 0.9, "beta2": 0.999, "weight_decay": 0.01}


def _powers(result):
    return [key for key in result if key.isdecimal()]


def _least_loss(result):
    return min(result[power]["loss"] for power in _powers(result))


def _tuned(trials, start, *names):
    return trials.search(start, dict.fromkeys(names, halved_and_doubled), _least_loss), names


def _cells(trials, settings, tuned=()):
    """With the average whose loss is the lowest on the reported seeds, which favours AdamW: ours has only one."""
    results = trials.over(settings, SEEDS)
    power = min(_powers(results[0]), key=lambda power: statistics.median(each[power]["loss"] for each in results))
    accuracy, loss = ([each[power][key] for each in results] for key in ("accuracy", "loss"))
    chosen = ", ".join(f"{name.replace('_', ' ')} {settings[name]:g}" for name in tuned)
    seconds = statistics.median(each["seconds"] for each in results)
    return [chosen, spread(accuracy, ".1f"), spread(loss, ".3f"), f"{seconds:.0f}"]


def _publish(name, trials, tasks, contenders):
    """`contenders` maps a label to a function from the task's settings to a method's, and the names of those tuned."""
    keys = [(task, label) for task in tasks for label in contenders]
    cells = side_by_side(lambda key: _cells(trials, *contenders[key[1]]({"task": key[0]})), keys)
    rows = [[TASKS[task].title, label, *cells[task, label]] for task, label in keys]
    publish(name, table(["Data", "Optimizer", "Tuned to", "Accuracy, %", "Loss", "Seconds"], rows))


def long(trials):
    decayed = OURS | {"anchor_pull": 0.0, "weight_decay": 0.4}
    contenders = {
        "**Ours**": lambda task: (task | OURS, ()),
        "Without the pull": lambda task: (task | OURS | {"anchor_pull": 0.0}, ()),
        "Weight decay in its place": lambda task: _tuned(trials, task | decayed, "weight_decay"),
        "AdamW as it comes": lambda task: (task | ADAMW, ()),
        "AdamW, tuned": lambda task: _tuned(
            trials, task | ADAMW | {"lr": 4e-3, "weight_decay": 0.16}, "lr", "weight_decay"
        ),
    }
    _publish("models-long", trials, ("digits", "magic"), contenders)


def pretrained(trials):
    contenders = {
        "**Ours**": lambda task: (task | OURS, ()),
        "With `pretrained=False`": lambda task: (task | OURS | {"pretrained": False}, ()),
        "AdamW, tuned": lambda task: _tuned(trials, task | ADAMW | {"powers": [5]}, "lr"),
    }
    _publish("models-pretrained", trials, ("cifar",), contenders)


if __name__ == "__main__":
    trials = Trials("models", trial)
    for part in long, pretrained:
        if part.__name__ in sys.argv or not sys.argv[1:]:
            part(trials)
