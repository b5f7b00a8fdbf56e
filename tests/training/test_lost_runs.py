"""Signals, kills, full disks, damaged files and divergence."""

import errno
import multiprocessing
import os
import random
import resource
import signal
import time
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import Duel, assert_same, curves, flat, loader_of, make
from torch import nn

import torch_vrhalpern as vh

pytestmark = pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")


def train(folder, name="VRHalpern", epochs=6, game=None, lr=0.02, **options):
    game = game or Duel(nn.BatchNorm1d(5), noise=0.1)
    torch.manual_seed(0), np.random.seed(0), random.seed(0)
    optimizer = make(name, game.param_groups(), lr=lr) if isinstance(name, str) else name(game.param_groups(), lr=lr)
    options = {"checkpoint_every": 3, "log_every": 1, "resume": True, "progress": False} | options
    vh.fit(game, optimizer, loader_of(shuffle=True), epochs, folder, **options)
    return game.state_dict(), optimizer.state_dict(), curves(folder)


def in_child(function):
    child = multiprocessing.get_context("fork").Process(target=function)
    child.start()
    return child


def test_sigkill_at_twenty_random_moments():
    expected = {name: train(name, name) for name in ("VRHalpern", "VRHalpernAdam")}
    start = time.perf_counter()
    in_child(lambda: train("timed")).join()
    duration, moments, killed = time.perf_counter() - start, random.Random(0), 0
    for attempt in range(60):
        name, folder = list(expected)[attempt % 2], f"run{attempt}"
        child = in_child(lambda name=name, folder=folder: train(folder, name))
        time.sleep(moments.uniform(0.05, 0.9) * duration)
        child.kill()
        child.join()
        killed += child.exitcode == -signal.SIGKILL
        duration *= 1 if child.exitcode else 0.7
        assert_same(train(folder, name), expected[name])
        if killed == 20:
            break
    assert killed == 20


@pytest.mark.parametrize(("number", "error"), [(signal.SIGINT, KeyboardInterrupt), (signal.SIGTERM, SystemExit)])
def test_a_signal_saves_and_exits(number, error):
    handler = signal.getsignal(number)
    with pytest.raises(error):
        train("run", checkpoint_every=1000, on_step=lambda step: step == 5 and os.kill(os.getpid(), number))
    assert torch.load("run/checkpoint.pt", weights_only=True)["counts"]["steps"] == 6
    assert signal.getsignal(number) is handler
    assert_same(train("run"), train("whole"))


def test_a_full_disk_leaves_the_last_checkpoint(monkeypatch):
    def fill_disk(step):
        def refuse(_):
            raise OSError(errno.ENOSPC, "No space left on device")

        if step == 8:
            monkeypatch.setattr(os, "fsync", refuse)

    with pytest.raises(vh.CheckpointError, match=r"No space left.*intact"):
        train("run", on_step=fill_disk)
    monkeypatch.setattr(os, "fsync", lambda _: None)
    assert not list(Path("run").glob("*.partial"))
    assert_same(train("run"), train("whole"))


@pytest.mark.parametrize("limit", [1000, 12_000], ids=["events", "checkpoint"])
def test_writes_that_the_system_really_refuses(limit):
    def cramped():
        def shrink(step):
            if step == 4:
                resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limit))

        with pytest.raises(
            OSError if limit == 1000 else vh.CheckpointError, match=r"File too large.*Free some disk space"
        ):
            train("run", on_step=shrink)

    child = in_child(cramped)
    child.join(60)
    child.kill()
    assert child.exitcode == 0
    assert_same(train("run"), train("whole"))


@pytest.mark.parametrize(
    "damage", [lambda data: data[:2000], lambda data: b"", lambda data: data[:900] + b"?" * 40 + data[940:]]
)
def test_a_damaged_checkpoint_is_named_and_the_one_before_is_used(damage, caplog):
    with pytest.raises(ZeroDivisionError):
        train("run", on_step=lambda step: 1 / (step - 11))
    path = Path("run/checkpoint.pt")
    path.write_bytes(damage(path.read_bytes()))
    assert_same(train("run"), train("whole"))
    assert "checkpoint.pt is truncated or damaged" in caplog.text
    for path in Path("run").glob("*.pt"):
        path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(vh.CheckpointError, match="No earlier checkpoint"):
        train("run")


def test_a_checkpoint_of_another_run_is_refused_with_the_mismatch_named():
    before = train("run", epochs=1)[2]
    with pytest.raises(vh.CheckpointError, match=r"another model: first\.2\.weight is absent there"):
        train("run", game=Duel())
    with pytest.raises(vh.CheckpointError, match="optimizer is VRHalpern, and here it is Adam"):
        train("run", torch.optim.Adam)
    assert curves("run") == before
    torch.save({"format": 1, "game": Path()}, "run/checkpoint.pt")
    with pytest.raises(vh.CheckpointError, match="pickled objects"):
        train("run")


@pytest.mark.parametrize("name", ["VRHalpern", torch.optim.SGD])
def test_divergence_stops_with_advice_and_keeps_the_last_finite_state(name):
    game = Duel()
    with pytest.raises(vh.NonFiniteError, match=r"(?s)diverged.*Lower lr \(now 1e\+06\).*last finite state"):
        train("run", name, 100, game, lr=1e6)
    saved = Duel()
    saved.load_state_dict(torch.load("run/checkpoint.pt", weights_only=True)["game"])
    assert flat(game).isfinite().all() and torch.equal(flat(saved), flat(game))


def test_an_update_that_overflows_falls_back_to_the_checkpoint():
    game = Duel()

    def overflow(step):
        if step == 6:
            game.second.bias.data.fill_(float("inf"))

    with pytest.raises(vh.NonFiniteError, match="at step 3, is in"):
        train("run", game=game, on_step=overflow)
    assert flat(game).isfinite().all()


def test_numpy_numbers_do_not_make_a_checkpoint_unreadable():
    train("run", torch.optim.Adam, epochs=1, lr=np.float64(0.02))
    assert_same(train("run", torch.optim.Adam)[0], train("whole", torch.optim.Adam)[0])


def test_state_that_could_not_be_loaded_is_refused_at_the_first_save():
    with pytest.raises(vh.CheckpointError, match="plain values and tensors"):
        train("run", metadata={"data": Path()})
