import subprocess
import sys

import numpy as np
import pytest
import torch
from helpers import Duel, Loop, assert_same, curves, every_optimizer, flat, loader_of, make, regression_data
from torch import nn
from torch.optim import lr_scheduler
from torch.utils import data

import torch_vrhalpern as vh


def fit(*args, **options):
    return vh.fit(*args, progress=False, **options)


class Ridge(vh.GameModule):
    def __init__(self):
        super().__init__()
        self.w = nn.Parameter(torch.zeros(4, 1).double())

    def players(self):
        return {"w": self.w}

    def losses(self, batch):
        return {"w": (batch[0] @ self.w - batch[1]).square().sum(1) / 2 + self.w.square().sum() / 2}

    def gradient_norm(self):
        x, y = regression_data()
        return (x.T @ (x @ self.w - y) / len(x) + self.w).norm().item()


class Stream(data.IterableDataset):
    def __iter__(self):
        x, y = regression_data()
        return ((x[i] + 0.1 * torch.randn(4), y[i]) for i in torch.randperm(24))


@every_optimizer
def test_fit_is_the_plain_loop_and_logging_does_not_change_it(name):
    fitted, by_hand = Duel(), Duel()
    result = fit(fitted, make(name, fitted.param_groups()), loader_of(), 3, "run")
    optimizer = make(name, by_hand.param_groups())
    for batch in [*loader_of()] * 3:
        optimizer.step(by_hand.closure(batch), by_hand.full_closure(loader_of()))
    assert_same(flat(fitted), flat(by_hand))
    assert (result.epochs, result.steps, set(result.losses)) == (3, 12, {"first", "second"})


@pytest.mark.parametrize("kind", [torch.optim.Adam, torch.optim.LBFGS])
def test_stock_optimizers(kind):
    game = Ridge()
    result = fit(game, kind(game.parameters(), lr=0.1), loader_of(batch_size=24), 500, "run", tol=1e-3)
    assert result.converged and game.gradient_norm() <= 1e-3
    assert [step for step, _ in curves("run")["residual/exact"]] == list(range(result.steps + 1))
    assert "loss/w" in curves("run")


@pytest.mark.parametrize("name", ["VRHalpern", "VRFoRB", "InexactHalpern", "Extragradient", "VRHalpernAdam"])
def test_tol_stops_at_the_point_that_meets_it(name):
    game = Ridge()
    optimizer = make(name, game.param_groups(), lr=1.0 if "Inexact" in name else 0.1)
    result = fit(game, optimizer, loader_of(batch_size=24 if "Adam" in name else 6), 500, tol=0.05)
    assert result.converged and result.epochs < 500
    assert result.residual == pytest.approx(game.gradient_norm()) and result.residual <= 0.05


def test_importance_weights_are_applied():
    game, sampler = Ridge(), vh.ImportanceSampler(torch.arange(1.0, 25), seed=0)
    twin, copy = Ridge(), vh.ImportanceSampler(torch.arange(1.0, 25), seed=0)
    dataset = data.TensorDataset(*regression_data())
    loader = data.DataLoader(dataset, batch_sampler=sampler)
    fit(game, make("VRFoRB", game.param_groups(), batch_size=1), loader, 1)
    optimizer = make("VRFoRB", twin.param_groups(), batch_size=1)
    for indices in copy:
        optimizer.step(twin.closure(dataset[indices], copy.weights(indices)), twin.full_closure(loader))
    assert_same(flat(game), flat(twin))


def test_the_curves_read_back_with_true_values():
    game, truth, anchor_distance = Ridge(), {}, {}
    truth[0] = game.gradient_norm()

    def note(step):
        truth[step], anchor_distance[step] = game.gradient_norm(), game.w.norm().item()

    optimizer = make("VRHalpern", game.param_groups(), restart=None)
    result = fit(game, optimizer, loader_of(), 10, "run", log_every=1, on_step=note)
    logged = curves("run")
    exact, estimate = dict(logged["residual/exact"]), dict(logged["residual/estimate"])
    assert sorted([*exact, *estimate]) == list(range(41))
    assert exact == pytest.approx({step: truth[step] for step in exact}, rel=1e-6)
    assert dict(logged["method/anchor_distance"]) == pytest.approx(anchor_distance, rel=1e-6)
    assert [v for _, v in logged["residual_by_samples/exact"]] == list(exact.values())
    assert logged["residual_by_samples/exact"][-1][0] == result.sample_evaluations == optimizer.sample_evaluations
    assert dict(logged["method/estimator_error"]).keys() == exact.keys() - {0, 40}


@pytest.mark.parametrize("name", ["VRHalpern", "VRFoRB"])
@pytest.mark.parametrize("whole", [True, False])
def test_the_estimators_error_vanishes_just_when_the_batch_is_all_the_data(name, whole):
    loop = Loop(name)
    if whole:
        loop.rows = lambda: slice(0, 24)
    with vh.TensorBoardLogger("run", loop.optimizer):
        loop.run(30)
    logged = curves("run")
    assert (max(value for _, value in logged["method/estimator_error"]) < 1e-12) == whole
    assert {"residual/exact", "residual_by_samples/exact", "loss/loss"} <= logged.keys()


def test_a_logger_attached_in_one_line_is_flushed_when_the_program_fails():
    program = """
import torch, torch_vrhalpern as vh
u = torch.ones(4, requires_grad=True)
optimizer = torch.optim.SGD([u], 0.5)
vh.TensorBoardLogger("run", optimizer, every=1, batch_size=8)
for _ in range(3):
    optimizer.zero_grad(); (u.square().sum() / 2).backward(); optimizer.step()
raise SystemExit(7)
"""
    assert subprocess.run([sys.executable, "-c", program]).returncode == 7
    assert curves("run")["residual_by_samples/estimate"] == [(8, 2.0), (16, 1.0), (24, 0.5)]


