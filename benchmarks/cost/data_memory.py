"""Peak memory of the trainers on a folder of colour pictures, and on one with ten times as many."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from PIL import Image

from benchmarks.common import publish, table

SIDE, COUNTS = 32, (5_000, 50_000)


def fill(folder, count):
    rng = np.random.default_rng(0)
    for number in range(count):
        path = folder / f"class {number % 10}" / f"{number}.png"
        path.parent.mkdir(parents=True, exist_ok=True)
        Image.fromarray(rng.integers(0, 256, (SIDE, SIDE, 3), np.uint8)).save(path, compress_level=0)


def peak(recipe, folder):
    """In MiB, and the seconds. A short run, with all its scoring."""
    command = ["train", recipe, "--data", folder / "data", "--out", folder / recipe, "--evaluations", "2000"]
    start = time.perf_counter()
    child = subprocess.Popen([sys.executable, "-m", "torch_vrhalpern", *command], stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(child.pid, 0)
    assert status == 0
    return usage.ru_maxrss / 1024, time.perf_counter() - start


if __name__ == "__main__":
    rows = []
    for count in COUNTS:
        with tempfile.TemporaryDirectory() as scratch:
            fill(Path(scratch, "data"), count)
            data = count * 3 * SIDE**2 / 2**20
            runs = [peak(recipe, Path(scratch)) for recipe in ("gan", "robust")]
        rows.append([f"{count:,}", f"{data:.0f}", *(f"{size - data:.0f} ({seconds:.0f} s)" for size, seconds in runs)])
    publish("data-memory", table(["Pictures", "Their bytes, MiB", "Beyond that, `train gan`", "`train robust`"], rows))
