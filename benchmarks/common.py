"""What the benchmarks share: running trials on every core, remembering them, and printing tables."""

import json
import multiprocessing
import os
import statistics
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import torch

CACHE = Path(os.environ.get("VRHALPERN_BENCH_CACHE", Path(__file__).parent / ".cache"))
IMAGES = Path(__file__).parents[1] / "docs" / "images"
TUNED = Path(__file__).parent / "tuned.json"
TUNING_SEEDS, REPORTED_SEEDS = (100, 101), (0, 1, 2, 3, 4)


def _work(job):
    function, settings = job
    torch.set_num_threads(1)
    torch.accelerator.is_available = lambda: False  # the figures are those of one core, and the trainers would leave it
    return settings, function(**settings)


class Trials:
    """Runs `function(**settings)` once for each distinct settings. A rerun continues from the cache.

    Several threads may ask at once, which keeps every core busy while each follows its own search.
    """

    def __init__(self, name, function):
        CACHE.mkdir(exist_ok=True)
        self.name, self.function, self.path = name, function, CACHE / f"{name}.jsonl"
        lines = self.path.read_text().splitlines() if self.path.exists() else []
        self.done = dict(map(json.loads, lines))
        self.pool = multiprocessing.get_context("spawn").Pool(int(os.environ.get("JOBS", os.cpu_count())))
        self._started, self._lock = {}, threading.RLock()

    def run(self, jobs):
        keys = [self._key(job) for job in jobs]
        with self._lock:
            for key, job in zip(keys, jobs):
                if key not in self.done and key not in self._started:
                    self._started[key] = self.pool.apply_async(_work, [(self.function, job)], callback=self._keep)
        for key in keys:
            if key in self._started:
                self._started[key].get()
        return [self.done[key] for key in keys]

    def _keep(self, outcome):
        settings, result = outcome
        self.done[self._key(settings)] = result
        with self.path.open("a") as file:
            print(json.dumps([self._key(settings), result]), file=file)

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
        if finalists == 1:
            return {key: grid[0] for key, grid in short.items()}
        self.prepare([settings for grid in short.values() for settings in grid], TUNING_SEEDS)
        return {
            key: min(grid, key=lambda s: sum(map(losses[key[1]], self.over(s, TUNING_SEEDS))))
            for key, grid in short.items()
        }

    def search(self, start, moves, loss, finalists=2):
        """The best settings near `start`, on a grid that grows until all neighbours of the best have been tried.

        Every point runs on one tuning seed, and the best few on both. `moves` maps a setting to a function from its
        value to the neighbouring values.
        """
        return self.remembered(start, lambda: self._search(start, moves, loss, finalists))

    def remembered(self, question, find):
        """What `find()` gave when it last ran, from tuned.json. With RETUNE=1 it runs again."""
        key = f"{self.name} {self._key(question)}"
        if os.environ.get("RETUNE") or key not in self._tuned():
            found = find()
            with self._lock:
                lines = (f"{json.dumps(k)}: {json.dumps(v)}" for k, v in sorted((self._tuned() | {key: found}).items()))
                TUNED.write_text("{\n" + ",\n".join(lines) + "\n}\n")
        return self._tuned()[key]

    def _tuned(self):
        with self._lock:
            return json.loads(TUNED.read_text())

    def _search(self, start, moves, loss, finalists):
        tried, best = [start], start
        while True:
            neighbours = [best | {name: value} for name, move in moves.items() for value in move(best[name])]
            new = [settings for settings in neighbours if settings not in tried]
            if not new and len(tried) > 1:
                return best
            tried += new
            best = self.tune({"": tried}, {"": loss}, finalists)["", ""]

    @staticmethod
    def _key(settings):
        return json.dumps(settings, sort_keys=True)


def halved_and_doubled(value):
    return [value / 2, value * 2]


def among(*values):
    """Moves to the next of these values, either way."""
    return lambda value: [other for other in values if abs(values.index(other) - values.index(value)) == 1]


def side_by_side(function, items):
    """{item: function(item)}, each in a thread."""
    items = list(items)
    with ThreadPoolExecutor(len(items)) as threads:
        return dict(zip(items, threads.map(function, items)))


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
    for page in IMAGES.parent.rglob("*.md"):
        before, found, rest = page.read_text().partition(start)
        if found:
            page.write_text(f"{before}{start}{text}\n{end}{rest.partition(end)[2]}")