def test_events_are_flushed_when_fit_fails():
    game = Duel()
    with pytest.raises(ZeroDivisionError):
        fit(
            game,
            make("VRHalpernAdam", game.param_groups()),
            loader_of(),
            3,
            "run",
            log_every=1,
            on_step=lambda s: 1 / (s - 5),
        )
    assert len(curves("run")["loss/first"]) == 5


class Augmented(data.Dataset):
    def __init__(self):
        self.x, self.y = regression_data()
        self.reads = 0

    def __len__(self):
        return 24

    def __getitem__(self, index):
        self.reads += 1
        return self.x[index] + 0.1 * torch.randn(4), self.y[index]


def test_a_batch_is_fetched_once_for_both_evaluations():
    game, dataset = Duel(), Augmented()
    result = fit(game, vh.VRHalpernAdam(game.param_groups()), data.DataLoader(dataset, 6), 1)
    assert (dataset.reads, result.sample_evaluations) == (24, 42)


RESUMABLE = {
    "shuffled": lambda: loader_of(shuffle=True),
    "own generator": lambda: loader_of(shuffle=True, generator=torch.Generator().manual_seed(5)),
    "fresh": lambda: data.DataLoader(Augmented(), batch_sampler=vh.FreshSampler(24, 6)),
    "workers": lambda: data.DataLoader(Augmented(), 6, shuffle=True, num_workers=2),
    "stream": lambda: data.DataLoader(Stream(), 6),
}


@pytest.mark.parametrize("loader", RESUMABLE)
@pytest.mark.parametrize("stop", [6, 8])
@pytest.mark.filterwarnings("ignore:This DataLoader will create")
def test_a_run_resumes_with_the_same_batches_coins_noise_and_curves(loader, stop):
    def run(folder, seed=0, **options):
        game = Duel(nn.BatchNorm1d(5), noise=0.1)
        torch.manual_seed(seed)
        np.random.seed(seed)
        name = "VRHalpern" if loader in ("shuffled", "fresh") else "VRHalpernAdam"
        optimizer = make(name, game.param_groups(), seed=None)
        scheduler = lr_scheduler.MultiStepLR(optimizer, [1, 2], 0.5)
        fit(game, optimizer, RESUMABLE[loader](), 3, folder, scheduler=scheduler, log_every=1, **options)
        return game.state_dict(), optimizer.state_dict(), curves(folder)

    with pytest.raises(ZeroDivisionError):
        run("broken", checkpoint_every=stop, on_step=lambda step: 1 / (step - 11))
    assert_same(run("broken", seed=1, resume=True), run("whole"))


def test_reduce_on_plateau_is_given_the_residual():
    game = Ridge()
    optimizer = make("VRHalpernAdam", game.param_groups())
    scheduler = lr_scheduler.ReduceLROnPlateau(optimizer)
    fit(game, optimizer, loader_of(), 2, scheduler=scheduler)
    assert scheduler.best == pytest.approx(game.gradient_norm())


def test_an_existing_run_is_replaced_only_when_asked(tmp_path):
    def run(**options):
        game = Duel()
        return fit(game, make("VRHalpernAdam", game.param_groups()), loader_of(), 1, "run", **options)

    run()
    first = curves("run")
    (tmp_path / "run/notes.txt").write_text("mine")
    with pytest.raises(FileExistsError, match="already holds a run"):
        run()
    assert run(resume=True).steps == run(overwrite=True).steps == 4
    assert curves("run") == first and (tmp_path / "run/notes.txt").exists()


@pytest.mark.parametrize(
    ("name", "loader", "options", "message"),
    [
        ("VRHalpernAdam", lambda: data.DataLoader([]), {}, "loader is empty"),
        ("VRHalpernAdam", lambda: loader_of(4, drop_last=True), {}, "drop_last"),
        ("VRHalpernAdam", lambda: iter(loader_of()), {}, "used up"),
        ("VRHalpernAdam", lambda: data.DataLoader(Stream()), {"tol": 1.0}, "stream allows no full pass"),
        ("VRHalpern", lambda: data.DataLoader(Stream()), {}, "such as VRHalpernAdam"),
        ("VRHalpern", lambda: loader_of(30), {}, "has 30 samples. Leave num_samples out"),
        ("VRHalpern", loader_of, {"epochs": 0}, "epochs must"),
        ("VRHalpern", loader_of, {"resume": True}, "Pass log_dir"),
    ],
)
def test_bad_arguments(name, loader, options, message):
    game = Duel()
    with pytest.raises((ValueError, TypeError), match=message):
        fit(game, make(name, game.param_groups()), loader(), **options)


def test_a_stock_optimizer_may_not_ignore_constraints():
    game = Duel()
    with pytest.raises(ValueError, match="Adam would ignore"):
        fit(game, torch.optim.Adam(game.param_groups(first={"prox": vh.prox.NonNegative()})), loader_of())


@pytest.mark.parametrize(
    ("name", "is_told"), [("VRHalpernSOAP", True), ("VRHalpernAdam-average", False), ("OptimisticAdam", False)]
)
def test_fit_says_how_to_get_an_average_that_it_does_not_leave(name, is_told, capsys):
    game = Duel()
    vh.fit(game, make(name, game.param_groups()), loader_of(), 1)
    assert ("Call optimizer.eval() to get their running average" in capsys.readouterr().err) == is_told
