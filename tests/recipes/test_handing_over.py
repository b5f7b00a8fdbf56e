"""Which generator a run on pictures hands over, and the ways to sample it."""

import itertools
from pathlib import Path

import numpy as np
import pytest
import torch
from own_networks import as_folder
from PIL import Image
from torch import nn
from torchvision.transforms.functional import gaussian_blur

from torch_vrhalpern import CheckpointError, cli
from torch_vrhalpern.recipes import GanConfig, load_data, load_model, sample, train_gan
from torch_vrhalpern.recipes._data.data import Data
from torch_vrhalpern.recipes._data.samples import Samples
from torch_vrhalpern.recipes.gan.pictures import _handover, _task
from torch_vrhalpern.recipes.gan.pictures._copying import Nearness

pytestmark = pytest.mark.usefixtures("quick_scores")


def main(*words):
    return cli.main([str(word) for word in words])


def digits():
    return load_data("digits").inputs


@pytest.mark.parametrize("count", [20, 150, 1200])
@pytest.mark.parametrize("repeats", [1, 2], ids=["", "each picture twice"])
def test_the_test_catches_copies_and_passes_new_and_blurred_pictures(count, repeats):
    pictures = digits()[torch.randperm(1797)]
    train, new = pictures[:count], pictures[-256:]
    nearness, chosen = Nearness(Data(Samples(train.repeat(repeats, 1, 1, 1)))), train[torch.arange(256) % count]

    def passes(samples):
        return _handover._passes(nearness.copies(samples))

    assert passes(new) and passes(gaussian_blur(new, 5, 1.5)) and passes(train.mean(0).expand_as(new))
    assert not passes(chosen) and not passes(chosen + 0.05 * torch.randn_like(chosen))
    assert not passes(torch.cat([chosen[:30], new[30:]]))


def test_mirrored_copies_count_if_training_has_mirrored():
    data = Data(Samples(digits()[:200]))
    assert [Nearness(data, mirrored).copies(digits()[:200].flip(3))["samples"] for mirrored in (False, True)] == [0, 1]


def test_a_run_on_twenty_pictures_keeps_its_last_model_that_did_not_copy(caplog):
    few, others = digits()[:20], digits()[100:600]
    metrics = train_gan(GanConfig(evaluations=40_000), "run", data=(few,), progress=False)

    def nearness(samples):
        return (
            torch.cdist(samples.flatten(1), few.flatten(1)).amin(1).median()
            / torch.cdist(others.flatten(1), few.flatten(1)).amin(1).median()
        )

    assert nearness(sample("run", 300, averaged=True, protect=False)) < 0.5 < nearness(sample("run", 300))
    assert metrics["kept"] == "earlier" and f"step {metrics['kept_step']} is kept" in caplog.text
    noise = torch.randn(300, 32, generator=torch.Generator().manual_seed(0))
    torch.testing.assert_close(load_model("run")(noise), sample("run", 300))
    with pytest.raises(CheckpointError, match="averaged weights have not passed"):
        sample("run", averaged=True)


class Lookup(nn.Module):
    """It returns the training pictures from the start."""

    def __init__(self, pictures):
        super().__init__()
        self.pictures = nn.Parameter(pictures.clone())

    def forward(self, noise):
        return self.pictures[(1000 * noise[:, 0]).long() % len(self.pictures)]


def test_with_no_model_that_passed_nothing_leaves_unless_asked():
    data, config = digits()[:50], GanConfig(evaluations=100, score=False)
    assert train_gan(config, "run", generator=Lookup(data), data=(data,), progress=False)["kept"] is None
    with pytest.raises(CheckpointError, match=r"copies of its training pictures.*--protect false"):
        sample("run", network=Lookup(data))
    assert main("export", "run", "--out", "g.pt2") == main("train", "gan", "--from", "run", "--out", "new") == 1
    assert len(sample("run", 3, network=Lookup(data), protect=False)) == 3


