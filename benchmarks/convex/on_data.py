"""`solve` with its defaults against CVXPY, SLSQP, L-BFGS and Cooper, on one thread each.

Name the tables to run, or none for all: small, large, cooper.
"""

import math
import multiprocessing
import resource
import statistics
import sys
import time
from pathlib import Path
from typing import NamedTuple

import threadpoolctl
import torch

from benchmarks.common import publish, spread, table
from benchmarks.convex import peers, problems
from torch_vrhalpern import ConstrainedGame, QuadraticSaddle, WorstGroupGame, solve

PEER_MEMORY = 10 * 2**30
HEADER = ["Problem", "Seconds", "Epochs", "Peer", "Its seconds", "Ours over its time"]
HEADER += ["Our objective minus its"]


class Ours(NamedTuple):
    seconds: float
    epochs: float
    residual: float
    objective: float


def measures(problem, weights, opponent):
    """The residual and the objective at any solver's point, by our game's own operator."""
    if isinstance(problem, QuadraticSaddle):
        x = torch.as_tensor(weights)
        return math.nan, float(x @ problem.P @ x / 2 + (problem.A @ x - problem.q).relu().sum())
    (game, data), parts = problem, []
    values = [weights] if opponent is None else [weights, opponent]
    groups = game.param_groups()
    for group, value in zip(groups, values):
        group["params"][0].data.copy_(torch.as_tensor(value).view_as(group["params"][0]))
    game.full_closure(torch.utils.data.DataLoader(data, 4096))()
    for group in groups:
        point, gradient = group["params"][0].detach(), group["params"][0].grad
        parts.append((point - group["prox"](point - gradient, 1.0) if "prox" in group else gradient).flatten())
    with torch.no_grad():
        penalty = groups[0]["prox"].weight / 2 * game.model.weight.square().sum()
        if isinstance(game, WorstGroupGame):
            loss = game.group_losses(data).max()
        else:
            loss = game.loss(game.model(data.tensors[0]), data.tensors[1]).mean()
    return float(torch.cat(parts).norm()), float(loss + penalty)


def ours(build, seeds=3, tol=1e-6):
    """The run with the median time."""
    runs = []
    for seed in range(seeds):
        problem, start = build(), time.perf_counter()
        result = solve(*problem if isinstance(problem, tuple) else [problem], tol=tol, seed=seed, progress=False)
        seconds = time.perf_counter() - start
        assert result.converged, result.message
        if isinstance(problem, QuadraticSaddle):
            objective = measures(problem, result.solution["x"], None)[1]
        else:
            opponent = result.solution.get("multipliers" if isinstance(problem[0], ConstrainedGame) else "mixture")
            objective = measures(problem, result.solution["model.weight"], opponent)[1]
        runs.append(Ours(seconds, result.epochs, result.residual, objective))
    return sorted(runs)[seeds // 2]


def _in_child(pipe, function):
    inherited = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (inherited + PEER_MEMORY,) * 2)
    try:
        found = function()
        if found[2] < 1:  # the first call of a quick solver is not its fastest
            found = sorted((function() for _ in range(3)), key=lambda each: each[2])[1]
        pipe.send(found)
    except MemoryError:
        pipe.send("out of memory")
    except peers.cp.SolverError:
        pipe.send("failed")


def limited(function, seconds):
    """What a peer returns, or why it did not."""
    receiver, sender = multiprocessing.Pipe(duplex=False)
    child = multiprocessing.get_context("fork").Process(target=_in_child, args=(sender, function))
    child.start()
    sender.close()
    try:
        return receiver.recv() if receiver.poll(seconds) else f"> {seconds:.0f}"
    except EOFError:  # native code aborts when an allocation fails
        return "out of memory"
    finally:
        child.kill()


def compare(name, build, solvers, seeds=3, tol=1e-6):
    """A row for each peer. One that has a list of settings gets the first that reaches `tol`, and only its time."""
    our = ours(build, seeds, tol)
    lead = [name, f"{our.seconds:.3g}", f"{our.epochs:,.0f}"]
    for peer, attempts in solvers.items():
        for attempt in attempts:
            found = limited(attempt, max(60, 10 * our.seconds))
            if isinstance(found, str):
                cells = [found, "", ""]
                break
            residual, objective = measures(build(), *found[:2])
            cells = [f"{found[2]:.3g}", f"**{our.seconds / found[2]:.2g}**", f"{our.objective - objective:.0e}"]
            if not residual > tol:
                break
        print(*lead, peer, *cells, flush=True)
        yield [*lead, peer, *cells]
        lead = [""] * len(lead)


def worst_group(name, data, seeds=3, tol=1e-6):
    tolerances = [tol**2 * 10.0**power for power in (2, 1, 0, -1, -2)]
    solvers = {
        "SLSQP": [lambda each=each: peers.slsqp_worst_group(*data, each) for each in tolerances],
        "CVXPY": [lambda: peers.cvxpy_worst_group(*data)],
    }
    return compare(name, lambda: problems.worst_group(*data), solvers, seeds, tol)


