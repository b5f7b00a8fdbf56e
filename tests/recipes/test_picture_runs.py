"""The dcgan's whitening and penalty, runs on transparent and oblong pictures, and FID."""

import json
import zipfile
from pathlib import Path

import numpy as np
import pytest
import scipy.fft
import scipy.linalg
import torch
from picture_helpers import game_for, task_for, tiny_network
from PIL import Image

from torch_vrhalpern import cli
from torch_vrhalpern.recipes import GanConfig, load_data, load_model, sample, train_gan
from torch_vrhalpern.recipes._data.samples import Samples
from torch_vrhalpern.recipes._run.config_file import load
from torch_vrhalpern.recipes._run.saved import SavedRun
from torch_vrhalpern.recipes.gan._config import GanPlan
from torch_vrhalpern.recipes.gan.pictures._pretrained import Features, fid_and_kid
from torch_vrhalpern.recipes.gan.pictures._spectrum import Spectrum

pytestmark = pytest.mark.usefixtures("quick_scores")


def smooth_images():
    return (torch.randn(300, 1, 6, 10) + 0.5 * torch.randn(300, 3, 6, 10)).cumsum(2).cumsum(3).div(9).add(0.3)


@pytest.mark.parametrize("power", [0, 0.4, 1])
def test_whitening_raises_each_wave_to_the_power_and_is_undone(power):
    images, spectrum = smooth_images(), Spectrum((3, 6, 10))
    spectrum.measure(images, power)
    whitened = spectrum.whitened(images)
    torch.testing.assert_close(spectrum(whitened), images)

    def energy(x):
        centred = (x - x.mean((0, 2, 3), keepdim=True)).numpy()
        return np.square(scipy.fft.dctn(centred, axes=(2, 3), norm="ortho")).sum(1).mean(0)

    before, after = energy(images), energy(whitened)
    strong = before > before.mean() / 10
    assert np.polyfit(np.log(before[strong]), np.log(after[strong]), 1)[0] == pytest.approx(1 - power, abs=0.15)


def test_blank_images_are_whitened_to_finite_values():
    spectrum = Spectrum((3, 4, 4))
    spectrum.measure(torch.ones(5, 3, 4, 4), 1.0)
    assert spectrum(torch.randn(2, 3, 4, 4)).sub(1).abs().max() < 0.1


def test_the_penalty_of_some_batches_is_on_average_that_of_all():
    game = game_for((1, 4, 4), model="dcgan", hidden=4, r1_r2=1.0)
    game.critic = torch.nn.Sequential(torch.nn.Flatten(), torch.nn.Linear(16, 1))
    torch.nn.init.constant_(game.critic[1].weight, 0.5)  # a squared slope of 4
    batch = torch.zeros(1, 1, 4, 4)
    penalties = [
        game._squared_slopes(j, None).item() * j.penalty if j.penalty else 0
        for j in (game._judge(batch, batch, None) for _ in range(3200))
    ]
    assert np.mean(penalties) == pytest.approx(4, rel=0.2) and np.mean(np.array(penalties) > 0) < 0.1


@pytest.mark.parametrize("has_flat_background", [False, True])
def test_the_critic_sees_samples_cut_to_the_range_only_if_the_data_has_a_flat_background(has_flat_background):
    game, images = game_for((1, 4, 4), model="dcgan", hidden=4), torch.rand(50, 1, 4, 4)
    game.standardiser(Samples(images * (images > 0.5) if has_flat_background else images))
    torch.nn.init.constant_(game.generator[-2].bias, -10)
    assert (game.spectrum(game._fake(images, None)).min() > -1.001) == has_flat_background


@pytest.mark.parametrize("flip", [False, True])
def test_images_are_mirrored_only_on_request(flip):
    images = torch.rand(100, 1, 4, 4)
    real, _ = game_for((1, 4, 4), flip=flip)._parts([images])
    is_same, is_mirrored = ((real == each).flatten(1).all(1) for each in (images, images.flip(3)))
    assert (is_same | is_mirrored).all() and (30 < is_mirrored.sum() < 70 if flip else is_same.all())


@pytest.mark.parametrize(
    ("shape", "expected"), [((16, 20), ("dcgan", 32)), ((15, 20), ("mlp", 64)), ((400,), ("mlp", 64))]
)
def test_the_default_model_follows_the_data(shape, expected):
    np.save("d.npy", np.random.default_rng(0).random((4, *shape)))
    plan = task_for(load_data("d.npy")).plan
    assert (plan.model, plan.batch_size) == expected


@pytest.fixture(scope="module")
def flags(tmp_path_factory):
    """A run on a zip of oblong pictures: a white stripe beside a red one, on a transparent ground."""
    folder = tmp_path_factory.mktemp("flags")
    with zipfile.ZipFile(folder / "flags.zip", "w") as archive:
        for number in range(32):
            picture = Image.new("RGBA", (32, 16), (0, 255, 0, 0))
            picture.paste("white", (number % 4, 0, 10, 16))
            picture.paste("red", (10, 0, 20, 16))
            with archive.open(f"{number}.png", "w") as file:
                picture.save(file, "PNG")
    settings = ["--image_size", "16", "--keep_shape", "--hidden", "32", "--evaluations", "4000", "--fade"]
    assert cli.main(["train", "gan", "--data", str(folder / "flags.zip"), *settings, "--out", str(folder / "run")]) == 0
    return folder / "run"


