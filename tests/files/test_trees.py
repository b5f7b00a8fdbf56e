"""Folders of pictures and of IDX files."""

import os
import struct
import tempfile
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image
from torchvision.datasets import ImageFolder

from torch_vrhalpern.recipes import load_data


def tree(counts, root="d"):
    for folder, count in counts.items():
        Path(root, folder).mkdir(parents=True, exist_ok=True)
        for number in range(count):
            Image.new("L", (4, 4), 50).save(Path(root, folder, f"{number}.png"))
    return root


def under(*splits, classes=("cat", "dog")):
    """The first split has 5 pictures of each class, the second 2, and the third 1."""
    return {f"{split}/{name}": count for split, count in zip(splits, (5, 2, 1)) for name in classes}


def summary(data):
    tested = None if data.test_labels is None else len(data.test_labels)
    return len(data.inputs), data.class_names, tested


PETS = ["cat", "dog"]
LAYOUTS = {
    "valid": (under("train", "valid"), (10, PETS, 4)),
    "training and testing": (under("Training", "Testing"), (10, PETS, 4)),
    "three splits": (under("train", "valid", "test"), (10, PETS, 2)),
    "doubled names": (under("seg_train/seg_train", "seg_test/seg_test") | {"seg_pred": 3}, (10, PETS, 4)),
    "a split known by its shape": (under("train", "pruefung"), (10, PETS, 4)),
    "a wrapper": (under("pets/train", "pets/test"), (10, PETS, 4)),
    "a stray picture": (under("train", "test") | {".": 1}, (10, PETS, 4)),
    "a stray picture among classes": (under(".") | {".": 1}, (10, PETS, None)),
    "an unlabelled test": (under("train") | {"test": 4}, (10, PETS, None)),
    "an unknown test": (under("train", "val") | {"test/unknown": 3}, (10, PETS, 4)),
    "one class in the test": (under("train") | {"test/dog": 3}, (10, PETS, 3)),
    "Tiny-ImageNet": (
        {"train/a/images": 3, "train/b/images": 3, "val/images": 2, "test/images": 2},
        (6, ["a", "b"], None),
    ),
    "splits inside classes": ({"cat/train": 5, "cat/test": 2, "dog/train": 5, "dog/test": 2}, (10, PETS, 4)),
    "a class named train": ({"car": 2, "train": 3}, (5, ["car", "train"], None)),
    "splits without classes": ({"train": 5, "test": 2}, (5, [], None)),
    "numbers": ({"10": 1, "2": 1, "1": 1}, (3, ["1", "2", "10"], None)),
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_layouts(name):
    counts, expected = LAYOUTS[name]
    assert summary(load_data(tree(counts))) == expected


@pytest.mark.parametrize(
    ("counts", "choices"),
    [
        (under("a", "b"), {"splits": (10, PETS, 4), "classes": (14, ["a", "b"], None)}),
        (under(".") | {".": 8}, {"flat": (18, [], None), "classes": (10, PETS, None)}),
        (under("pets/train", "pets/test") | under("zoo/train", "zoo/test"), {"classes": (28, ["pets", "zoo"], None)}),
        (under("valid", "test"), {"splits": (10, PETS, 4)}),
    ],
)
def test_two_readings_name_the_flag_that_decides(counts, choices):
    with pytest.raises(ValueError, match="--layout"):
        load_data(tree(counts))
    assert {choice: summary(load_data("d", layout=choice)) for choice in choices} == choices


def test_what_is_skipped_is_said():
    tree(under("train", "test", "val") | {".": 1, "train/empty": 0})
    for stray in "d/train/cat/photo.heic", "d/.DS_Store":
        Path(stray).write_text("")
    account = str(load_data("d"))
    for part in "cat (5), dog (5)", "4 test samples", "Skipped val/", "0.png", "1 .heic", ".DS_Store", "train/empty":
        assert part in account


def test_links_are_followed_as_torchvision_follows_them():
    Path(tree(under("."))).joinpath("bird").symlink_to(Path(tree({".": 3}, "elsewhere")).resolve())
    data, peer = load_data("d"), ImageFolder("d")
    assert (data.class_names, data.labels.tolist()) == (peer.classes, peer.targets)
    Path("d/cat/loop").symlink_to(Path("d").resolve())
    assert len(load_data("d").inputs) == 13 and "in a circle" in str(load_data("d"))


NAMES = st.text("abcXYZ 0189_äß猫$=", min_size=1, max_size=6).filter(lambda name: name == name.strip())


@settings(derandomize=True, database=None, deadline=None, max_examples=60)
@given(
    classes=st.lists(NAMES, min_size=2, max_size=4, unique_by=str.lower),
    train=st.sampled_from(["train", "Train", "training", "train_set", "TRAIN2017"]),
    test=st.sampled_from([None, "test", "val", "valid", "Validation", "testing", "test-images"]),
    wrapper=st.sampled_from(["", "archive", "a/b"]),
    inner=st.sampled_from(["", "images"]),
    ending=st.sampled_from([".png", ".PNG", ".bmp", ".tif", ".gif"]),
    mode=st.sampled_from(["L", "RGB", "P"]),
    litter=st.sets(st.sampled_from(["Thumbs.db", ".DS_Store", "README.txt", "__MACOSX/._a.png"])),
)
def test_a_known_tree_in_many_spellings(classes, train, test, wrapper, inner, ending, mode, litter):
    """Each picture's grey level tells its class and its split."""
    root = Path(tempfile.mkdtemp(dir="."))
    for split, offset in {train: 0, test: 10}.items() if test else [("", 0)]:
        for number, name in enumerate(classes):
            folder = root / wrapper / split / name / inner
            folder.mkdir(parents=True)
            for copy in range(number + 1):
                Image.new("L", (6, 4), 40 * number + offset).convert(mode).save(folder / f"{copy}{ending}")
    for name in litter:
        (root / name).parent.mkdir(exist_ok=True)
        (root / name).write_text("x")
    data = load_data(root, image_size=4)
    for inputs, labels, offset in [(data.inputs, data.labels, 0), (data.test_inputs, data.test_labels, 10)][
        : 1 + bool(test)
    ]:
        levels = [40 * classes.index(data.class_names[label]) + offset for label in labels]
        assert (255 * inputs.mean((1, 2, 3))).round().tolist() == levels and len(levels) == sum(range(len(classes) + 1))


RAMP = np.tile(np.arange(0, 256, 8), (32, 1))


@pytest.mark.parametrize(
    ("pixels", "ending", "white"),
    [
        ((RAMP * 16).astype(np.uint16), "png", 4095),
        ((RAMP * 257).astype(np.uint16), "png", 65535),
        ((RAMP * 257).astype(">u2"), "tif", 65535),
        (RAMP.astype(np.int32), "tif", 255),
        ((RAMP / 255).astype(np.float32), "tif", 1),
        ((RAMP * 1e4).astype(np.float32), "tif", 248e4),
    ],
)
def test_deep_pictures_keep_their_grey_levels_on_one_scale(pixels, ending, white):
    os.mkdir("d")
    dim = (pixels / 8).astype(pixels.dtype)
    for name, values in ("a", pixels), ("b", dim):
        Image.fromarray(values).save(f"d/{name}.{ending}")
    np.testing.assert_allclose(load_data("d").inputs[:, 0], np.stack([pixels, dim]) / white, atol=1e-6)


def write_idx(path, array, code=8):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).write_bytes(struct.pack(f">HBB{array.ndim}I", 0, code, array.ndim, *array.shape) + array.tobytes())


