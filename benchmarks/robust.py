"""Adversarial training of an MLP on Fashion-MNIST, at equal forward and backward passes, checked with foolbox."""

import functools
import statistics
import time
import warnings

from common import REPORTED_SEEDS, Trials, among, halved_and_doubled, publish, side_by_side, spread, table

from torch_vrhalpern import fit
from torch_vrhalpern.recipes import OptimizerConfig, RobustConfig, load_data
from torch_vrhalpern.recipes._samples import Samples
from torch_vrhalpern.recipes.robust._scores import accuracy_under_attack, by_pgd
from torch_vrhalpern.recipes.robust._trainer import set_up

STARTS = {
    "vrhalpern-soap": {"lr": 3e-3, "beta1": 0.9},
    "vrhalpern-adam": {"lr": 4e-3},
    "adam": {"lr": 2e-3, "beta1": 0.9},
}
# Every evaluation, the second of a pair too, runs the same 3-step attack: equal evaluations are equal passes.
SETTINGS = {"data": "fashion-mnist", "epsilon": 0.1, "batch_size": 128, "evaluations": 240_000}
TESTED = 4000


@functools.cache
def data():
    return load_data(SETTINGS["data"])


def foolbox_accuracy(model, inputs, labels):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import foolbox

    attack = foolbox.attacks.LinfPGD(steps=20, rel_stepsize=0.125)
    fooled = attack(foolbox.PyTorchModel(model.eval(), (0, 1), "cpu"), inputs, labels, epsilons=0.1)[2]
    return 1 - float(fooled.float().mean())


def trial(method, lr, seed, beta1=None):
    config = RobustConfig(seed=seed, optimizer=OptimizerConfig(method, lr, beta1), **SETTINGS)
    game, optimizers, loader = set_up(config, data())
    start = time.process_time()
    fit(game, optimizers, loader, None, max_evaluations=config.evaluations, on_step=game.update_average, progress=False)
    seconds, model = time.process_time() - start, game.trained()
    # Tuning looks at other test images than those reported.
    rows = slice(TESTED) if seed in REPORTED_SEEDS else slice(-TESTED, None)
    inputs, labels = data().test_inputs[rows], data().test_labels[rows]
    result = accuracy_under_attack(model, Samples(inputs), labels, by_pgd(model, 0.1, "linf", 20)) | {
        "seconds": seconds
    }
    if seed in REPORTED_SEEDS:
        result["foolbox"] = foolbox_accuracy(model, inputs, labels)
    return result


def main():
    trials = Trials("robust", trial)

    def tuned(method):
        start, moves = {"method": method} | STARTS[method], {"lr": halved_and_doubled}
        if "beta1" in start:
            moves["beta1"] = among(0.0, 0.9)
        return trials.search(start, moves, lambda result: -result["robust_accuracy"])

    def row(label, settings):
        results = trials.over(settings, REPORTED_SEEDS)
        cells = [
            spread((100 * r[key] for r in results), ".1f") for key in ("clean_accuracy", "robust_accuracy", "foolbox")
        ]
        seconds = f"{statistics.median(r['seconds'] for r in results):.0f}"
        return [label, f"{settings['lr']:g}", settings.get("beta1", ""), *cells, seconds]

    header = ["Method", "lr", "beta1", "Clean, %", "Our PGD, %", "foolbox PGD, %", "Seconds"]
    chosen = side_by_side(tuned, STARTS)
    chosen["vrhalpern-soap, default lr"] = {"method": "vrhalpern-soap"} | STARTS["vrhalpern-soap"]
    publish("robust", table(header, [row(label, settings) for label, settings in chosen.items()]))


if __name__ == "__main__":
    main()
