"""Untuned VRHalpern against tuned extragradient, with and without Anderson's acceleration, on twelve games."""

import contextlib
import itertools
import math
import statistics
import time
from collections import deque
from unittest import mock

import torch
from torch.utils.data import DataLoader, TensorDataset

from benchmarks.common import Trials, among, publish, side_by_side, table
from benchmarks.convex.games import HELD_OUT, TUNED_ON, ZeroSum, load
from torch_vrhalpern import VRHalpern, estimate_lipschitz, fit
from torch_vrhalpern.optim._tuned import step as tuned_step

SEEDS, BATCH_SIZE = (0, 1, 2), 64
MOST, MOST_IN_TUNING = 20_000, 2000  # passes

WITHOUT = {
    "the anchor's pull": lambda: mock.patch.object(tuned_step, "halpern_weight", lambda _: 0.0),
    "the mixing": lambda: mock.patch.object(tuned_step.TunedStep, "_mixture", _only_note_circling),
    "PAGE": contextlib.nullcontext,
}


def _only_note_circling(self, now, mixture=tuned_step.TunedStep._mixture):
    mixture(self, now)


class Operator:
    """F and the resolvent on one flat vector, by plain autograd on all the rows at once."""

    def __init__(self, game, columns):
        self.game, self.columns, self.params = game, columns, list(game.vectors.values())
        self.start = torch.cat([param.detach().flatten() for param in self.params])
        self.sizes = [param.numel() for param in self.params]
        self.resolvents = [game.resolvents().get(name) for name in game.vectors]

    def __call__(self, point):
        for param, part in zip(self.params, point.split(self.sizes)):
            param.data = part.view(param.shape)
        if isinstance(self.game, ZeroSum):
            first, second = torch.autograd.grad(self.game.payoff(self.columns).mean(), self.params)
            return torch.cat([first, -second])
        losses = zip(self.game.losses(self.columns).values(), self.params)
        return torch.cat([torch.autograd.grad(loss.mean(), p, retain_graph=True)[0].flatten() for loss, p in losses])

    def resolved(self, point, step):
        if not any(self.resolvents):
            return point
        parts = zip(self.resolvents, point.split(self.sizes))
        return torch.cat([resolvent(part, step) if resolvent else part for resolvent, part in parts])

    def residual(self, point, value):
        return float((point - self.resolved(point - value, 1.0)).norm())


def extragradient(game, columns, step, memory, most):
    """With a memory, Anderson's acceleration (type II) of the extragradient map, before its last resolvent."""
    operator = Operator(game, columns)
    step /= estimate_lipschitz(game, DataLoader(TensorDataset(*columns)), batch_size=len(columns[0]))
    point, images, moves = operator.start, deque(maxlen=memory + 1), deque(maxlen=memory + 1)
    first, least, began = operator.residual(point, operator(point)), 1.0, time.perf_counter()
    for passes in itertools.count(1, 2):
        value = operator(point)
        reached = operator.residual(point, value) / first
        least = min(least, reached)
        if passes >= most or not 1e-6 < reached < 1e6:
            break
        image = point - step * operator(operator.resolved(point - step * value, step))
        if memory:
            images.append(image)
            moves.append(operator.resolved(image, step) - point)
        if len(moves) > 1:
            changes = torch.stack(list(moves))[:-1] - moves[-1]
            gram = changes @ changes.T
            weights = torch.linalg.solve(gram + torch.diag(1e-8 * gram.diagonal() + 1e-300), -changes @ moves[-1])
            image = image + weights @ (torch.stack(list(images))[:-1] - image)
        point = operator.resolved(image, step)
    return {"passes": passes, "seconds": time.perf_counter() - began, "reached": least if reached < 1e6 else 1.0}


def ours(game, columns, fraction, without):
    operator = Operator(game, columns)
    first = operator.residual(operator.start, operator(operator.start.clone()))
    rows = len(columns[0]) if without == "PAGE" else BATCH_SIZE
    loader, began = DataLoader(TensorDataset(*columns), rows, shuffle=True), time.perf_counter()
    optimizer = VRHalpern(game.param_groups())
    with WITHOUT.get(without, contextlib.nullcontext)():
        result = fit(game, optimizer, loader, tol=fraction * first, passes=2000, progress=False)
    seconds = time.perf_counter() - began
    assert not optimizer.found_non_monotone
    operator = Operator(game.double(), [each.double() if each.is_floating_point() else each for each in columns])
    reached = operator.residual(operator.start, operator(operator.start)) / first  # apart from the optimizer's own
    return {"passes": result.passes, "seconds": seconds, "reached": reached, "step": result.seconds / result.steps}