def test_transparency_and_shape_are_learned_and_written(flags):
    samples = sample(flags, 50)
    assert samples.shape == (50, 4, 16, 32) and 0 <= samples.min() <= samples.max() <= 1
    assert samples[:, :, :, 5:9].mean() > 0.85 and samples[:, 3, :, 22:].mean() < 0.1
    torch.testing.assert_close(samples[..., 12:18].mean((0, 2, 3)), torch.tensor([1.0, 0, 0, 1]), atol=0.15, rtol=0)
    assert cli.main(["sample", str(flags), "--count", "1", "--out", "pictures"]) == 0
    with Image.open("pictures/000000.png") as picture:
        assert (picture.mode, picture.size) == ("RGBA", (32, 16))
    assert cli.main(["export", str(flags), "--out", "g.pt2"]) == 0
    noise = torch.randn(3, 32)
    torch.testing.assert_close(torch.export.load("g.pt2").module()(noise), load_model(flags)(noise))


def test_compare_gives_adam_its_own_penalty_and_the_same_networks():
    np.save("d.npy", np.random.default_rng(0).random((8, 16, 16)))
    assert cli.main(["compare", "gan", "--data", "d.npy", "--hidden", "4", "--evaluations", "16", "--out", "c"]) == 0
    ours, adam = (load(GanConfig, [Path("c", name, "config.yaml")]) for name in ("ours", "adam"))
    assert (ours.model, ours.r1_r2, adam.model, adam.r1_r2) == ("dcgan", 0.05, "dcgan", 0.8)


def test_features_are_the_networks_own():
    network, images = tiny_network(), torch.randint(256, (3, 3, 24, 24)) / 255
    mean, spread = (torch.tensor(network.pretrained_cfg[key]).view(3, 1, 1) for key in ("mean", "std"))
    expected = network.forward_head(network.forward_features((images - mean) / spread), pre_logits=True)
    torch.testing.assert_close(Features("network", 24)([images]), expected)


def test_fid_and_kid_against_their_formulas():
    x, y = torch.randn(200, 5).double(), torch.randn(200, 5).double() @ torch.randn(5, 5).double() + 1
    one, other = np.cov(x.T), np.cov(y.T)
    fid = float((x.mean(0) - y.mean(0)).square().sum()) + np.trace(one + other - 2 * scipy.linalg.sqrtm(one @ other))
    xx, yy, xy = ((a @ b.T / 5 + 1) ** 3 for a, b in ((x, x), (y, y), (x, y)))
    kid = (xx.sum() - xx.trace() + yy.sum() - yy.trace()) / (200 * 199) - 2 * xy.mean()
    assert fid_and_kid(x, y) == pytest.approx({"fid": fid.real, "kid": float(kid)})


def test_evaluate_adds_fid_and_kid_and_names_each_scores_features(flags, capsys):
    tiny_network()
    Path("other").mkdir()
    for number in range(8):
        Image.new("RGB", (40, 40), (0, 0, 30 * number)).save(f"other/{number}.png")
    words = ["evaluate", str(flags), "--features", "network", "--feature_size", "32", "--count", "40", "--json"]
    assert cli.main([*words, "--data", "other"]) == 0
    found, features = json.loads(capsys.readouterr().out), Features("network", 32)
    real = torch.zeros(8, 3, 16, 32)
    real[:, 2] = torch.arange(8).view(8, 1, 1) * 30 / 255
    assert found["averaged"]["fid"] == pytest.approx(
        fid_and_kid(features([real]), features([sample(flags, 40)]))["fid"], rel=1e-3
    )
    assert found["floor"]["fid"] < found["averaged"]["fid"] and found["floor"]["kid"] < found["averaged"]["kid"]
    assert found["features"]["fid and kid"] == "network at 32 x 32, on 40 samples and 8 real images"
    assert "small CNN" in found["features"]["frechet_distance, precision and recall"]


def test_a_network_that_has_only_a_pickle_is_refused():
    torch.save(tiny_network().state_dict(), "network/pytorch_model.bin")
    Path("network/model.safetensors").unlink()
    with pytest.raises(ValueError, match=r"needs config\.json and model\.safetensors"):
        Features("network")


@pytest.mark.parametrize(
    ("ground", "settings", "expected"),
    [
        (0.0, {}, ("dcgan-batch-norm", "relativistic", 64, 0.5)),
        (0.0, {"r1_r2": 0.1, "batch_size": 8}, ("dcgan-batch-norm", "relativistic", 8, 0.1)),
        (0.0, {"batch_norm": False}, ("dcgan", "non-saturating", 32, 0.05)),
        (0.5, {}, ("dcgan", "non-saturating", 32, 0.05)),
    ],
)
def test_drawings_get_batch_norm_with_its_own_defaults(ground, settings, expected):
    images = np.random.default_rng(0).uniform(0.2, 0.8, (8, 16, 16))
    images[:, :8] = ground
    np.save("d.npy", images)
    train_gan(GanConfig(data="d.npy", hidden=4, evaluations=8, **settings), "run", progress=False)
    assert cli.main(["train", "gan", "--out", "run", "--resume", "--evaluations", "16"]) == 0
    plan = SavedRun("run").plan(GanPlan)
    assert (plan.networks["generator"]["name"], plan.loss, plan.batch_size, plan.r1_r2) == expected
