"""Runs that are sized in minutes. The clock is a fake one, which moves only with the work that is done."""

import json
import shutil
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch
import yaml
from helpers import assert_same

from torch_vrhalpern import cli
from torch_vrhalpern.recipes import GanConfig, train_gan
from torch_vrhalpern.recipes._run import budget, plots, reports, request
from torch_vrhalpern.recipes.gan._game import Gan
from torch_vrhalpern.recipes.gan.pictures import _scores
from torch_vrhalpern.recipes.robust._games import AdversarialTraining

pytestmark = pytest.mark.usefixtures("quick_scores")
RING = ["gan", "--data", "ring", "--hidden", "4"]


@pytest.fixture
def clock(monkeypatch):
    """A step takes `clock.step` seconds, and ends by calling `clock.watch`."""
    clock = SimpleNamespace(now=0.0, step=1.0, watch=lambda step: None)
    for module in budget, request, reports:
        monkeypatch.setattr(module, "time", SimpleNamespace(monotonic=lambda: clock.now))
    monkeypatch.setattr(_scores, "SAMPLES", 500)  # these three only save real time
    monkeypatch.setattr(plots, "scatter", lambda sets: torch.zeros(3, 4, 4))
    monkeypatch.setattr(plots, "residual_plot", lambda *_: b"")
    for kind in Gan, AdversarialTraining:

        def ticking(game, step, original=kind.update_average):
            clock.now += clock.step
            clock.watch(step)
            original(game, step)

        monkeypatch.setattr(kind, "update_average", ticking)
    return clock


def train(*words):
    assert cli.main(["train", *map(str, words)]) == 0


def saved(folder):
    return torch.load(Path(folder, "checkpoint.pt"), weights_only=True)


def steps(folder):
    return json.loads(Path(folder, "metrics.json").read_text())["steps"]


@pytest.mark.parametrize(
    "words",
    [
        RING,
        [*RING, "--optimizer", "extra-adam"],
        ["gan", "--data", "table.csv", "--hidden", "4"],
        ["robust", "--hidden", "4", "--optimizer", "sgd", "--test_attack_steps", "1"],
    ],
    ids=" ".join,
)
def test_a_run_fills_its_minutes_fades_and_repeats_exactly_on_a_slower_machine(clock, words):
    Path("table.csv").write_text("age,height\n" + "".join(f"{i % 7},{i % 11}\n" for i in range(60)))
    train(*words, "--minutes", 1, "--out", "a")
    assert 58 <= clock.now <= 62
    config = yaml.safe_load(Path("a/config.yaml").read_text())
    assert config["minutes"] is None and saved("a")["metadata"]["settings"]["evaluations"] == config["evaluations"]
    group = saved("a")["optimizers"][0]["param_groups"][0]
    assert group["total_steps"] == steps("a") if "total_steps" in group else group["lr"] <= 0.02 * 0.05
    clock.step = 3.0
    train(words[0], "--config", "a/config.yaml", "--out", "b")
    assert_same(saved("a")["game"], saved("b")["game"])


def test_the_step_of_another_optimizer_falls_in_a_line_over_the_second_half():
    adam = torch.optim.Adam([torch.zeros(1)], lr=2.0)
    fading, rates = budget.Fading([adam]), []
    for done in range(8):
        fading.prepare(done, 10 * done, budget=80)
        rates.append(adam.param_groups[0]["lr"])
    assert rates == pytest.approx([2, 2, 2, 2, 1.5, 1, 0.5, 0.04])


@pytest.mark.parametrize("stop", [15, 45])
def test_a_killed_run_resumes_to_the_same_end(clock, stop):
    """Its length is chosen near step 27. Both ways of resuming repeat the minutes, as users will."""
    train(*RING, "--minutes", 1, "--checkpoint_every", 10, "--out", "whole")

    def kill(step):
        if step == stop:
            raise RuntimeError("killed")

    clock.watch, config = kill, GanConfig(data="ring", hidden=4, minutes=1, checkpoint_every=10)
    with pytest.raises(RuntimeError, match="killed"):
        train_gan(config, "a", progress=False)
    shutil.copytree("a", "b")
    clock.watch, clock.step = lambda step: None, 1.0 if stop < 27 else 5.0
    train_gan(config, "a", resume=True, progress=False)
    train(*RING, "--minutes", 1, "--out", "b", "--resume")
    for folder in "a", "b":
        assert_same(saved(folder)["game"], saved("whole")["game"])


def test_more_minutes_on_a_resume_count_those_already_spent(clock):
    train(*RING, "--minutes", 1, "--out", "a")
    train("gan", "--minutes", 1.5, "--out", "a", "--resume")
    assert 88 <= steps("a") <= 92


def test_a_faded_run_that_gets_more_minutes_takes_full_steps_at_once(clock):
    train(*RING, "--minutes", 0.25, "--checkpoint_every", 20, "--out", "a")
    ends = []
    clock.watch = lambda step: step == 21 and ends.append(saved("a")["optimizers"][0]["param_groups"][0]["total_steps"])
    train("gan", "--minutes", 1, "--out", "a", "--resume")
    assert ends == [None]


def test_a_resume_without_the_fade_takes_full_steps(clock):
    train(*RING, "--optimizer", "extra-adam", "--optimizer.lr", 0.002, "--evaluations", 640, "--fade", "--out", "a")
    assert saved("a")["optimizers"][0]["param_groups"][0]["lr"] < 0.001
    train("gan", "--evaluations", 1280, "--fade", "false", "--out", "a", "--resume")
    assert saved("a")["optimizers"][0]["param_groups"][0]["lr"] == 0.002


def test_slow_scores_are_paid_for_out_of_the_minutes_and_samples_come_before_them(clock, monkeypatch):
    def slow(scorer, pieces, original=_scores.Scorer.__call__):
        assert Path("a/samples.png").exists()
        clock.now += 5
        return original(scorer, pieces)

    shown = []
    monkeypatch.setattr(_scores.Scorer, "__call__", slow)
    clock.watch = lambda step: shown.append(clock.now) if Path("a/samples.png").exists() else None
    train(*RING, "--minutes", 5, "--out", "a")
    assert shown[0] < 15 and 270 <= clock.now <= 302


def test_epochs_end_a_timed_run_sooner_and_it_still_fades(clock):
    train(*RING, "--batch_size", 512, "--minutes", 10, "--epochs", 2, "--out", "a")
    assert steps("a") == saved("a")["optimizers"][0]["param_groups"][0]["total_steps"] == 64


def test_the_worst_group_solver_stops_at_its_minutes(monkeypatch):
    ticks = iter(range(10**6))
    for module in budget, request:
        monkeypatch.setattr(module, "time", SimpleNamespace(monotonic=lambda: next(ticks)))
    assert (
        cli.main(["train", "robust", "--model", "worst-group", "--tol", "1e-12", "--minutes", "0.2", "--out", "a"]) == 3
    )
    assert 8 <= steps("a") <= 12


@pytest.mark.parametrize("minutes", [0, -1, float("nan"), float("inf")])
def test_bad_minutes(minutes):
    with pytest.raises(ValueError, match="minutes must be"):
        GanConfig(minutes=minutes)
