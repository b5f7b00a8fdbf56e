"""Each GAN method's settings, found on seeds that are not reported."""

import math

from benchmarks.common import TUNING_SEEDS, among, halved_and_doubled

OURS = "VRHalpernSOAP"
ADAM, PENALISED, SETTLING = "Adam", "Adam, R1 + R2", "Adam, R1 + R2, our falling step"
IN_FIT, IN_ADAMS_METRIC = "In `fit()`, as in the trainer", "VRHalpernAdam in `fit()`, untuned"
NO_ANCHOR, DECAY = "No anchor", "Weight decay on the critic in its place"
DIAGONAL, PUBLISHED = "Adam's metric (`rank=0`)", "pytorch-optimizer's SOAP as it comes"
_RATE = {"lr": halved_and_doubled}
_RATES = _RATE | {"ratio": halved_and_doubled}
_ADAM = _RATES | {"beta1": among(0.0, 0.5, 0.9)}
_PENALISED = _ADAM | {"penalty": lambda weight: [weight / 4, weight * 4]}
_OURS = {"method": "soap", "lr": 3e-3}
_WITHOUT_PULL = _OURS | {"anchor_pull": 0.0}

# Where each search starts, and how it may move.
SEARCHES = {
    ADAM: ({"method": "adam", "lr": 2e-3, "ratio": 0.5, "beta1": 0.0}, _ADAM),
    PENALISED: ({"method": "adam", "lr": 2e-3, "ratio": 1.0, "beta1": 0.0, "penalty": 0.5}, _PENALISED),
    NO_ANCHOR: (_WITHOUT_PULL, _RATE),
    DIAGONAL: (_OURS | {"rank": 0}, _RATE),
    PUBLISHED: ({"method": "published-soap", "lr": 1e-3, "ratio": 0.5}, _RATES),
}


def badness(result, power):
    """Lower is better. On the ring a missing mode outweighs any precision."""
    if "diverged" in result:
        return math.inf
    scores = result[str(power)]
    if "modes" in scores:
        return 9 - scores["modes"] - scores["within_3_sigma"]
    return scores["frechet_distance"]


def _powers(result):
    return [int(key) for key in result if key.isdecimal()] or [20]


def _at_best_power(result):
    return min(badness(result, power) for power in _powers(result))


def _start_and_moves(trials, task, name):
    if name == SETTLING:
        return _best(trials, task, PENALISED) | {"settle": True}, _RATES
    if name == DECAY:
        moves = {"critic": lambda old: [{"weight_decay": w} for w in halved_and_doubled(old["weight_decay"])]}
        return _WITHOUT_PULL | {"critic": {"weight_decay": 1.5}}, moves
    start, moves = SEARCHES[name]
    if task == "ring" and start["method"] == "adam":
        start = start | {"lr": 1e-3, "beta1": 0.5} | ({"penalty": 0.5 / 16} if name == PENALISED else {})
    return start, moves


def _best(trials, task, name):
    start, moves = _start_and_moves(trials, task, name)
    return trials.search(start | {"task": task}, moves, _at_best_power)


def tuned(trials, task, name):
    """The best settings of a method, and the power of its best average."""
    if name == OURS:  # which is not tuned
        return {"task": task, "method": "soap", "lr": 3e-3}, 20
    if name == IN_FIT:
        return {"task": task, "kind": "fit", "method": "vrhalpern-soap", "lr": 3e-3}, 20
    if name == IN_ADAMS_METRIC:  # at the trainer's default rates
        return {"task": task, "kind": "fit", "method": "vrhalpern-adam", "lr": 2e-3}, 20
    settings = _best(trials, task, name)

    def best_power():
        results = trials.over(settings, TUNING_SEEDS)
        return min(_powers(results[0]), key=lambda power: sum(badness(result, power) for result in results))

    return settings, trials.remembered({"power of": settings}, best_power)
