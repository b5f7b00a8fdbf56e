"""Adversarial training on Fashion-MNIST, at equal forward and backward passes.

python -m benchmarks.robust.classifiers [cnn] [mlp]
"""

import functools
import statistics
import sys
import time
import warnings

import torch

from benchmarks.common import REPORTED_SEEDS, Trials, among, halved_and_doubled, publish, side_by_side, spread, table
from torch_vrhalpern import NonFiniteError, fit
from torch_vrhalpern._files.samples import Samples
from torch_vrhalpern.recipes import OptimizerConfig, RobustConfig, load_data
from torch_vrhalpern.recipes.robust._scores import accuracy_under_attack, by_autoattack, by_pgd
from torch_vrhalpern.recipes.robust._trainer import set_up

EPSILON, TESTED, AUTOATTACKED = 0.1, 4000, 1000
SETTINGS = {"format": 3, "precision": "float32", "data": "fashion-mnist", "epsilon": EPSILON, "batch_size": 128}
HIDDEN, PASSES = {"mlp": 128, "cnn": 64}, {"mlp": 960_000, "cnn": 800_000}
SEEDS = {"mlp": REPORTED_SEEDS, "cnn": REPORTED_SEEDS[:3]}
SOAP = {"name": "vrhalpern-soap", "lr": 3e-3, "beta1": 0.9}
ADAM = {"name": "adam", "lr": 2e-3, "beta1": 0.9}
SHORTEST_WARM_UP = 100
# Whichever of `lr`, `beta1` and `warm_up` a method names is tuned, from there.
METHODS = {
    "cnn": {
        "The defaults": {},
        "`VRHalpernSOAP`": SOAP | {"warm_up": 0},
        "Adam": ADAM | {"lr": 4e-3, "warm_up": 0},
        "SGD with Nesterov's momentum": {"name": "sgd", "lr": 0.1, "beta1": 0.9, "warm_up": 200},
        "The defaults with TRADES": {"loss": "trades"},
        "The defaults with `awp` 0.005": {"awp": 0.005},
    },
    "mlp": {
        "The defaults": {},
        "`VRHalpernSOAP`": SOAP,
        "`VRHalpernAdam`": {"name": "vrhalpern-adam", "lr": 4e-3},
        "Adam": ADAM,
    },
}


@functools.cache
def data():
    return load_data(SETTINGS["data"])


def passes_in_an_evaluation(config):
    """Counted on one sample. A forward pass and a backward pass are half a pass each."""
    game, halves = set_up(config, data())[0], []

    def count(module, inputs, scores):
        halves.append(len(scores))
        if scores.requires_grad:
            scores.register_hook(lambda gradient: halves.append(len(gradient)))

    game.model.register_forward_hook(count)
    game.losses((data().train[:1], data().labels[:1]))["classifier"].sum().backward()
    return sum(halves) / 2


def trained(seed, model, name=None, lr=None, beta1=None, warm_up=0, **options):
    """The averaged model, and the seconds that its training took. The rate rises for the first `warm_up` steps."""
    optimizer = OptimizerConfig(name, lr, beta1)
    config = RobustConfig(seed=seed, model=model, hidden=HIDDEN[model], optimizer=optimizer, **SETTINGS, **options)
    evaluations = int(PASSES[model] / passes_in_an_evaluation(config))
    game, optimizers, loader = set_up(config, data())
    rising = torch.optim.lr_scheduler.LambdaLR(optimizers[0], lambda step: min(1.0, (step + 1) / (warm_up + 1)))

    def after_step(steps):
        game.update_average(steps)
        rising.step()

    start = time.process_time()
    fit(game, optimizers, loader, None, max_evaluations=evaluations, on_step=after_step, progress=False)
    return game.trained(), time.process_time() - start


def accuracy(model, attack, rows):
    return accuracy_under_attack(model, Samples(data().test_inputs[rows]), data().test_labels[rows], attack)


def by_foolbox(model):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import foolbox

    attack, wrapped = foolbox.attacks.LinfPGD(steps=20, rel_stepsize=0.125), foolbox.PyTorchModel(model, (0, 1), "cpu")
    return lambda inputs, labels: attack(wrapped, inputs, labels, epsilons=EPSILON)[1]


def autoattacked_seeds(settings):
    """AutoAttack is slow, so it checks the first seed of the defaults and of torch's optimizers."""
    is_contested = settings == {"model": "cnn"} or settings.get("name") in ("adam", "sgd")
    return SEEDS["cnn"][:1] if is_contested else ()


def trial(seed, **settings):
    try:
        model, seconds = trained(seed, **settings)
    except NonFiniteError:
        return {"clean_accuracy": 0.0, "robust_accuracy": 0.0, "seconds": 0.0}
    ours = by_pgd(model, EPSILON, "linf", 20)
    # Tuning looks at other test images than those reported.
    rows = slice(TESTED) if seed in REPORTED_SEEDS else slice(-TESTED, None)
    result = accuracy(model, ours, rows) | {"seconds": seconds}
    if settings["model"] == "mlp" and seed in REPORTED_SEEDS:
        result["foolbox"] = accuracy(model, by_foolbox(model), rows)["robust_accuracy"]
    if settings["model"] == "cnn" and seed in autoattacked_seeds(settings):
        for name, attack in ("pgd", ours), ("autoattack", by_autoattack(model, EPSILON, "linf", data().classes)):
            result[name] = accuracy(model, attack, slice(AUTOATTACKED))["robust_accuracy"]
    return result


def neighbouring_warm_ups(steps):
    if steps == 0:
        return [SHORTEST_WARM_UP]
    shorter = 0 if steps == SHORTEST_WARM_UP else steps // 2
    return [shorter, 2 * steps]


def row(trials, model, method):
    label, settings = method, {"model": model} | METHODS[model][method]
    tunable = {"lr": halved_and_doubled, "beta1": among(0.0, 0.9), "warm_up": neighbouring_warm_ups}
    moves = {name: move for name, move in tunable.items() if name in settings}
    if moves:
        settings = trials.search(settings, moves, lambda result: -result["robust_accuracy"])
        label += ", at " + ", ".join(f"{name} {settings[name]:g}" for name in moves)
    results = trials.over(settings, SEEDS[model])

    def percent(key):
        return spread((100 * result[key] for result in results), ".1f")

    if model == "mlp":
        check = percent("foolbox")
    else:
        checked = [result for result in results if "autoattack" in result]
        check = ", ".join(f"{100 * result['autoattack']:.1f} ({100 * result['pgd']:.1f})" for result in checked)
    seconds = statistics.median(result["seconds"] for result in results)
    return [label, percent("clean_accuracy"), percent("robust_accuracy"), check, f"{seconds:.0f}"]


def main(models=()):
    trials = Trials("robust", trial)
    for model in models or METHODS:
        check = "Under foolbox's PGD, %" if model == "mlp" else "Under AutoAttack (and PGD), %"
        rows = side_by_side(functools.partial(row, trials, model), METHODS[model]).values()
        publish(f"robust-{model}", table(["Method", "Clean, %", "Under PGD, %", check, "Seconds"], rows))


if __name__ == "__main__":
    main(sys.argv[1:])
