"""A network on Adult under a fairness constraint: `fit` with VRHalpernSOAP, beside Cooper, for the same batches.

python -m benchmarks.convex.network
"""

import functools
import statistics
import time

import cooper
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from benchmarks.common import REPORTED_SEEDS, Trials, halved_and_doubled, publish, spread, table
from benchmarks.convex import problems
from torch_vrhalpern import ConstrainedGame, VRHalpernSOAP, fit

BOUND, EPOCHS, BATCH_SIZE, TRAINING_ROWS = 0.02, 5, 256, 30_000


@functools.cache
def splits():
    inputs, labels, men = (column.float() for column in problems.adult())
    order = torch.randperm(len(inputs), generator=torch.Generator().manual_seed(0))
    parts = [(inputs[rows], labels[rows], men[rows]) for rows in order.tensor_split([TRAINING_ROWS])]
    return [(x, y, men / men.mean() - (1 - men) / (1 - men.mean())) for x, y, men in parts]


def excess(scores, labels, signs):
    """Its mean is how much more often men are given a high income, less the bound."""
    return signs * scores[:, 0].sigmoid() - BOUND


class _Problem(cooper.ConstrainedMinimizationProblem):
    def __init__(self):
        super().__init__()
        multiplier = cooper.multipliers.DenseMultiplier(num_constraints=1)
        self.gap = cooper.Constraint(cooper.ConstraintType.INEQUALITY, multiplier=multiplier)

    def compute_cmp_state(self, model, batch):
        scores = model(batch[0])
        state = cooper.ConstraintState(violation=excess(scores, *batch[1:]).mean()[None])
        return cooper.CMPState(loss=problems.logistic(scores, batch[1]).mean(), observed_constraints={self.gap: state})


def by_cooper(model, loader, lr, dual_lr):
    """Adam and gradient ascent. Both rates fall to zero over the second half, as ours do."""
    problem, steps = _Problem(), EPOCHS * len(loader)
    pair = torch.optim.Adam(model.parameters(), lr), torch.optim.SGD(problem.dual_parameters(), dual_lr, maximize=True)
    optimizer = cooper.optim.AlternatingDualPrimalOptimizer(problem, *pair)
    falling = [torch.optim.lr_scheduler.LambdaLR(each, lambda step: min(1, 2 - 2 * step / steps)) for each in pair]
    for _ in range(EPOCHS):
        for batch in loader:
            optimizer.roll(compute_cmp_state_kwargs={"model": model, "batch": batch})
            for schedule in falling:
                schedule.step()


def by_fit(model, loader, lr=3e-3, dual_lr=None):
    game = ConstrainedGame(model, problems.logistic, inequalities={"gap": excess})
    groups = game.param_groups(multipliers={"lr": dual_lr} if dual_lr else {})
    optimizer = VRHalpernSOAP(groups, lr, role="model", total_steps=EPOCHS * len(loader))
    fit(game, optimizer, loader, EPOCHS, progress=False)


def trial(method, seed, **rates):
    torch.manual_seed(seed)
    training, test = splits()
    model = nn.Sequential(nn.Linear(training[0].shape[1], 64), nn.ReLU(), nn.Linear(64, 1))
    start = time.process_time()
    {"fit": by_fit, "cooper": by_cooper}[method](model, DataLoader(TensorDataset(*training), BATCH_SIZE, True), **rates)
    result = {"seconds": time.process_time() - start}
    with torch.no_grad():
        for name, (inputs, labels, signs) in ("training", training), ("test", test):
            scores = model(inputs)
            result[f"{name} loss"] = float(problems.logistic(scores, labels).mean())
            result[f"{name} gap"] = float(excess(scores, labels, signs).mean()) + BOUND
    return result


def main():
    trials, moves = Trials("constrained", trial), dict.fromkeys(("lr", "dual_lr"), halved_and_doubled)

    def tuned(**start):
        return trials.search(start, moves, lambda r: r["test loss"] + 5 * max(0, r["training gap"] - BOUND))

    methods = {
        "`fit`, with the default rates": {"method": "fit"},
        "`fit`, with the multipliers' lr at 0.03": {"method": "fit", "dual_lr": 0.03},
        "`fit`, tuned": tuned(method="fit", lr=3e-3, dual_lr=0.03),
        "Cooper, tuned": tuned(method="cooper", lr=4e-3, dual_lr=0.2),
    }
    rows = []
    for name, settings in methods.items():
        results = trials.over(settings, REPORTED_SEEDS)
        label = f"{name} (lr {settings['lr']:g}, dual lr {settings['dual_lr']:g})" if "lr" in settings else name
        cells = [
            spread((result[key] for result in results), ".3f") for key in ("training gap", "test gap", "test loss")
        ]
        rows.append([label, *cells, f"{statistics.median(result['seconds'] for result in results):.1f}"])
    publish("convex-network", table(["Method", "Gap in training", "Held-out gap", "Held-out loss", "Seconds"], rows))


if __name__ == "__main__":
    main()
