"""Ridge logistic regression on Fashion-MNIST's 60,000 images: the residual after 100 epochs of evaluations.

Ten classes, images of unit norm, ridge 1e-4. The gradient is written out, to keep the many small steps cheap.
"""

import functools
import statistics
import time

import numpy as np
import torch

from benchmarks.common import REPORTED_SEEDS, Trials, among, halved_and_doubled, publish, spread, table
from torch_vrhalpern import NonFiniteError, VRHalpern
from torch_vrhalpern.recipes import load_data

RIDGE, N, BUDGET = 1e-4, 60_000, 100 * 60_000
LIPSCHITZ = 0.5 + RIDGE  # of each sample's gradient


@functools.cache
def problem():
    data = load_data("fashion-mnist")
    return torch.nn.functional.normalize(data.inputs.flatten(1)), torch.nn.functional.one_hot(data.labels).float()


def trial(method, lr, seed, batch_size=245, beta1=None, **options):
    (inputs, targets), weight, rng = problem(), torch.zeros(10, 784), np.random.default_rng(seed)

    def evaluate(x=inputs, y=targets):
        weight.grad = torch.addmm(weight, ((x @ weight.T).softmax(1) - y).T, x, beta=RIDGE, alpha=1 / len(x))

    def closure(rows):
        return functools.partial(evaluate, inputs.index_select(0, rows), targets.index_select(0, rows))

    start = time.process_time()
    if method == "Adam":
        optimizer = torch.optim.Adam([weight], lr, betas=(beta1, 0.999))
        for _ in range(BUDGET // N):
            for rows in torch.from_numpy(rng.permutation(N)).split(batch_size):
                optimizer.step(closure(rows))
    else:
        optimizer = VRHalpern([weight], lr, num_samples=N, batch_size=batch_size, seed=seed, **options)
        try:
            while optimizer.sample_evaluations <= BUDGET - N:  # so that no refresh can overdraw the budget
                optimizer.step(closure(torch.from_numpy(rng.choice(N, batch_size, replace=False))), evaluate)
        except NonFiniteError:
            return {"residual": float("inf"), "seconds": 0}
    seconds = time.process_time() - start
    evaluate()
    return {"residual": float(weight.grad.norm()), "seconds": seconds}


def main():
    trials, ours = Trials("logistic", trial), {"method": "VRHalpern"}
    restarted = ours | {"restart": "adaptive"}
    rate, sizes = {"lr": halved_and_doubled}, {"batch_size": among(125, 250, 500, 1000, 2000, 4000)}

    def tuned(start, moves):
        return trials.search(start, moves, lambda result: result["residual"], finalists=1)

    adam = {"method": "Adam", "lr": 3e-4, "batch_size": 500, "beta1": 0.9}
    best = {
        "Adam, constant rate": tuned(adam, rate | sizes | {"beta1": among(0.0, 0.9)}),
        "Algorithm 1 as printed": ours | {"lr": 1 / (4 * LIPSCHITZ)},
        "with restarts and a tuned lr": tuned(restarted | {"lr": 16}, rate),
        "and with fewer refreshes": tuned(restarted | {"lr": 8, "batch_size": 100, "refresh_probability": 0.002}, rate),
    }
    trials.prepare(best.values(), REPORTED_SEEDS)
    rows, baseline = [], None
    for name, settings in best.items():
        results = trials.over(settings, REPORTED_SEEDS)
        residuals = [r["residual"] for r in results]
        baseline = baseline or statistics.median(residuals)
        shown = ", ".join(f"{key} {value:g}" for key, value in settings.items() if not isinstance(value, str))
        seconds = f"{statistics.median(r['seconds'] for r in results):.0f}"
        rows.append([name, shown, spread(residuals, ".2g"), f"{statistics.median(residuals) / baseline:.2g}", seconds])
    publish("logistic", table(["Method", "Settings", "Residual", "Over Adam's", "Seconds"], rows))


if __name__ == "__main__":
    main()
