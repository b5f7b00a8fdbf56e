"""solve() beside HiGHS and PDLP, and the compiled loop beside the torch optimizers. Everything runs on one thread.

python -m benchmarks.convex.matrix_games [loop] [500] [1500]
"""

import os

os.environ["OMP_NUM_THREADS"] = "1"

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import torch

from benchmarks.common import publish, table
from torch_vrhalpern import MatrixGame, solve
from torch_vrhalpern.problems import policeman_and_burglar
from torch_vrhalpern.recipes.reproduce._engines import CompiledEngine, TorchEngine
from torch_vrhalpern.recipes.reproduce._finite_sum import FiniteSum
from torch_vrhalpern.recipes.reproduce._traces import game_methods

LIMIT = {500: 10, 1500: 60}  # seconds for each peer


def families(m):
    rng, grid = np.random.default_rng(0), np.linspace(0, 1, m)
    left, right = (np.linalg.qr(rng.normal(size=(m, m)))[0] for _ in range(2))
    return {
        "policeman, classic": policeman_and_burglar(m, "classic").A.numpy(),
        "policeman, signed": policeman_and_burglar(m, "signed").A.numpy(),
        "Gaussian": rng.normal(size=(m, m)),
        "rectangular, m/2 x 2m": rng.random((m // 2, 2 * m)),
        "singular values 1/i^2": m * (left / np.arange(1, m + 1) ** 2) @ right,
        "smooth kernel": np.exp(-30 * (grid[:, None] - grid) ** 2),
        "scaled over 4 decades": rng.normal(size=(m, m)) * np.outer(*10 ** rng.uniform(-1, 1, (2, m))),
    }


def peer(name, path, limit):
    """In a process of its own: OR-Tools and SciPy each bring their own HiGHS."""
    command = [sys.executable, "-m", "benchmarks.convex.matrix_peers", name, path, str(limit)]
    return json.loads(subprocess.run(command, capture_output=True, text=True, check=True).stdout.splitlines()[-1])


def compare(m):
    rows = []
    solve(MatrixGame(np.eye(50) + 0.1 * np.tri(50)))  # the first call starts torch's libraries
    for name, A in families(m).items():
        start = time.process_time()
        ours = solve(MatrixGame(A), tol=1e-6)
        seconds = time.process_time() - start
        with tempfile.TemporaryDirectory() as folder:
            np.save(path := Path(folder, "game.npy"), A)
            # A peer is stopped once it can no longer be the faster of HiGHS's two.
            interior = peer("highs-ipm", path, LIMIT[m])
            simplex = peer("highs-ds", path, interior["seconds"] if interior["solved"] else LIMIT[m])
            pdlp = peer("pdlp", path, min(LIMIT[m] / 3, 10))
        solved = [result for result in (interior, simplex) if result["solved"]]
        # A peer that was stopped clearly sooner than the other finished gives only a lower bound.
        best = min((interior, simplex), key=lambda r: r["seconds"] * (1 if r["solved"] else 1.15))
        difference = min((abs(ours.value - result["value"]) for result in solved), default=None)
        if not ours.converged or (difference or 0) > 2e-6:
            raise SystemExit(f"{name}: {ours.message} The value differs from HiGHS's by {difference}.")
        cells = [f"{r['seconds']:.2g}" if r["solved"] else f"> {r['seconds']:.2g}" for r in (simplex, interior, pdlp)]
        faster = f"**{'' if best['solved'] else '> '}{best['seconds'] / seconds:.1f}**"
        rows.append([name, f"{seconds:.2g}", *cells, faster, "" if difference is None else f"{difference:.0e}"])
        print(rows[-1], flush=True)
    header = [f"m = {m}, seconds", "`solve`", "HiGHS simplex", "HiGHS interior", "PDLP", "Times faster than HiGHS"]
    publish(f"solver-{m}", table([*header, "Values differ by"], rows))


def loop():
    game, rows = policeman_and_burglar(), []
    for label in ("Algorithm 2", "VR-EG"):
        rates = []
        for kind, epochs in (TorchEngine, 30), (CompiledEngine, 2000):
            engine = kind(FiniteSum(game, game_methods(game.A)[label], "uniform", 0), torch.full((1000,), 1 / 500))
            engine.advance(2)
            steps, start = engine.steps, time.process_time()
            engine.advance(epochs)
            rates.append((engine.steps - steps) / (time.process_time() - start))
        rows.append([label, f"{rates[0]:,.0f}", f"{rates[1]:,.0f}", f"**{rates[1] / rates[0]:.0f}**"])
    publish("compiled-loop", table(["Steps a second, m = 500", "torch", "Compiled", "Ratio"], rows))


if __name__ == "__main__":
    for part in sys.argv[1:] or ["loop", "500", "1500"]:
        loop() if part == "loop" else compare(int(part))