def test_an_interrupted_run_hands_over_its_last_tested_model(monkeypatch):
    def stop_at_40(self, game, step, after_step=_task.Pictures.after_step):
        after_step(self, game, step)
        if step == 41:
            raise KeyboardInterrupt

    config = {"hidden": 8, "checkpoint_every": 10, "score": False}
    train_gan(GanConfig(evaluations=32 * 64, **config), "short", progress=False)
    monkeypatch.setattr(_task.Pictures, "after_step", stop_at_40)
    with pytest.raises(KeyboardInterrupt):
        train_gan(GanConfig(**config), "run", progress=False)
    assert torch.equal(sample("run", 4), sample("short", 4, averaged=True))


@pytest.mark.parametrize(("last", "kept"), [(0.5, "last"), (0.95, "averaged"), (2.0, "averaged")])
def test_the_last_weights_are_handed_over_if_they_are_clearly_better(monkeypatch, last, kept):
    distances = itertools.cycle([last, 1.0])
    monkeypatch.setattr(_task.Scorer, "__call__", lambda *_: {"frechet_distance": next(distances)})
    monkeypatch.setattr(_task.Pictures, "preview", lambda *_, **__: (torch.zeros(3, 2, 2), {}))
    assert train_gan(GanConfig(evaluations=1280, hidden=8), "run", progress=False)["kept"] == kept
    default, average, final = (sample("run", 4, averaged=averaged) for averaged in (None, True, False))
    assert torch.equal(default, final if kept == "last" else average) and not torch.equal(average, final)


def test_a_resume_can_skip_the_scoring(monkeypatch):
    train_gan(GanConfig(evaluations=128, hidden=8), "run", progress=False)
    monkeypatch.setattr(_task, "Scorer", None)
    assert main("train", "gan", "--out", "run", "--resume", "--evaluations", 3000, "--score", "false") == 0


@pytest.fixture
def conditional():
    data = load_data("digits")
    chosen = (data.labels < 3).nonzero()[:90, 0]
    as_folder("pictures", data.inputs[chosen], data.labels[chosen], ["a b", "a_b", "ünï$"])
    assert (
        main(
            "train",
            "gan",
            "--data",
            "pictures",
            "--image_size",
            8,
            "--conditional",
            "--evaluations",
            640,
            "--out",
            "run",
        )
        == 0
    )


def test_classes_go_by_their_names(conditional):
    assert main("sample", "run", "--count", 30, "--out", "files") == main("sample", "run", "--count", 12) == 0
    assert {path.stem[7:] for path in Path("files").iterdir()} == {"0-a_b", "1-a_b", "2-ünï_"}
    for path in "samples.png", "run/samples.png":
        with Image.open(path) as picture:
            assert round(picture.height / 51) == 3  # a row for each class


def test_truncation_scales_the_noise_and_a_walk_is_smooth_and_closed(conditional):
    noise, labels = torch.randn(9, 32, generator=torch.Generator().manual_seed(0)), torch.ones(9, dtype=torch.long)
    torch.testing.assert_close(sample("run", 9, label=1, truncation=0.7), load_model("run")(0.7 * noise, labels))
    walk, apart = sample("run", 100, interpolate=True), sample("run", 100, label=0)
    steps = (walk - walk.roll(1, 0)).flatten(1).norm(dim=1)
    assert 0 < steps.min() <= steps.max() < 0.15 * (apart - apart.roll(1, 0)).flatten(1).norm(dim=1).mean()
    assert (
        main("sample", "run", "--interpolate", "--count", 30)
        == main("sample", "run", "--interpolate", "--out", "w.npy")
        == 0
    )
    with Image.open("samples.gif") as animation:
        assert animation.n_frames > 20 and np.array_equal(np.load("w.npy"), walk.numpy())
    with pytest.raises(ValueError, match="truncation must lie"):
        sample("run", truncation=7)


def test_a_loaded_generator_trains_on_in_its_own_range():
    train_gan(GanConfig(evaluations=6400, score=False), "first", progress=False)
    train_gan(GanConfig(evaluations=64, score=False), "run", generator=load_model("first"), progress=False)
    again, before = sample("run", 200, network=load_model("first")), sample("first", 200)
    assert abs(again.mean() - before.mean()) < 0.02 and again.min() < 0.1
