"""What each part of VRHalpernCurvature contributes, from which n pairs save time, and `solve`'s memory. One thread.

Name the tables to run, or none for all: memory, ablations, sizes.
"""

import contextlib
import functools
import math
import resource
import statistics
import sys
import time
from unittest import mock

import torch

from benchmarks.common import publish, table
from benchmarks.convex import problems
from torch_vrhalpern import solve
from torch_vrhalpern.optim._curvature import step
from torch_vrhalpern.optim._curvature.metric import Metric, PlayerMetric
from torch_vrhalpern.problems import _sampling_plan
from torch_vrhalpern.problems._game import by_newton, preparing

BUDGET = 2000  # epochs


@contextlib.contextmanager
def sampling(fewest_batches):
    """Newton's method is left out."""
    plan = functools.partial(_sampling_plan.plan_sampling, fewest_batches=fewest_batches)
    with mock.patch.object(preparing, "plan_sampling", plan), newton_up_to("_MOST_ENTRIES_WITH_KINKS", 0):
        yield


def newton_up_to(limit, value):
    return mock.patch.object(by_newton, limit, value)


def options(**given):
    optimizer = functools.partial(_sampling_plan.VRHalpernCurvature, **given)
    return mock.patch.object(_sampling_plan, "VRHalpernCurvature", optimizer)


@contextlib.contextmanager
def scalar_metric():
    """Each player's metric is its largest eigenvalue. That is estimated on few samples, to cost little."""
    build = step.Builder.build

    def scalar(builder, damping, old, operator):
        metric, blocks = build(builder, damping, None, operator), []
        for block in metric.blocks:
            top = torch.linalg.matrix_norm(block.scale[:, None] * block.basis * block.eigenvalues.sqrt(), 2)
            ones = torch.ones_like(block.scale)
            blocks.append(PlayerMetric(top * ones, ones.diag(), ones))
        return Metric(metric.players, blocks)

    with mock.patch.object(step.Builder, "build", scalar), options(curvature_samples=512):
        yield


def plain_batches():
    """Between refreshes, the estimate is the batch's own mean."""
    evaluate = step.CurvatureStep._evaluate

    def without_page(work, refresh, pair):
        estimate = evaluate(work, refresh, pair)
        if estimate.is_exact:
            return estimate
        gradients = [param.grad for param in work._space.params]  # which the pair has left
        return estimate._replace(value=work._flat.operator(gradients, work._point))

    return mock.patch.object(step.CurvatureStep, "_evaluate", without_page)


def median_run(build, change, seeds=3):
    """Seconds, epochs and residual. A run that does not converge is not repeated."""
    runs = []
    for seed in range(seeds):
        problem, start = build(), time.perf_counter()
        with change():
            result = solve(*problem, tol=1e-6, seed=seed, max_epochs=BUDGET, progress=False)
        runs.append((time.perf_counter() - start, result.epochs, result.residual))
        print(*runs[-1], result.method, flush=True)
        if not result.converged:
            break
    return [statistics.median(column) for column in zip(*runs)]


def cell(seconds, epochs, residual, timed=True):
    time = f", {seconds:.2g} s" if timed else ""
    return f"{epochs:,.0f} epochs{time}" if residual <= 1e-6 else f"ends at {residual:.0e}"


def ablations():
    builders = {
        "Worst group, 24,000 x 197": lambda: problems.worst_group(*problems.four_garments()),
        "Fairness on Adult": lambda: problems.fair(*problems.adult()),
        "Bilinear on simplices, 20,000 x 60": problems.zero_sum_game,
    }
    variants = {
        "All parts": contextlib.nullcontext,
        "A scalar metric for each player": scalar_metric,
        "Full passes in place of PAGE": lambda: sampling(math.inf),
        "Plain batches between refreshes": plain_batches,
        "No anchor": lambda: options(anchor=False),
    }
    with sampling(0):
        rows = [
            [name, *(cell(*median_run(b, change), timed=False) for b in builders.values())]
            for name, change in variants.items()
        ]
    publish("convex-ablations", table(["To 1e-6", *builders], rows))


def sizes():
    rows = []
    for n in 1_000, 10_000, 100_000, 300_000, 1_000_000:
        data = problems.synthetic(n)
        build = functools.partial(problems.worst_group, *data)
        full, pairs = (median_run(build, functools.partial(sampling, fewest)) for fewest in (math.inf, 0))
        newton = median_run(build, functools.partial(newton_up_to, "_MOST_NUMBERS", math.inf))
        choice = "Newton's" if "Newton" in solve(*build(), tol=0.1, progress=False).method else "pairs"
        rows.append(
            [f"{n:,}", cell(*full), cell(*pairs), f"**{pairs[0] / full[0]:.2f}**", f"{newton[0]:.2g} s", choice]
        )
    header = ["n", "Full passes", "PAGE pairs", "Pairs' time over full", "Newton's method", "`solve` takes"]
    publish("convex-sizes", table(header, rows))


def memory():
    """It runs first, since it reads the whole process's peak."""
    inputs, labels = problems.fashion()
    solve(*problems.worst_group(inputs, labels, labels), tol=1e-4, progress=False)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    row = ["Worst class", f"{peak:.2f}", f"{inputs.nbytes / 1e9:.2f}"]
    publish("convex-memory", table(["GB", "The process's peak", "The data, of that"], [row]))


if __name__ == "__main__":
    torch.set_num_threads(1)
    for part in memory, ablations, sizes:
        if part.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            part()
