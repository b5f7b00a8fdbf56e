"""Whose class is it? Every model here is right on every sample, so any figure but 100% is a wrong match."""

import json
from pathlib import Path

import numpy as np
import pytest
import timm
import torch
from own_networks import Named, Then, as_folder, by_nearest_centre
from PIL import Image
from safetensors.torch import save_file
from torch import nn
from torch.utils.data import ConcatDataset, DataLoader, Dataset, Subset
from torchvision import datasets, transforms

from torch_vrhalpern import AdversarialGame
from torch_vrhalpern.recipes import GanConfig, RobustConfig, audit, load_model, train_gan, train_robust
from torch_vrhalpern.recipes._data import datasets as reading
from torch_vrhalpern.recipes.gan.pictures._pretrained import Features

pytestmark = pytest.mark.usefixtures("quick_scores")
NAMES = {
    "letters": list("abcdefghijk"),
    "numbers": list(map(str, range(11))),
    "numbers from 1": list(map(str, range(1, 12))),
    "numbers as text": sorted(map(str, range(11))),
}


def image_folder(folder):
    return datasets.ImageFolder(folder, transforms.Compose([transforms.Grayscale(), transforms.ToTensor()]))


@pytest.mark.parametrize(
    ("names", "missing"),
    [(names, missing) for names in NAMES for missing in (None, 0, 6, 10) if missing is None or "text" not in names],
)
def test_a_model_without_names(names, missing):
    model, x, y = by_nearest_centre(11)
    folder = as_folder(
        "test", x[y != (-1 if missing is None else missing)], y[y != (-1 if missing is None else missing)], NAMES[names]
    )
    for data in folder, image_folder(folder), DataLoader(image_folder(folder), 7):
        report = audit(model, data, 0)
        assert report.clean == 1 and list(report.by_class) == [n for at, n in enumerate(NAMES[names]) if at != missing]


def test_a_gap_that_the_answers_do_not_show_is_refused_and_a_wrong_model_stays_wrong():
    model, x, y = by_nearest_centre(5)
    as_folder("test", x[y != 2], y[y != 2], "abcde")
    wrong = Then(model, lambda logits: logits.roll(1, 1))
    with pytest.raises(ValueError, match=r"knows 5 classes without names.*class_names"):
        audit(wrong, "test", 0)
    wrong.class_names = list("abcde")
    assert audit(wrong, "test", 0).clean == 0
    assert audit(Then(model, lambda logits: logits.roll(1, 1)), as_folder("all", x, y, "abcde"), 0).clean == 0


def test_numbers_in_a_file_are_those_of_the_same_tensors():
    model, x, y = by_nearest_centre(5)
    np.savez("test.npz", x=x[y != 3], y=y[y != 3])
    assert audit(model, "test.npz", 0).clean == 1
    model.class_names = list("edcba")
    assert list(audit(model, "test.npz", 0).by_class) == list("edca")


def test_test_data_that_lacks_a_class_and_lists_the_rest_in_another_order():
    model, x, y = by_nearest_centre(4)
    test = Named(x[y != 1], torch.tensor([2, -1, 0, 1])[y[y != 1]], ["cow", "doe", "ant"])
    arguments = {"model": model, "data": Named(x, y, ["ant", "bee", "cow", "doe"]), "progress": False}
    metrics = train_robust(
        RobustConfig(evaluations=48, epsilon=0.01), "run", test_data=Subset(test, range(18)), **arguments
    )
    assert metrics["clean_accuracy"] == 1 and list(metrics["audit"]["by_class"]) == ["ant", "cow", "doe"]
    assert (
        audit(
            "run",
            DataLoader(test, 5, collate_fn=lambda items: torch.utils.data.default_collate(items)),
            0,
            network=model,
        ).clean
        == 1
    )
    with pytest.raises(ValueError, match="ConcatDataset list different"):
        audit(model, ConcatDataset([arguments["data"], test]), 0)


