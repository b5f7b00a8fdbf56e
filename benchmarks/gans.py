"""VRHalpernAdam against tuned baselines on GANs, at equal gradient evaluations.

python benchmarks/gans.py [fashion-mnist] [ring] [digits]
"""

import functools
import statistics
import sys
import time

import torch
from common import IMAGES, REPORTED_SEEDS, Trials, publish, spread, table
from matplotlib.figure import Figure

from torch_vrhalpern import NonFiniteError, VRHalpernAdam, fit
from torch_vrhalpern._runtime.vectors import move_toward
from torch_vrhalpern.recipes import GanConfig, OptimizerConfig
from torch_vrhalpern.recipes._data import load_data
from torch_vrhalpern.recipes.gan._scores import Scorer
from torch_vrhalpern.recipes.gan._trainer import set_up

OURS = "vrhalpern-adam"
BASELINES = ("adam", "alternating-adam", "extra-adam", "optimistic-adam")
TASKS = {
    "fashion-mnist": {"image_size": 14, "batch_size": 64, "evaluations": 300_000},
    "ring": {"batch_size": 128, "evaluations": 400_000},
    "digits": {"batch_size": 64, "evaluations": 200_000},
}
RATES = (3e-4, 1e-3, 2e-3, 4e-3, 1e-2)
# Averages that weight iterate j by j^power. The anchor has 20; the baselines take whichever of these tunes best.
POWERS = (8, 20, 60)
ABLATIONS = {
    "anchor's pull off": {"anchor_pull": 0.0},
    "PAGE correction off": {"variance_reduction": False},
    "PAGE correction on every step": {"correction_every": 1},
    "simultaneous updates": {"alternate": False},
}


@functools.cache
def data_and_scorer(task):
    data = load_data(task, image_size=TASKS[task].get("image_size"))
    return data, Scorer(data)


