"""What the benchmarks share: running trials on every core, remembering them, and printing tables."""

import json
import multiprocessing
import os
import statistics
from pathlib import Path

import torch

CACHE = Path(os.environ.get("VRHALPERN_BENCH_CACHE", Path(__file__).parent / ".cache"))
IMAGES = Path(__file__).parents[1] / "docs" / "images"
TUNING_SEEDS, REPORTED_SEEDS = (100, 101), (0, 1, 2, 3, 4)


def _work(job):
    function, settings = job
    torch.set_num_threads(1)
    return settings, function(**settings)


class Trials:
    """Runs `function(**settings)` once for each distinct settings. A rerun continues from the cache."""

    def __init__(self, name, function):
        CACHE.mkdir(exist_ok=True)
        self.function, self.path = function, CACHE / f"{name}.jsonl"
        lines = self.path.read_text().splitlines() if self.path.exists() else []
        self.done = dict(map(json.loads, lines))
        self.pool = multiprocessing.get_context("spawn").Pool(int(os.environ.get("JOBS", os.cpu_count())))

    def run(self, jobs):
        new = {self._key(job): job for job in jobs if self._key(job) not in self.done}
        for settings, result in self.pool.imap_unordered(_work, [(self.function, job) for job in new.values()]):
            self.done[self._key(settings)] = result
            with self.path.open("a") as file:
                print(json.dumps([self._key(settings), result]), file=file)
        return [self.done[self._key(job)] for job in jobs]

    def over(self, settings, seeds):
        return self.run([settings | {"seed": seed} for seed in seeds])

    def prepare(self, many, seeds):
        self.run([settings | {"seed": seed} for settings in many for seed in seeds])

    def tune(self, grids, losses, finalists=2):
        """For each method and each loss, the best settings: the whole grid on one seed, and the best few on both."""
        first = TUNING_SEEDS[:1]
        self.prepare([settings for grid in grids.values() for settings in grid], first)
        short = {
            (method, name): sorted(grid, key=lambda s: loss(self.over(s, first)[0]))[:finalists]
            for method, grid in grids.items()
            for name, loss in losses.items()
        }
        self.prepare([settings for grid in short.values() for settings in grid], TUNING_SEEDS)
        return {
            key: min(grid, key=lambda s: sum(map(losses[key[1]], self.over(s, TUNING_SEEDS))))
            for key, grid in short.items()
        }

    @staticmethod
    def _key(settings):
        return json.dumps(settings, sort_keys=True)


def spread(values, form=".3g"):
    """The median, and the range in brackets."""
    values = list(values)
    return f"{statistics.median(values):{form}} [{min(values):{form}}, {max(values):{form}}]"


def table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def publish(name, text):
    """Print a table, and put it between its markers in the docs, where each figure stands once."""
    print(f"\n{name}\n{text}", flush=True)
    start, end = f"<!-- {name} -->\n", f"<!-- end of {name} -->"
    for page in IMAGES.parent.glob("*.md"):
        before, found, rest = page.read_text().partition(start)
        if found:
            page.write_text(f"{before}{start}{text}\n{end}{rest.partition(end)[2]}")