@pytest.mark.parametrize("shape", [(-1,), (-1, 1)])
@pytest.mark.parametrize("smoothing", [0.1, 0.001])
def test_smoothed_labels_are_of_the_nearer_class(shape, smoothing):
    model, x, y = nn.Linear(3, 1), torch.randn(20, 3), torch.arange(20.0) % 2
    losses = AdversarialGame(model, 0).losses((x, (smoothing + (1 - 2 * smoothing) * y).view(shape)))["classifier"]
    torch.testing.assert_close(losses, nn.BCEWithLogitsLoss(reduction="none")(model(x)[:, 0], y))


class WithARareClass(Dataset):
    def __len__(self):
        return 600

    def __getitem__(self, row):
        return torch.tensor([row % 2, row % 7.0]), 2 if row == 123 else row % 2


def test_a_class_that_the_surveyed_rows_lack(monkeypatch):
    monkeypatch.setattr(reading, "SURVEYED", 20)
    data, config = WithARareClass(), RobustConfig(epochs=2, hidden=8, test_attack_steps=1, watch=False)
    train_robust(config, "robust", data=data, progress=False)
    train_gan(GanConfig(epochs=1, hidden=8, conditional=True), "gan", data=data, progress=False)
    for run in "robust", "gan":
        assert load_model(run).class_names == ["0", "1", "2"]
        assert json.loads(Path(run, "data.json").read_text())["class_counts"][2] == 0
    assert train_robust(RobustConfig(epochs=3), "robust", data=data, resume=True, progress=False)["epochs"] == 3

    monkeypatch.setattr(reading, "_MOST_SCANNED", 100)
    with pytest.warns(UserWarning, match="label 2.*`classes`"):
        assert train_robust(config, "large", data=data, progress=False)["epochs"] == 2


ANIMALS = ["doe", "bee", "cow", "ant"]


def timms(names=ANIMALS, channels=3, **settings):
    """A network's folder as timm writes it, and pictures that are filed as timm's own evaluation classifies them."""
    settings = {"input_size": [channels, 32, 32], "crop_pct": 1.0, "interpolation": "bicubic"} | settings
    settings |= {"mean": [0.45] * channels, "std": [0.22] * channels, "first_conv": "conv1.0", "classifier": "fc"}
    config = {"architecture": "test_resnet", "num_classes": 4, "label_names": names, "pretrained_cfg": settings}
    Path("net").mkdir()
    Path("net/config.json").write_text(json.dumps(config | {"model_args": {"in_chans": channels}}))
    model = timm.create_model("local-dir:net").eval()
    prepare = timm.data.create_transform(**timm.data.resolve_model_data_config(model))
    pictures = [
        Image.fromarray(np.random.randint(256, size=(5, 6, 3), dtype=np.uint8)).resize((72, 60)) for _ in range(24)
    ]
    inputs = torch.stack([prepare(each.convert("RGB" if channels == 3 else "L")) for each in pictures])
    model.fc.bias.data -= model(inputs).detach().mean(0)
    save_file(model.state_dict(), "net/model.safetensors")
    as_folder("test", map(transforms.ToTensor(), pictures), model(inputs).argmax(1), ANIMALS)
    return model


@pytest.mark.parametrize(
    "settings",
    [
        {"crop_pct": 0.8},
        {"crop_mode": "squash", "interpolation": "nearest"},
        {"names": dict(enumerate(ANIMALS))},
        {"channels": 1},
    ],
    ids=str,
)
def test_a_timm_network_is_prepared_as_timm_does(settings):
    model = timms(**settings)
    assert audit("net", "test", 0).clean == audit(model, "test", 0).clean == 1
    assert len(Features("net")([torch.rand(2, 3, 8, 8), torch.rand(1, 1, 8, 8)])) == 3


def test_a_timm_module_that_was_trained_on_other_inputs_keeps_those():
    model, x = timm.create_model("test_resnet", num_classes=3).eval(), torch.rand(30, 3, 4, 4).mul(255).round() / 255
    x = nn.functional.interpolate(x, 16)
    model.fc.bias.data -= model(x).detach().mean(0)
    y = model(x).argmax(1)
    assert audit(model, (x, y), 0).clean == audit(model, as_folder("test", x, y, "abc"), 0).clean == 1