def trial(task, method, lr, seed, beta1=None, **options):
    data, score = data_and_scorer(task)
    config = GanConfig(seed=seed, optimizer=OptimizerConfig(method, lr, beta1), **TASKS[task])
    game, optimizers, loader = set_up(config, data)
    if options:
        optimizers = [VRHalpernAdam(game.param_groups(), lr, average=True, **options)]
    weights = list(game.generator.parameters())
    averages = {power: [p.detach().clone() for p in weights] for power in POWERS}
    snapshots, steps = [], config.evaluations // config.batch_size

    @torch.no_grad()
    def on_step(step):
        for power, average in averages.items():
            move_toward(average, weights, (power + 1) / (step + power))
        if step % (steps // 16) == 0:
            snapshots.append((step, [[w.clone() for w in each] for each in (weights, averages[20])]))

    start = time.process_time()
    try:
        result = fit(
            game, optimizers, loader, None, max_evaluations=config.evaluations, on_step=on_step, progress=False
        )
    except NonFiniteError:
        return {"diverged": True}
    seconds, cost = time.process_time() - start, result.sample_evaluations / result.steps
    scores = {"last": score(game.sample_pieces(10_000))}
    scores |= {str(power): score(game.sample_pieces(10_000, weights=average)) for power, average in averages.items()}
    if task == "fashion-mnist" and seed in REPORTED_SEEDS and not options:
        scores["curve"] = [
            [step * cost, *(score(game.sample_pieces(2000, weights=w))["frechet_distance"] for w in pair)]
            for step, pair in snapshots
        ]
    return scores | {"seconds": seconds}


def loss(result, weights):
    """Lower is better. On the ring a missing mode outweighs any precision."""
    if "diverged" in result:
        return float("inf")
    scores = result[weights]
    return (
        scores["frechet_distance"] if "frechet_distance" in scores else 9 - scores["modes"] - scores["within_3_sigma"]
    )


def averaged_loss(result):
    return min(loss(result, weights) for weights in ("last", *map(str, POWERS)))


def momenta(task, method):
    """On the ring our memory rises to 0.9, so the closest baseline may have that too."""
    return [0.0, 0.5, 0.9] if (task, method) == ("ring", "alternating-adam") else [0.0, 0.5]


def grids(task, methods, rates):
    return {
        method: [
            {"task": task, "method": method, "lr": lr} | ({} if method == OURS else {"beta1": beta1})
            for lr in rates
            for beta1 in ([None] if method == OURS else momenta(task, method))
        ]
        for method in methods
    }


def compare(trials, task, methods, rates):
    """Tune, then run the reported seeds. Returns (method, "last" or "averaged") -> settings, weights and results."""
    best = trials.tune(grids(task, methods, rates), {"last": lambda r: loss(r, "last"), "averaged": averaged_loss})
    trials.prepare(best.values(), REPORTED_SEEDS)
    chosen, rows = {}, []
    for (method, kind), settings in best.items():
        tuning = trials.over(settings, (100, 101))
        candidates = ["last"] if kind == "last" else ["last", *map(str, POWERS)]
        weights = min(candidates, key=lambda w: sum(loss(r, w) for r in tuning))
        results = trials.over(settings, REPORTED_SEEDS)
        chosen[method, kind] = settings, weights, results
        if task == "ring":
            modes = " ".join(str(r[weights]["modes"]) for r in results)
            cells = [modes, spread((100 * r[weights]["within_3_sigma"] for r in results), ".1f")]
        else:
            cells = [spread(loss(r, weights) for r in results), min(r[weights]["classes_covered"] for r in results)]
        shown = kind if weights == "last" else f"averaged, power {weights}"
        seconds = f"{statistics.median(r['seconds'] for r in results):.0f}"
        rows.append([shown, method, f"{settings['lr']:g}", settings.get("beta1", ""), *cells, seconds])
    measures = ["Modes, by seed", "Within 3 sigma, %"] if task == "ring" else ["Frechet distance", "Fewest classes"]
    rows.sort(key=lambda row: row[0] != "last")
    text = table(["Weights", "Method", "lr", "beta1", *measures, "Seconds"], rows)
    if task != "ring":
        medians = {key: statistics.median(loss(r, w) for r in results) for key, (_, w, results) in chosen.items()}
        ratios = [medians[OURS, k] / min(medians[m, k] for m in methods if m != OURS) for k in ("last", "averaged")]
        text += "\n\nOurs over the best baseline: **{:.2f}** for last weights, **{:.2f}** for averaged ones.".format(
            *ratios
        )
    publish(f"gan-{task}", text)
    return chosen


def ablate(trials, task, settings):
    variants = {"defaults": settings} | {name: settings | options for name, options in ABLATIONS.items()}
    trials.prepare(variants.values(), REPORTED_SEEDS)
    rows = [[name, spread(loss(r, "last") for r in trials.over(s, REPORTED_SEEDS))] for name, s in variants.items()]
    publish(f"ablation-{task}", table([f"VRHalpernAdam at lr {settings['lr']:g}", "Frechet distance"], rows))


def band(trials, chosen):
    """The median distance at each learning rate, with each method's other settings as tuned."""
    methods = (OURS, "alternating-adam")
    sweeps = {m: [chosen[m, "averaged"][0] | {"lr": lr} for lr in RATES] for m in methods}
    seeds = REPORTED_SEEDS[:3]
    trials.prepare([s for sweep in sweeps.values() for s in sweep], seeds)
    lines = [(OURS, "last"), ("alternating-adam", "last"), ("alternating-adam", "20")]
    values = {(m, w): [[loss(r, w) for r in trials.over(s, seeds)] for s in sweeps[m]] for m, w in lines}
    rows = [[f"{m}{'' if w == 'last' else ', averaged'}", *map(spread, v)] for (m, w), v in values.items()]
    publish("gan-band", table(["lr", *(f"{lr:g}" for lr in RATES)], rows))
    return {row[0]: [statistics.median(each) for each in v] for row, v in zip(rows, values.values())}


def draw(chosen, medians):
    figure = Figure(figsize=(13, 3.8), layout="constrained")
    last, averaged, rates = figure.subplots(1, 3)
    for axes, kind in (last, "last"), (averaged, "averaged"):
        for method in (OURS, *BASELINES):
            curves = torch.tensor([r["curve"] for r in chosen[method, kind][2]]).median(0).values
            column = 1 if kind == "last" or method == OURS else 2
            axes.plot(curves[:, 0] / 1000, curves[:, column], label=method, linewidth=2.5 if method == OURS else 1.2)
        axes.set(
            title=f"Baselines' {kind} weights", xlabel="thousands of sample evaluations", ylabel="Frechet distance"
        )
    for label, values in medians.items():
        rates.plot(RATES, values, "o-", label=label)
    rates.set(title="By learning rate", xlabel="lr", xscale="log")
    for axes in figure.axes:
        axes.set_yscale("log")
        axes.grid(alpha=0.3)
        axes.legend(fontsize=8)
    IMAGES.mkdir(exist_ok=True)
    figure.savefig(IMAGES / "gan-benchmark.png", dpi=80)


def main(tasks):
    trials = Trials("gans", trial)
    if "fashion-mnist" in tasks:
        chosen = compare(trials, "fashion-mnist", (OURS, *BASELINES), RATES[1:4])
        ablate(trials, "fashion-mnist", chosen[OURS, "last"][0])
        draw(chosen, band(trials, chosen))
    if "ring" in tasks:
        compare(trials, "ring", (OURS, *BASELINES), (3e-4, 1e-3, 3e-3))
    if "digits" in tasks:
        compare(trials, "digits", (OURS, "alternating-adam"), RATES[1:4])


if __name__ == "__main__":
    main(sys.argv[1:] or list(TASKS))
