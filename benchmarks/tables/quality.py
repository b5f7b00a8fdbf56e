"""The table recipe on six public tables: its scores, Adam at equal seconds, the controls, and other synthesisers.

TABLES=FOLDER python -m benchmarks.tables.quality [defaults] [protections] [adam] [controls] [peers]

The folder holds adult.csv and the others. PEERS names the Python of an environment with ctgan, arfpy and sdmetrics.
"""

import json
import os
import statistics
import subprocess
import sys
from pathlib import Path

import pandas as pd

from benchmarks.common import TUNING_SEEDS, Trials, publish, side_by_side, spread, table
from benchmarks.tables import data
from benchmarks.tables.trial import scores_of, task_of, trial

SEEDS = (0, 1, 2)
AGAINST_ADAM = ("adult", "magic", "taxis", "insurance")
CONTROLLED = ("magic", "taxis")
AGAINST_PEERS = ("adult", "magic", "insurance")
TUNING = {"table": "adult", "seconds": 50, "seed": TUNING_SEEDS[0]}  # as long as the runs that chose our defaults
PEERS = {"ctgan": "CTGAN", "tvae": "TVAE", "arf": "ARF"}


def median(results, name):
    return statistics.median(result[name] for result in results)


def ours(trials, name):
    return trials.over({"table": name}, SEEDS)


def real_scores(table, seed):
    training, held_out = data.split(os.environ["TABLES"], table, seed)
    return scores_of(task_of(table, training).table.schema, training, held_out)


def defaults(trials):
    rows, floors = [], Trials("tables-real", real_scores)
    jobs = {name: {"table": name} for name in data.TARGETS}
    jobs["taxis, with zones as people"] = {"table": "taxis", "person": None}
    for name, results in side_by_side(lambda name: trials.over(jobs[name], SEEDS), jobs).items():
        real = floors.over({"table": jobs[name]["table"]}, SEEDS)
        detector, nearness = (spread((each[score] for each in results), ".3f") for score in ("detector", "nearness"))
        utility = f"{median(results, 'utility'):.3f} / {median(real, 'utility'):.3f}"
        error, seconds = f"{median(results, 'column_error'):.2%}", f"{median(results, 'seconds'):.0f}"
        rows.append([name, detector, f"{median(real, 'detector'):.3f}", error, utility, nearness, seconds])
    header = ["Table", "Detector", "Real rows'", "Column error", "Utility / real rows'", "Nearness", "Seconds"]
    publish("tables-defaults", table(header, rows))


def protections(trials):
    """Also on a table of 300 rows and on one of recurring people, which have more seeds as they are noisy."""
    rows = []
    trials.prepare([{"table": name, "protect": False} for name in data.TARGETS], SEEDS)
    for name in [*data.TARGETS, *data.SMALL]:
        seeds = SEEDS if name in data.TARGETS else range(10)
        both = [trials.over({"table": name} | change, seeds) for change in ({}, {"protect": False})]
        cells = [
            " / ".join(f"{median(results, score):{form}}" for results in both)
            for score, form in WITH_AND_WITHOUT.items()
        ]
        rows.append([name, *cells, " / ".join(str(sum(each["leaks"] for each in results)) for results in both)])
    header = ["With / without", "Detector", "Utility", "Membership AUC", "By distance alone", "Seconds", "Alarms"]
    publish("tables-protections", table(header, rows))


WITH_AND_WITHOUT = {"detector": ".3f", "utility": ".3f", "membership": ".3f", "by_distance": ".3f", "seconds": ".0f"}


def adam_settings(lr, share, beta1, penalty):
    optimizer = {"name": "alternating-adam", "lr": lr, "beta1": beta1}
    return {"optimizer": optimizer, "critic_lr_ratio": share, "r1_r2": penalty}


