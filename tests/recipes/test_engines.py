"""The compiled loop against the torch optimizers, and the paper's experiments against known values."""

import csv
import importlib.util
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import curves

from torch_vrhalpern import MatrixGame, QuadraticSaddle, cli, prox
from torch_vrhalpern.problems import ouyang_xu, policeman_and_burglar
from torch_vrhalpern.recipes.reproduce import _engines as engines
from torch_vrhalpern.recipes.reproduce._finite_sum import METHODS, FiniteSum, Method
from torch_vrhalpern.recipes.reproduce._traces import game_methods, program_methods, trace

RNG = np.random.default_rng(0)
A = RNG.normal(size=(5, 7)) / 3


def saddle(prox_x, prox_y):
    return QuadraticSaddle(
        A, P=np.eye(7), Q=np.eye(5), p=np.linspace(-1, 2, 7), q=np.ones(5), prox_x=prox_x, prox_y=prox_y
    )


PROBLEMS = {
    "square game": (policeman_and_burglar(9, "signed"), "uniform"),
    "importance": (MatrixGame(A), "importance"),
    "sparse": (ouyang_xu(30), "uniform"),
    "box and l1": (saddle(prox.Box(-0.2, torch.linspace(0, 1, 7)), prox.L1(0.3)), "uniform"),
    "balls": (saddle(prox.L1Ball(1.0), prox.L2Ball(0.5)), "importance"),
    "ridge": (saddle(prox.NonNegative(), prox.SquaredL2(0.5)), "uniform"),
}


@pytest.mark.parametrize("name", METHODS)
@pytest.mark.parametrize("problem", PROBLEMS)
def test_the_compiled_loop_follows_the_optimizers(name, problem):
    restart = "adaptive" if "Halpern" in name or "Anchored" in name else None
    method = Method(name, 1.0 if name == "InexactHalpern" else 0.1, restart, inner_lr=0.08, inner_factor=1.0)
    problem, sampling = PROBLEMS[problem]
    start = torch.full((sum(problem.A.shape),), 0.1)
    slow, fast = (
        kind(FiniteSum(problem, method, sampling, 4), start) for kind in (engines.TorchEngine, engines.CompiledEngine)
    )
    for epochs in (10, 130):
        slow.advance(epochs), fast.advance(epochs)
        torch.testing.assert_close(fast.point, slow.point, rtol=0, atol=1e-10)
        assert (fast.steps, fast.samples, fast.restarts) == (slow.steps, slow.samples, slow.restarts)
    assert not restart or problem.Q is None or fast.restarts > 0


def test_the_quadratic_program_is_stored_sparse_and_the_game_dense():
    for problem, sparse in (ouyang_xu(), True), (policeman_and_burglar(50), False):
        engine = engines.start_engine(problem, Method("VRHalpern", 0.1), torch.zeros(sum(problem.A.shape)))
        assert engine._matrix.sparse == sparse


@pytest.mark.parametrize("sampling", ["uniform", "importance"])
def test_sampled_operators_are_unbiased(sampling):
    terms, u = FiniteSum(MatrixGame(A), Method("VRExtragradient", 1.0), sampling, 0), np.linspace(0, 1, 12)
    drawn = terms.draw(100_000).ravel()
    np.testing.assert_allclose(
        (u * terms.weights)[drawn] @ terms.columns[drawn] / 1e5, np.r_[u[7:] @ A, -A @ u[:7]], atol=0.02
    )
    if sampling == "importance":
        np.testing.assert_allclose(1 / terms.weights[7:], np.square(A).sum(1) / np.square(A).sum())


def test_the_quadratic_program_is_the_papers():
    problem = ouyang_xu()
    solution = torch.linalg.solve(problem._jacobian(), -torch.cat([problem.p, problem.q]))
    assert solution.norm() == pytest.approx(1639.13, abs=0.01)
    assert torch.linalg.matrix_norm(problem._jacobian(), 2) == pytest.approx(0.809, abs=1e-3)


@pytest.mark.parametrize(("method", "expected"), [("EG", (3.453, 3.252)), ("EAG", (3.309, 0.2304))])
def test_deterministic_baselines_match_an_independent_implementation(method, expected):
    curve = dict(trace(ouyang_xu(), program_methods(200)[method], 20_000))
    assert (curve[2000], curve[20_000]) == pytest.approx(expected, rel=5e-4)


def test_extragradient_on_the_classic_game():
    game = policeman_and_burglar()
    assert trace(game, game_methods(game.A)["EG"], 5000)[-1][1] == pytest.approx(0.0147, abs=1e-4)


def test_restarts_reach_1e_9_on_the_quadratic_program():
    plain, restarted = (trace(ouyang_xu(), Method("VRHalpern", 0.3, r), 100_000)[-1][1] for r in (None, "adaptive"))
    assert restarted < 1e-9 and 0.02 < plain < 0.06


def test_without_numba_torch_does_the_work_and_says_so_once(monkeypatch, caplog):
    def run():
        engine = engines.start_engine(
            saddle(None, None), Method("Extragradient", 0.01), torch.zeros(sum(saddle(None, None).A.shape))
        )
        engine.advance(20)
        return engine.players()

    expected, find = run(), importlib.util.find_spec
    monkeypatch.setattr(importlib.util, "find_spec", lambda name, *rest: None if name == "numba" else find(name, *rest))
    engines.have_numba.cache_clear()
    try:
        results = [run() for _ in range(2)]
    finally:
        engines.have_numba.cache_clear()
    torch.testing.assert_close(results[1], expected, rtol=0, atol=1e-10)
    assert caplog.text.count("faster with numba") == 1


def test_reproduce_writes_the_picture_the_table_and_the_curves():
    assert cli.main(["reproduce", "--out", "r", "--game-epochs", "20", "--program-epochs=30", "--form", "signed"]) == 0
    with open("r/figure1.csv") as file:
        rows = list(csv.DictReader(file))
    assert len({(row["problem"], row["method"]) for row in rows}) == 10
    last = curves("r/curves/Algorithm 2")["residual_by_epochs/quadratic_program"][-1]
    assert last[1] == pytest.approx(float(rows[-1]["residual"]), rel=1e-6)
    assert Path("r/figure1.png").stat().st_size > 10_000
    assert cli.main(["reproduce", "--out", "r"]) == 1


def test_without_a_folder_for_numbas_cache_the_loop_runs_uncached():
    code = "from torch_vrhalpern.recipes.reproduce import _kernels; assert _kernels._compile(lambda x: -x)(1) == -1"
    environment = os.environ | {"NUMBA_CACHE_LOCATOR_CLASSES": "ZipCacheLocator"}  # which serves no plain file
    subprocess.run([sys.executable, "-c", code], env=environment, check=True)