def machine(name, data):
    solvers = {"CVXPY": [lambda: peers.cvxpy_support_vector_machine(*data)]}
    return compare(name, lambda: problems.support_vector_machine(*data), solvers)


def ridge(name, data, weight):
    attempts = [lambda each=each: peers.lbfgs(*data, weight, each) for each in (1e-7, 5e-8, 2e-8, 1e-8)]
    return compare(name, lambda: problems.ridge_logistic(*data, weight), {"L-BFGS": attempts}, seeds=1)


def fair(name, data):
    columns = problems.fair(*data)[1].tensors
    return compare(name, lambda: problems.fair(*data), {"CVXPY": [lambda: peers.cvxpy_fair(*columns)]})


def small():
    crime = problems.crime()
    rows = [
        *worst_group("Worst group, breast cancer", problems.breast_cancer()),
        *worst_group("The same in raw units", problems.breast_cancer(standardise=False)),
        *machine("Support vector machine, breast cancer, raw units", problems.breast_cancer(standardise=False)[:2]),
        *worst_group("Worst group, 24,000 x 197", problems.four_garments()),
        *fair("Fairness on Adult", problems.adult()),
        *worst_group("Worst group, COMPAS, 6,167 x 406", problems.compas()),
        *worst_group("Worst class, wine, 178 x 14", problems.wine()),
        *fair("Fairness, credit cards, 30,000 x 32", problems.credit_cards()),
        *compare(
            "Least squares with equalities, crime, 1,993 x 146",
            lambda: problems.unbiased(*crime),
            {"CVXPY": [lambda: peers.cvxpy_unbiased(*crime)]},
        ),
        *machine("Support vector machine, German credit, 1,000 x 60", problems.german_credit()),
    ]
    publish("convex-small", table(HEADER, rows))


def large():
    rows = [
        *ridge("Ridge 1e-4, ten classes, images of unit norm", problems.fashion(unit_norm=True), 1e-4),
        *ridge("Ridge 1e-3, ten classes, pixels from 0 to 1", problems.fashion(), 1e-3),
        *worst_group("Worst class, to 1e-4", (*problems.fashion(), problems.fashion()[1]), seeds=1, tol=1e-4),
    ]
    publish("convex-large", table(HEADER, rows))


def cooper():
    rows = [
        *against_cooper("Standardised", problems.adult(), adam_lr=0.04, sgd_lr=1),
        *against_cooper("Raw", problems.adult(standardise=False), adam_lr=1e-5, sgd_lr=1e-10),
    ]
    header = ["Adult", "Method", "Settings", "Residual", "Over ours", "Our objective minus its"]
    publish("convex-cooper", table(header, rows))


def against_cooper(units, data, adam_lr, sgd_lr):
    """From the given rates on, both move by factors of two until no neighbour is better."""
    our, columns = ours(lambda: problems.fair(*data)), problems.fair(*data)[1].tensors

    def measured(method, batch_size, rates, seed):
        found = peers.cooper_fair(columns, our.seconds, method, *rates, batch_size, seed)
        residual, objective = measures(problems.fair(*data), *found[:2])
        return residual if math.isfinite(residual) else math.inf, objective

    yield [f"{units}, after {our.seconds:.1f} s", "`solve`", "", f"{our.residual:.1e}", "1", ""]
    starts = {("adam", None): (adam_lr, 0.003), (0.9, None): (sgd_lr, 0.1), ("adam", 1024): (adam_lr, 0.003)}
    for (method, batch_size), best in starts.items():
        tried = {}
        while new := [rates for rates in _around(best) if rates not in tried]:
            tried |= {rates: measured(method, batch_size, rates, seed=100)[0] for rates in new}
            best = min(tried, key=tried.get)
        residuals, objectives = zip(*(measured(method, batch_size, best, seed) for seed in range(3)))
        name = "Adam" if method == "adam" else f"Nesterov's momentum {method}"
        name += ", full batches" if batch_size is None else f", batches of {batch_size:,} and falling rates"
        ratio, gap = statistics.median(residuals) / our.residual, our.objective - statistics.median(objectives)
        rates = "lr {:g}, dual lr {:g}".format(*best)
        yield ["", f"Cooper, {name}", rates, spread(residuals, ".1e"), f"**{ratio:.2g}**", f"{gap:.0e}"]


def _around(rates):
    lr, dual_lr = rates
    return [rates, (lr / 2, dual_lr), (lr * 2, dual_lr), (lr, dual_lr / 2), (lr, dual_lr * 2)]


if __name__ == "__main__":
    torch.set_num_threads(1)
    threadpoolctl.threadpool_limits(1)
    for part in small, cooper, large:
        if part.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            part()