def tuned_adam(trials):
    """Each setting in turn moves for as long as that helps, so the best is at no edge of what was tried."""
    best = {"lr": 2e-3, "share": 1.0, "beta1": 0.5, "penalty": 0.2}
    moves = {
        "lr": lambda value: [value / 2, value * 2],
        "beta1": lambda value: [each for each in (0.0, 0.5, 0.8) if each != value],
        "share": lambda value: [value / 2, value * 2],
        "penalty": lambda value: [value / 4, value * 4],
    }
    for name, move in moves.items():
        while True:
            near = [best, *(best | {name: value} for value in move(best[name]))]
            found = [each["detector"] for each in trials.run([TUNING | adam_settings(**each) for each in near])]
            if min(found) == found[0]:
                break
            best = near[found.index(min(found))]
    return best


def adam(trials):
    best = trials.remembered(TUNING, lambda: tuned_adam(trials))

    def row(name):
        own = ours(trials, name)
        job = {"table": name, "seconds": round(median(own, "seconds"))}
        other = trials.over(job | adam_settings(**best), SEEDS)
        ratio = (median(own, "detector") - 0.5) / (median(other, "detector") - 0.5)
        detectors = (spread((each["detector"] for each in results), ".3f") for results in (own, other))
        steps = f"{median(own, 'steps'):,} / {median(other, 'steps'):,}"
        return [name, *detectors, f"{ratio:.2f}", steps, ", ".join(f"{value:g}" for value in best.values())]

    header = ["Detector", "`VRHalpernSOAP`", "Tuned Adam", "Our excess over 0.5, over Adam's", "Steps"]
    header.append("Adam's lr, critic's share, beta1, penalty")
    publish("tables-adam", table(header, side_by_side(row, AGAINST_ADAM).values()))


def controls(trials):
    changes = {"The defaults": {}, "No anchor": {"optimizer": {"anchor": False}}, "No penalty": {"r1_r2": 0.0}}
    trials.prepare([{"table": name} | change for name in CONTROLLED for change in changes.values()], SEEDS)
    rows = []
    for title, change in changes.items():
        results = (trials.over({"table": name} | change, SEEDS) for name in CONTROLLED)
        rows.append([title, *(spread((each["detector"] for each in some), ".3f") for some in results)])
    publish("tables-controls", table(["Detector", *CONTROLLED], rows))


def in_peers_environment(script, *arguments):
    command = [os.environ.get("PEERS", sys.executable), Path(__file__).with_name(script), *arguments]
    environment = os.environ | {"OMP_NUM_THREADS": "1"}
    return subprocess.run(command, env=environment, check=True, stdout=subprocess.PIPE, text=True).stdout


def peers(trials):
    rows = []
    for name in AGAINST_PEERS:
        training, held_out = data.split(os.environ["TABLES"], name, 0)
        schema, source = task_of(name, training).table.schema, data.samples_path(name, "training")
        training.to_csv(source, index=False)
        for method, title in {"ours": "**Ours**", **PEERS}.items():
            path = data.samples_path(name, method)
            if method == "ours":
                seconds = ours(trials, name)[0]["seconds"]
            else:
                if not path.exists():
                    in_peers_environment("peers.py", method, source, path)
                seconds = json.loads(path.with_suffix(".json").read_text())["seconds"]
            scores = scores_of(schema, training, held_out, pd.read_csv(path))
            own = [f"{scores[each]:{form}}" for each, form in SHOWN.items()]
            judged = json.loads(in_peers_environment("second_judge.py", source, path))
            rows.append([name, title, *own, *(f"{each:.3f}" for each in judged), f"{seconds:,.0f}"])
    header = ["Table", "", "Detector", "Column error", "Utility", "Nearness", "Shapes", "Pair trends", "Seconds"]
    publish("tables-peers", table(header, rows))


SHOWN = {"detector": ".3f", "column_error": ".1%", "utility": ".3f", "nearness": ".3f"}

if __name__ == "__main__":
    parts = {part.__name__: part for part in (defaults, protections, adam, controls, peers)}
    all_trials = Trials("tables", trial)
    for chosen_part in sys.argv[1:] or parts:
        parts[chosen_part](all_trials)