@pytest.mark.parametrize("forms", [("EMNIST/raw/emnist-{}-{}", "EMNIST/emnist-{}"), ("{}/raw/{}", "{}")])
def test_several_idx_sets_need_a_choice(forms):
    for name, count in ("digits", 6), ("letters", 9):
        for split, size in ("train", count), ("test", count // 3):
            write_idx(f"d/{forms[0].format(name, split)}-images-idx3-ubyte", np.zeros((size, 4, 4), np.uint8))
            write_idx(f"d/{forms[0].format(name, split)}-labels-idx1-ubyte", np.arange(size, dtype=np.uint8) % 2)
    with pytest.raises(ValueError, match=r"digits, .*letters.*--subset"):
        load_data("d")
    assert summary(load_data("d", subset=forms[1].format("letters"))) == (9, ["0", "1"], 3)


def test_idx_files_of_floats():
    pixels = np.random.rand(5, 4, 4).astype(">f4")
    write_idx("d/train-images-idx3-ubyte", pixels, 0x0D)
    np.testing.assert_array_equal(load_data("d").inputs[:, 0], pixels)


def test_pictures_stay_bytes_and_show_progress(capsys):
    data = load_data(tree({"a": 500, "b": 500}), progress=True)
    assert data.train.stored.dtype == torch.uint8 and "1000/1000" in capsys.readouterr().err
    assert data.train[:2].dtype == torch.float32 and "inputs" not in vars(data)
    with pytest.raises(ValueError, match="over the limit of 2,147,483,648"):
        load_data("d", image_size=4000)
