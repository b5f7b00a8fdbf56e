"""The README's picture: the AUC example under untuned VRHalpern, and under Adam and extragradient at their best lr."""

import functools

import torch

from benchmarks.common import IMAGES, TUNING_SEEDS
from examples.auc_maximisation import Auc, loader
from torch_vrhalpern import Extragradient, VRHalpern, compare

PASSES = 150


def best(name, kind, rates):
    methods = {f"{name}, lr {lr:.2g} (tuned)": functools.partial(kind, lr=lr) for lr in rates}
    study = compare(Auc, loader, methods, passes=PASSES, seeds=TUNING_SEEDS[:1])
    ranked = sorted(methods, key=lambda each: sum(p.residual for p in study.histories[each][TUNING_SEEDS[0]][-5:]))
    assert list(methods).index(ranked[0]) not in (0, len(rates) - 1), "the grid must be wider"
    return {ranked[0]: methods[ranked[0]]}


def main():
    torch.set_num_threads(1)
    methods = {"VRHalpern, no settings": VRHalpern}
    methods |= best("Adam", torch.optim.Adam, [1e-3 * 2**power for power in range(-5, 4)])
    methods |= best("Extragradient", Extragradient, [0.2 * 2 ** (power / 2) for power in range(-3, 5)])
    study = compare(Auc, loader, methods, passes=PASSES, seeds=3)
    study.plot(IMAGES / "auc.png")
    print(study)


if __name__ == "__main__":
    main()
