"""The six public tables, and their splits."""

from pathlib import Path

import numpy as np
import pandas as pd
from faker import Faker

from benchmarks.common import CACHE

TARGETS = {
    "adult": "income",
    "default": "default-payment-next-month",
    "king": "price",
    "taxis": "tip",
    "magic": "class",
    "insurance": "charges",
}
"""Each table's column to predict. The last two tables were kept out of all tuning."""

FLAGS = {"taxis": {"person": "none"}}
"""The one flag that a run asks about: trips from one zone agree on their borough, as a person's rows might."""

SMALL = {"300 rows of adult": "income", "visits of 200 people": "income"}


def visits(people, rng):
    """About six for each of Adult's people, who get an invented name, number and date of birth, and a typical cost."""
    faker = Faker()
    faker.seed_instance(int(rng.integers(10**6)))
    people = people[["age", "sex", "occupation", "education", "income"]].copy()
    people["name"], people["ssn"] = zip(*((faker.unique.name(), faker.unique.ssn()) for _ in people.index))
    days = 365 * people.pop("age") + rng.integers(365, size=len(people))
    people["born"], people["cost"] = (
        pd.Timestamp("2024-01-01") - pd.to_timedelta(days, "D"),
        rng.normal(size=len(people)),
    )
    rows = people.loc[people.index.repeat(1 + rng.poisson(5, len(people)))].reset_index(drop=True)
    rows["cost"] = np.exp(5 + 0.5 * rows.cost + 0.5 * rng.normal(size=len(rows))).round(2)
    return rows.assign(pulse=rng.normal(72, 10, len(rows)).round())


def split(folder, name, seed):
    """Three quarters of the rows for training, and the rest held out. The small tables have many more held out."""
    if name in SMALL:
        training, held_out = split(folder, "adult", seed)
        if name.startswith("300"):
            return training[:300], held_out[:3000]
        rows = visits(training[:1200], np.random.default_rng(seed))
        is_training = rows.ssn.isin(rows.ssn.unique()[:200])
        return rows[is_training], rows[~is_training]
    times = ["pickup", "dropoff"] if name == "taxis" else False
    frame = pd.read_csv(Path(folder, f"{name}.csv"), skipinitialspace=True, parse_dates=times)
    frame = frame.iloc[np.random.default_rng(seed).permutation(len(frame))]
    cut = 3 * len(frame) // 4
    return frame[:cut].reset_index(drop=True), frame[cut:].reset_index(drop=True)


def samples_path(table, method):
    (CACHE / "tables").mkdir(parents=True, exist_ok=True)
    return CACHE / "tables" / f"{table}-{method}.csv"
