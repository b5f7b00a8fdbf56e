"""Whether the rows that a small table's model hands over copy its people, by a count that shares no code with its test.

TABLES=FOLDER python -m benchmarks.tables.few_people
"""

import os
import statistics
from pathlib import Path

import numpy as np
import pandas as pd
import threadpoolctl

from benchmarks.common import Trials, publish, table
from benchmarks.tables.data import visits
from torch_vrhalpern.recipes import TableGAN

SEEDS = range(5)
TELLING = {
    "survey": list("abcdefgh"),
    "adult": ["age", "workclass", "education", "marital-status", "occupation", "sex", "hours-per-week"],
    "visits": ["born", "sex", "occupation"],
    "insurance": ["age", "sex", "bmi"],
}
"""For each table, columns that together single most people out."""


def given_and_unseen(name, people, rng):
    if name == "survey":
        frame = pd.DataFrame({question: rng.choice(list("ABCD"), 20_000) for question in TELLING[name]})
        frame["age"] = rng.integers(20, 80, len(frame))
    else:
        path = Path(os.environ["TABLES"], "insurance.csv" if name == "insurance" else "adult.csv")
        frame = pd.read_csv(path, skipinitialspace=True).sample(frac=1, random_state=rng)
    if name != "visits":
        return frame[:people].reset_index(drop=True), frame[people:]
    frame = visits(frame[:3000], rng)
    is_given = frame.ssn.isin(frame.ssn.unique()[:people])
    return frame[is_given], frame[~is_given]


def trial(name, people, seed, **settings):
    threadpoolctl.threadpool_limits(1)
    given, unseen = given_and_unseen(name, people, np.random.default_rng(seed))
    model = TableGAN(seed=seed, progress=False, **settings).fit(given)
    try:
        drawn = model.sample(5000)
    except ValueError:
        return None
    real, made, others = (pd.MultiIndex.from_frame(each[TELLING[name]]) for each in (given, drawn, unseen))
    is_earlier = "later ones copy" in model.report()["privacy"]
    return {"copies": made.isin(real).mean(), "chance": others.isin(real).mean(), "is_earlier": is_earlier}


def shares(results, name):
    found = [each[name] for each in results]
    return f"{statistics.mean(found):.2%} ({max(found):.2%})" if found else ""


if __name__ == "__main__":
    trials, rows = Trials("tables-few-people", trial), []
    for job in [{"name": name, "people": people} for name in TELLING for people in (60, 300)]:
        handed_over = list(filter(None, trials.over(job, SEEDS)))
        unprotected = trials.over(job | {"protect": False, "evaluations": 40_000}, SEEDS)
        counts = len(SEEDS) - len(handed_over), sum(each["is_earlier"] for each in handed_over)
        found = shares(handed_over, "copies"), shares(unprotected, "chance"), shares(unprotected, "copies")
        rows.append([*job.values(), *counts, *found])
    header = ["Table", "People", "Refused", "Earlier model", "Copies", "Unseen people", "A longer run, unprotected"]
    publish("tables-few-people", table(header, rows))