def trial(name, seed, step=None, memory=0, most=MOST_IN_TUNING, float32=False, repeats=1, without=None):
    torch.optim.SGD([torch.zeros(1)]).step()  # torch's own imports are not timed
    torch.manual_seed(seed)
    game, columns = load(name, torch.float32 if float32 else torch.float64, repeats)
    if step is not None:
        return extragradient(game, columns, step, memory, most)
    return ours(game, columns, 1e-5 if float32 else 1e-6, without)


def expected_passes(result):
    """A run that was cut short is extrapolated at its mean rate."""
    return result["passes"] * max(1.0, math.log(1e-6) / min(-1e-9, math.log(result["reached"] or 1e-300)))


def tuned(trials, name, memory):
    moves = {"step": lambda step: [round(step * 2**power, 4) for power in (-1, -0.5, 0.5, 1)]}
    if memory:
        moves["memory"] = among(5, 10, 20, 40, 80, 160)
    found = trials.remembered(
        [name, memory], lambda: _search(trials, {"name": name, "step": 0.9, "memory": memory}, moves)
    )
    return trials.over(found | {"most": MOST}, SEEDS[:1])[0] | found


def _search(trials, best, moves):
    """Extragradient draws nothing, so it is tuned on the very run that is reported."""
    while True:
        near = [best, *(best | {key: value} for key, move in moves.items() for value in move(best[key]))]
        costs = [expected_passes(each) for each in trials.run([settings | {"seed": 0} for settings in near])]
        if min(costs) >= 0.99 * costs[0]:
            return best
        best = near[costs.index(min(costs))]


def median(trials, name, **settings):
    results = trials.over({"name": name, **settings}, SEEDS)
    return {key: statistics.median(result[key] for result in results) for key in results[0]}


def shown(result, key="passes", fraction=1e-6):
    number = f"{result[key]:,.0f}" if key == "passes" else f"{result[key]:.2g}"
    return number if result["reached"] <= 1.1 * fraction else f"> {number}"


def ratio(runs, names, other, key):
    """A baseline that was cut short makes it an upper bound."""
    mean = statistics.geometric_mean(runs[name]["ours"][key] / runs[name][other][key] for name in names)
    return f"**{'< ' * any(runs[name][other]['reached'] > 1e-6 for name in names)}{mean:.2g}**"


def main():
    trials = Trials("untuned", trial)

    def all_runs(name):
        return {
            "ours": median(trials, name),
            "float32": median(trials, name, float32=True),
            "rows": median(trials, name, repeats=10),
            "plain": tuned(trials, name, 0),
            "anderson": tuned(trials, name, 20),
            **{part: median(trials, name, without=part) for part in WITHOUT if name in TUNED_ON},
        }

    runs = side_by_side(all_runs, TUNED_ON | HELD_OUT)
    header = ["Passes", "Extragradient", "With Anderson", "Seconds", "Extragradient", "With Anderson"]
    for marker, names in ("untuned", TUNED_ON), ("untuned-held-out", HELD_OUT):
        rows = [
            [
                name,
                *(
                    shown(runs[name][method], key)
                    for key in ("passes", "seconds")
                    for method in ("ours", "plain", "anderson")
                ),
            ]
            for name in names
        ]
        means = [
            each
            for key in ("passes", "seconds")
            for each in ("", *(ratio(runs, names, other, key) for other in ("plain", "anderson")))
        ]
        publish(marker, table(["Game", *header], [*rows, ["Ours over it, geometric mean", *means]]))
    rows = [
        [
            name,
            shown(run["ours"]),
            shown(run["float32"], fraction=1e-5),
            shown(run["rows"]),
            f"{1e3 * run['ours']['step']:.2f}",
        ]
        + [shown(run[part]) if part in run else "" for part in WITHOUT]
        for name, run in runs.items()
    ]
    header = [
        "Game",
        "Passes",
        "float32, to 1e-5",
        "Ten times the rows",
        "A step, ms",
        *(f"Without {part}" for part in WITHOUT),
    ]
    publish("untuned-parts", table(header, rows))


if __name__ == "__main__":
    main()
