"""A run's history, and `compare`."""

import csv
import math
import time
from pathlib import Path

import pytest
import torch
from game_helpers import Regression, Saddle, batches, rows
from helpers import curves

import torch_vrhalpern as vh


def true_residual(game):
    x, y = rows()
    w = game.w.detach()
    moved = w - x.T @ (x @ w - y) / len(x)
    return float((w - (game.resolvent(moved, 1.0) if game.resolvent else moved)).norm())


@pytest.mark.parametrize("build", [torch.optim.Adam, vh.VRHalpern, lambda groups: vh.Extragradient(groups, 0.05)])
def test_the_history_is_exact_from_the_start_and_measuring_is_free(build):
    game = Regression()
    truth, optimizer = {0: true_residual(game)}, build(game.param_groups())

    def note(step):
        truth[step] = true_residual(game)
        time.sleep(0.3 * (step == 1))

    began = time.perf_counter()
    result = vh.fit(game, optimizer, batches(), passes=12, on_step=note, progress=False)
    history = result.history
    assert history[0][:3] == (0, 0, 0) and len(history) >= 6 and 12 <= result.passes == history[-1].passes < 13
    assert [point.residual for point in history] == pytest.approx([truth[point.step] for point in history])
    assert result.passes == getattr(optimizer, "passes", result.steps / 16)
    assert 0 < history[-1].seconds == result.seconds < time.perf_counter() - began - 0.3


def test_passes_needs_a_data_set_and_shows_in_the_bar(capsys):
    game = Regression()
    with pytest.raises(ValueError, match="passes needs exact residuals"):
        vh.fit(game, torch.optim.Adam(game.parameters()), list(batches()), passes=3)
    vh.fit(game, vh.Extragradient(game.param_groups(), 0.05), batches(), 2)
    assert "64 passes" in capsys.readouterr().err


def test_a_study():
    starts = []

    def game():
        new = Regression(resolvent=vh.prox.L2Ball(1.0))
        starts.append(true_residual(new.apply(lambda _: torch.nn.init.normal_(new.w))))
        return new

    methods = {"ours": vh.VRHalpern, "../eg": lambda g: vh.Extragradient(g, 0.01), "again": vh.VRHalpern}
    study = vh.compare(game, batches(), methods, passes=40, seeds=2, out="study", progress=False)
    firsts = [run[0].residual for runs in study.histories.values() for run in runs.values()]
    assert firsts == pytest.approx(3 * [starts[2], starts[5]]) and starts[2] != starts[5]
    assert all(40 <= run[-1].passes < 42 for runs in study.histories.values() for run in runs.values())
    ours, again = ([point.residual for point in study.histories[name][1]] for name in ("ours", "again"))
    assert ours == again
    assert study.cost("ours", 1e-4)[0] < 40 and study.cost("../eg", 1e-4) == (math.inf, math.inf)
    assert str(study).splitlines()[2].count("not reached") == 3

    with Path("study/residuals.csv").open() as file:
        assert [
            float(r["residual"]) for r in csv.DictReader(file) if (r["optimizer"], r["seed"]) == ("ours", "1")
        ] == ours
    assert [value for _, value in curves("study/ours/seed-1")["residual_by_passes/exact"]] == pytest.approx(ours)
    assert [path.name for path in Path().iterdir()] == ["study"] and Path("study/residuals.png").exists()
    by_passes = study.plot("figure.pdf").axes[0]
    assert by_passes.get_yscale() == "log" and len(by_passes.lines) == 3
    assert Path("figure.pdf").read_bytes().startswith(b"%PDF")

    with pytest.raises(FileExistsError, match="overwrite=True"):
        vh.compare(game, batches(), methods, out="study")
    vh.compare(
        game, batches(), {"ours": vh.VRHalpern}, passes=3, seeds=[1], out="study", overwrite=True, progress=False
    )
    assert len(list(Path("study").rglob("events.*"))) == 1


def test_a_run_that_diverges_costs_the_others_nothing(caplog):
    methods = {"sgd": lambda groups: torch.optim.SGD(groups, 10.0), "ours": vh.VRHalpern}
    study = vh.compare(Saddle, batches(), methods, passes=30, seeds=1, progress=False)
    assert str(study).splitlines()[1].endswith("diverged") and "'sgd' diverged" in caplog.text
    assert study.plot().axes[0].get_ylim()[1] <= 1000 * study.histories["ours"][0][0].residual


@pytest.mark.parametrize(
    ("game", "methods", "words"),
    [
        (Saddle(), {"ours": vh.VRHalpern}, "Pass its class"),
        (lambda shared=Saddle(): shared, {"ours": vh.VRHalpern}, "with new parameters"),  # noqa: B008
        (Saddle, {"ours": vh.VRHalpern(Saddle().param_groups())}, "functions of the groups"),
    ],
)
def test_what_would_carry_over_between_runs_is_refused(game, methods, words):
    with pytest.raises(TypeError, match=words):
        vh.compare(game, batches(), methods)
