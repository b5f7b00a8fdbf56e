"""What the table job costs from the command line, on all cores: Adult, and a million rows. It draws table.png.

TABLES=FOLDER python -m benchmarks.tables.cost
"""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.common import IMAGES, publish, table


def measured(*words):
    """The seconds and the peak memory of a command, with its start and its scores."""
    start = time.perf_counter()
    process = subprocess.Popen([sys.executable, "-m", "torch_vrhalpern", *map(str, words)])
    _, status, usage = os.wait4(process.pid, 0)
    assert status == 0
    return [f"{time.perf_counter() - start:.0f}", f"{usage.ru_maxrss * 1024 / 1e9:.2f}"]


def write_a_million(source, path):
    """Rows of the widest table, drawn again, with their amounts changed so that few are the same."""
    frame, rng = pd.read_csv(source), np.random.default_rng(0)
    for start in range(0, 1_000_000, 50_000):
        rows = frame.sample(50_000, replace=True, random_state=rng)
        amounts = rows.filter(like="AMT")
        rows[amounts.columns] = (amounts * rng.uniform(0.9, 1.1, (len(rows), 1))).round().astype(int)
        rows.to_csv(path, mode="a", header=start == 0, index=False)


if __name__ == "__main__":
    tables = Path(os.environ["TABLES"])
    with tempfile.TemporaryDirectory() as scratch:
        large, adult, run = (Path(scratch, name) for name in ("large.csv", "adult", "run"))
        write_a_million(tables / "default.csv", large)
        commands = {
            "Training on all of Adult": ["train", "gan", "--data", tables / "adult.csv", "--out", adult],
            "Training on a million rows of 24 columns": ["train", "gan", "--data", large, "--out", run],
            "Sampling a million of those, as CSV": ["sample", run, "--count", 10**6, "--out", run / "rows.csv"],
        }
        results = [[name, *measured(*words)] for name, words in commands.items()]
        shutil.copy(adult / "samples.png", IMAGES / "table.png")
    publish("tables-cost", table(["", "Seconds", "Peak memory, GB"], results))
