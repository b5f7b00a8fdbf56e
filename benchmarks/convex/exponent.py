"""The paper's headline: how the evaluations needed for a fixed accuracy grow with n.

F_i(u) = s_i D u - b_i, with s_i uniform on [0.8, 1.2] and D diagonal from 1e-6 to 1, so L is within 20% of L_F = 1.
Every method runs at the paper's step size from u = 0, with |u*| = 1, until |F(u)| meets a tolerance that is the same
at every n. Algorithm 2 has its practical inner count, batches of 32, and a looser tolerance, as its steps are many.
"""

import math

import numpy as np
import torch
from matplotlib.figure import Figure

from benchmarks.common import IMAGES, Trials, publish, table
from torch_vrhalpern import InexactHalpern, VRHalpern

SIZES, SEEDS, DIMENSION = (100, 1_000, 10_000, 100_000), (0,), 32
METHODS = {"Deterministic Halpern": 4e-4, "Algorithm 1": 4e-4, "Algorithm 2": 5e-3}


def trial(method, n, seed):
    rng, diagonal = np.random.default_rng(seed), np.geomspace(1e-6, 1, DIMENSION)
    scales, noise = rng.uniform(0.8, 1.2, n), rng.normal(size=(n, DIMENSION))
    scales, target = scales / scales.mean(), diagonal / math.sqrt(DIMENSION)
    offsets, u = target + noise - noise.mean(0), torch.zeros(DIMENSION, dtype=torch.float64)
    point = u.numpy()
    if method == "Algorithm 2":
        optimizer = InexactHalpern(
            [u], num_samples=n, lipschitz=np.sqrt(np.square(scales).mean()), batch_size=32, seed=seed
        )
    elif method == "Algorithm 1":
        optimizer = VRHalpern([u], num_samples=n, lipschitz=scales.max(), seed=seed)
    else:
        optimizer = VRHalpern([u], num_samples=n, lipschitz=1.0, refresh_probability=1.0, seed=seed)

    def full():  # in closed form, and counted as n
        u.grad = torch.from_numpy(diagonal * u.numpy() - target)

    def batch():
        u.grad = torch.from_numpy(scale * diagonal * u.numpy() - offset)

    # Algorithm 2's guarantee is for the resolvent at u_k, which its inner iterates approach, so those count.
    while np.linalg.norm(diagonal * point - target) > METHODS[method]:
        rows = rng.choice(n, optimizer.batch_size, replace=False)
        scale, offset = scales[rows].mean(), offsets[rows].mean(0)
        optimizer.step(batch, full)
    return optimizer.sample_evaluations


def main():
    trials, rows = Trials("exponent", trial), []
    trials.prepare([{"method": method, "n": n} for method in METHODS for n in SIZES], SEEDS)
    figure = Figure(figsize=(5.5, 3.8), layout="constrained")
    axes = figure.subplots()
    for method in METHODS:
        costs = [np.median(trials.over({"method": method, "n": n}, SEEDS)) for n in SIZES]
        exponent = np.polyfit(np.log(SIZES), np.log(costs), 1)[0]
        rows.append([f"{method}, to {METHODS[method]:g}", *(f"{cost:.2g}" for cost in costs), f"**{exponent:.2f}**"])
        axes.loglog(SIZES, costs, "o-", label=f"{method}: exponent {exponent:.2f}")
    publish("exponent", table(["Evaluations", *(f"n = {n:,}" for n in SIZES), "Fitted exponent"], rows))
    axes.set(xlabel="n", ylabel="sample evaluations")
    axes.grid(alpha=0.3)
    axes.legend()
    figure.savefig(IMAGES / "exponent.png", dpi=90)


if __name__ == "__main__":
    main()
