"""The six public tables, and their splits."""

from pathlib import Path

import numpy as np
import pandas as pd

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


def split(folder, name, seed):
    """Three quarters of the rows for training, and the rest held out."""
    times = ["pickup", "dropoff"] if name == "taxis" else False
    frame = pd.read_csv(Path(folder, f"{name}.csv"), skipinitialspace=True, parse_dates=times)
    frame = frame.iloc[np.random.default_rng(seed).permutation(len(frame))]
    cut = 3 * len(frame) // 4
    return frame[:cut].reset_index(drop=True), frame[cut:].reset_index(drop=True)


def samples_path(table, method):
    (CACHE / "tables").mkdir(parents=True, exist_ok=True)
    return CACHE / "tables" / f"{table}-{method}.csv"
